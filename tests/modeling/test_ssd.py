import pytest
import torch
from detectron2.modeling import build_model
from detectron2.structures import Boxes
from torch.testing import assert_close
from torchvision.models.detection import ssd
from torchvision.models.detection._utils import BoxCoder, SSDMatcher
from torchvision.ops import box_iou

import rsd2
from rsd2.modeling.meta_arch.ssd import Predictions
from tests.modeling.tiny import sample


@pytest.fixture(scope="module")
def model():
    opts = ["MODEL.META_ARCHITECTURE", "SSD", "MODEL.ROI_HEADS.NUM_CLASSES", 20, "MODEL.DEVICE", "cpu"]
    return build_model(rsd2.load_config("EESRGAN/cowc_ssd.yaml", opts))


def test_it_has_the_parameters_of_ssd300(model):
    assert sum(parameter.numel() for parameter in model.parameters()) == 26_285_486  # for VOC's 20 classes
    assert model.default_boxes.num_anchors == [4, 6, 6, 6, 4, 4]


def test_the_loss_is_torchvisions(model):
    batch = [sample([[5, 6, 30, 35], [30, 20, 62, 41]], [3, 7]), sample([[1, 1, 7, 9]], [0])]
    anchors = model.predict(torch.zeros(2, 3, 64, 64)).anchors
    deltas = torch.randn(2, len(anchors), 4)
    logits = torch.randn(2, len(anchors), 21)
    ours = model.losses(Predictions(anchors, deltas, logits), batch)

    oracle = ssd.SSD.__new__(ssd.SSD)
    vars(oracle).update(box_coder=BoxCoder((10, 10, 5, 5)), neg_to_pos_ratio=3)
    targets = [
        {"boxes": item["instances"].gt_boxes.tensor, "labels": item["instances"].gt_classes + 1} for item in batch
    ]
    matches = [SSDMatcher(0.5)(box_iou(target["boxes"], anchors.tensor)) for target in targets]
    outputs = {"bbox_regression": deltas, "cls_logits": logits.roll(1, dims=2)}  # its background comes first
    theirs = oracle.compute_loss(targets, outputs, [anchors.tensor] * 2, matches)
    assert_close((ours["loss_loc"], ours["loss_cls"]), (theirs["bbox_regression"], theirs["classification"]))


def test_a_batch_with_no_objects_trains(model):
    losses = model.train()([sample()] * 2)
    assert (losses["loss_loc"], losses["loss_cls"] > 0) == (0, True)


def test_an_ignored_region_is_not_background(model):
    assert model.train()([sample() | {"ignore_boxes": Boxes([[-999, -999, 999, 999]])}])["loss_cls"] == 0


def test_each_cell_of_conv4_3_starts_with_a_length_of_20(model):
    assert_close(model.backbone(torch.rand(1, 3, 16, 16))["s8"].norm(dim=1), torch.full((1, 2, 2), 20.0))


@pytest.mark.parametrize("config", ["EESRGAN/cpu_ssd.yaml", "RECNN/cpu_a.yaml"])
def test_on_lite0_the_size_of_the_features_does_not_reach_the_predictors(config):
    model = build_model(rsd2.load_config(config, ["MODEL.META_ARCHITECTURE", "SSD", "MODEL.DEVICE", "cpu"]))
    features = model.backbone(torch.randn(2, 3, 64, 64))
    assert_close(model.pyramid({name: 100 * x for name, x in features.items()}), model.pyramid(features))
