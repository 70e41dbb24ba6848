import pytest
import timm
import torch
from safetensors.torch import save_file
from torch.nn import functional as F
from torch.testing import assert_close

from rsd2.engine.weights import adapt_first_layer, load_backbone
from rsd2.modeling.backbone import TimmBackbone


@pytest.mark.parametrize(("name", "suffix"), [("darknet53", ".pth"), ("resnet18", ".safetensors")])
def test_a_timm_classifier_loads_by_name(tmp_path, name, suffix):
    classifier, backbone = timm.create_model(name), TimmBackbone(name=name, out_features=["s32"])
    shuffled = dict(reversed(classifier.state_dict().items()))
    (torch.save if suffix == ".pth" else save_file)(shuffled, tmp_path / f"weights{suffix}")
    load_backbone(backbone, str(tmp_path / f"weights{suffix}"))
    assert_close(list(backbone.parameters()), list(classifier.parameters())[:-2])


@pytest.mark.parametrize("channels", [1, 2, 4, 8])
def test_an_adapted_first_layer_answers_a_grey_image_as_before(channels):
    weight, grey = torch.randn(5, 3, 3, 3), torch.rand(1, 1, 8, 8)
    adapted = F.conv2d(grey.expand(1, channels, 8, 8), adapt_first_layer(weight, channels))
    assert_close(adapted, F.conv2d(grey.expand(1, 3, 8, 8), weight))
