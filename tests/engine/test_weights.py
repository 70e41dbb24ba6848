from unittest.mock import Mock

import pytest
import timm
import torch
import torchvision
from detectron2.modeling import build_backbone, build_model
from safetensors.torch import save_file
from torch.nn import functional as F
from torch.testing import assert_close

import rsd2
from rsd2.engine import weights
from rsd2.engine.weights import adapt_first_layer, load_backbone, load_weights
from rsd2.modeling.backbone import TimmBackbone
from rsd2.modeling.vgg import VGG16


@pytest.mark.parametrize(("name", "suffix"), [("darknet53", ".pth"), ("resnet18", ".safetensors")])
def test_a_timm_classifier_loads_by_name(tmp_path, name, suffix):
    classifier, backbone = timm.create_model(name), TimmBackbone(name=name, out_features=["s32"])
    shuffled = dict(reversed(classifier.state_dict().items()))
    (torch.save if suffix == ".pth" else save_file)(shuffled, tmp_path / f"weights{suffix}")
    load_backbone(backbone, str(tmp_path / f"weights{suffix}"))
    assert_close(list(backbone.parameters()), list(classifier.parameters())[:-2])


@pytest.mark.parametrize(("before", "channels"), [(3, 1), (3, 2), (3, 4), (3, 8), (1, 3), (4, 3), (4, 6)])
def test_an_adapted_first_layer_answers_a_grey_image_as_before(before, channels):
    weight, grey = torch.randn(5, before, 3, 3), torch.rand(1, 1, 8, 8)
    adapted = F.conv2d(grey.expand(1, channels, 8, 8), adapt_first_layer(weight, channels))
    assert_close(adapted, F.conv2d(grey.expand(1, before, 8, 8), weight))


def test_torchvisions_resnet_gives_detectron2s_the_same_features(tmp_path):
    theirs, image = torchvision.models.resnet50().eval(), torch.rand(1, 3, 64, 64)
    torch.save(theirs.state_dict(), tmp_path / "resnet50.pth")
    ours = build_backbone(rsd2.load_config("EESRGAN/cowc_frcnn.yaml")).bottom_up
    load_backbone(ours, str(tmp_path / "resnet50.pth"))
    assert_close(ours(image)["res5"], torch.nn.Sequential(*list(theirs.children())[:-2])(image), rtol=1e-3, atol=1e-3)


def test_torchvisions_vgg16_loads_with_its_classifier_thinned(tmp_path):
    theirs, ours = torchvision.models.vgg.make_layers(torchvision.models.vgg.cfgs["D"]), VGG16()
    taps = torch.arange(49.0).repeat(512).expand(4096, -1)  # expanded, so that the file stays small
    classifier = {
        "0.weight": taps,
        "3.weight": torch.arange(4096.0).expand(4096, -1),
        "0.bias": taps[:, 0],
        "3.bias": taps[:, 1],
    }
    torch.save(
        theirs.state_dict(prefix="features.") | {f"classifier.{k}": v for k, v in classifier.items()},
        tmp_path / "vgg.pth",
    )
    load_backbone(ours, str(tmp_path / "vgg.pth"))
    assert_close(list(ours.features.parameters()), list(theirs.parameters()))
    assert ours.fc6.weight[9, 9].tolist() == [[0, 3, 6], [21, 24, 27], [42, 45, 48]]
    assert ours.fc7.weight[9, :3].flatten().tolist() == [0, 4, 8]


def test_a_warning_says_when_stored_anchors_replace_the_configs(tmp_path, monkeypatch):
    model, path = build_model(rsd2.load_config("Fusion/cpu.yaml")), str(tmp_path / "model.pth")
    monkeypatch.setattr(weights.logger, "warning", warning := Mock())
    torch.save(model.state_dict(), path)
    load_weights(model, path, strict=False)
    warning.assert_not_called()
    model.anchors += 1
    load_weights(model, path, strict=False)
    assert warning.call_args.args[1:] == (path, model.anchors.tolist())
