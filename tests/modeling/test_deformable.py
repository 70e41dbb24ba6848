import pickle
import re

import pytest
import torch
import torchvision
from detectron2.modeling import build_backbone, build_model
from detectron2.utils.events import EventStorage
from torch.testing import assert_close

import rsd2
from rsd2 import Rsd2Error
from rsd2.engine.solver import build_optimizers
from rsd2.engine.weights import load_backbone
from rsd2.modeling.deformable import DeformableConv
from tests.modeling.tiny import parts_changed, sample, start_training, tiny_model


def backbone(config, *opts):
    return build_backbone(rsd2.load_config(f"DeformableRCNN/{config}.yaml", opts))


def deformable_names(network):
    return [name for name, layer in network.named_modules() if isinstance(layer, DeformableConv)]


@pytest.fixture(scope="module")
def resnet(tmp_path_factory):
    """torchvision's ResNet-50 with random weights, and a folder with them in its format and in Caffe2's."""
    torch.manual_seed(0)
    network = torchvision.models.resnet50()
    folder = tmp_path_factory.mktemp("resnet")
    blobs = {}
    for name, tensor in network.state_dict().items():
        if name.endswith("bn3.weight"):
            tensor.uniform_(0.1, 0.3)
        if name.endswith(("weight", "bias")):
            name = re.sub(r"layer(\d)\.", lambda match: f"res{int(match[1]) + 1}_", name)
            name = re.sub(r"\.(conv|bn)(\d)", lambda m: f"_branch2{'abc'[int(m[2]) - 1]}{'_bn' * (m[1] == 'bn')}", name)
            for old, new in ((".downsample.0", "_branch1"), (".downsample.1", "_branch1_bn"), ("bn1", "res_conv1_bn")):
                name = name.replace(old, new)
            name = name.replace("bn.weight", "bn_s").replace(".weight", "_w").replace(".bias", "_b")
            blobs[name.replace("fc_", "fc1000_")] = tensor.numpy()
    torch.save(network.state_dict(), folder / "resnet50.pth")
    (folder / "R-50.pkl").write_bytes(pickle.dumps(blobs))
    (folder / "short.pkl").write_bytes(pickle.dumps({k: v for k, v in blobs.items() if k != "res5_1_branch2b_w"}))
    return network.eval(), folder


@pytest.mark.parametrize(("stages", "count", "file"), [(1, 3, "resnet50.pth"), (3, 13, "R-50.pkl")])
def test_a_pretrained_resnet_gives_unchanged_features_at_first(resnet, stages, count, file):
    ours = backbone("nwpu", "MODEL.DEFORMABLE.STAGES", stages).bottom_up
    assert len(deformable_names(ours)) == count
    load_backbone(ours, str(resnet[1] / file))
    x = torch.randn(1, 3, 96, 64)
    wanted = torch.nn.Sequential(*list(resnet[0].children())[:-2])(x)
    assert_close(ours(x)["res5"], wanted, atol=1e-3, rtol=1e-3)


def test_a_pickled_file_that_lacks_a_tensor_is_refused(resnet):
    with pytest.raises(Rsd2Error, match=r"lacks 1 .* res5\.1\.conv2\.weight"):
        load_backbone(backbone("nwpu").bottom_up, str(resnet[1] / "short.pkl"))


def test_lite0_gives_unchanged_features_at_first_and_its_offsets_learn():
    plain, ours = (backbone("cpu", "MODEL.DEFORMABLE.STAGES", stages).bottom_up.eval() for stages in (0, 3))
    for network in (plain, ours):
        load_backbone(network, "timm/tf_efficientnet_lite0.in1k")
    x = torch.randn(1, 3, 96, 75)
    assert_close(ours(x), plain(x), atol=1e-3, rtol=1e-3)
    ours(x)["s32"].square().sum().backward()
    assert [ours.get_submodule(name).offset.weight.grad.any() for name in deformable_names(ours)] == [True] * 4


def test_adam_keeps_the_first_offsets_within_a_cell():
    torch.manual_seed(0)
    cfg = rsd2.load_config("DeformableRCNN/cpu.yaml")
    model = build_model(cfg)
    network = model.backbone.bottom_up
    (optimizer,) = build_optimizers(cfg, model)
    largest = []
    load_backbone(network, "timm/tf_efficientnet_lite0.in1k")
    for group in optimizer.param_groups:
        group["lr"] *= group["lr_factor"]
    layer = network.get_submodule(deformable_names(network)[0])
    layer.offset.register_forward_hook(lambda _, __, offsets: largest.append(offsets.abs().max().item()))
    for _ in range(5):
        optimizer.zero_grad()
        network(torch.randn(2, 3, 96, 96))["s32"].relu().mean().backward()
        optimizer.step()
    assert 0 < largest[-1] < 1


def test_the_blocks_end_in_one_map_at_stride_8_that_every_level_reaches():
    network = backbone("cpu")
    (name, result), *others = network(torch.randn(2, 3, 64, 96)).items()
    assert (name, result.shape, others) == ("p3", (2, 64, 8, 12), [])
    result.square().sum().backward()
    assert all(parameter.grad.any() for parameter in network.laterals.parameters())


@torch.no_grad()
def test_the_rescaled_detector_is_detectron2s_own_on_a_resized_image():
    torch.manual_seed(0)
    plain = ["MODEL.META_ARCHITECTURE", "GeneralizedRCNN", "INPUT.SCALE", 1]
    ours, theirs = (
        build_model(rsd2.load_config("DeformableRCNN/cpu.yaml", opts)).eval() for opts in (["INPUT.SCALE", 0.5], plain)
    )
    theirs.load_state_dict(ours.state_dict())
    small = torch.randint(0, 255, (3, 32, 48), dtype=torch.uint8)
    large = small.repeat_interleave(2, 1).repeat_interleave(2, 2)
    detections, wanted = (
        model([{"image": image}])[0]["instances"] for model, image in ((ours, large), (theirs, small))
    )
    assert detections.image_size == (64, 96) and len(detections)
    assert_close(detections.pred_boxes.tensor, 2 * wanted.pred_boxes.tensor)


def test_a_batch_with_no_objects_trains():
    with EventStorage():
        losses = tiny_model("DeformableRCNN/cpu.yaml")([sample()] * 2)
    assert losses["loss_cls"] > 0 and losses["loss_box_reg"] == 0


def test_the_full_size_recipe_steps_through_alternating_training(resnet, synthetic):
    opts = ["MODEL.BACKBONE.WEIGHTS", resnet[1] / "resnet50.pth", "INPUT.COVERING.PROBABILITY", 1]
    opts += ["SOLVER.IMS_PER_BATCH", 1, "MODEL.RPN.POST_NMS_TOPK_TRAIN", 8]
    trainer, (logged,) = start_training("DeformableRCNN/nwpu_alternating.yaml", synthetic, *opts)
    assert logged.startswith("Loaded all 265 backbone tensors") and logged.endswith("Unused: fc.weight, fc.bias")
    assert parts_changed(trainer) == {
        "rpn": {"backbone", "proposal_generator"},
        "head": {"backbone", "roi_heads"},
        "rpn-alone": {"proposal_generator"},
        "head-alone": {"roi_heads"},
    }
