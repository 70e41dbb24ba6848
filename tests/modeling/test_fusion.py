import math

import numpy as np
import pytest
import torch
from detectron2.modeling import build_model
from detectron2.structures import Boxes
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import rsd2
from rsd2.modeling.anchors import AnchorGrid, DenseGrid, fit_anchors, mean_iou
from rsd2.modeling.backbone import TimmBackbone
from rsd2.modeling.dense import rescale
from rsd2.modeling.nms import Suppression
from tests.modeling.tiny import recipe, sample, tiny_model

SHAPES = torch.tensor([[11, 26], [19, 21], [21, 36], [30, 63], [41, 28], [50, 59], [55, 105], [98, 58], [117, 182.0]])
LITE0 = ["MODEL.TIMM.NAME", "tf_efficientnet_lite0"]
PAPER_LOSS = ["MODEL.FUSION.LOSS", "paper", "MODEL.FUSION.ANCHORS", SHAPES.tolist()]


def model_for(*opts):
    return tiny_model("Fusion/cpu.yaml", *opts)


def grid(side=256, kind=AnchorGrid, shapes=SHAPES):
    return kind.build(shapes, [(side // stride,) * 2 for stride in (8, 16, 32)], (8, 16, 32))


@pytest.mark.parametrize(("config", "classes"), [("Fusion/nwpu.yaml", 10), ("Fusion/rsd_god.yaml", 5)])
def test_full_size_recipes_have_the_papers_layout(config, classes):
    with torch.device("meta"):
        model = build_model(recipe(config, "MODEL.DEVICE", "meta"))
    convolutions = [
        sum(isinstance(m, torch.nn.Conv2d) for m in part.modules()) for part in (model.backbone, model.head)
    ]
    assert convolutions == [52, 3 * 7 + 2]
    # YOLOv3 has 61,949,149 parameters for 80 classes; only its three predictors depend on that number.
    assert sum(p.numel() for p in model.parameters()) == 61_949_149 - (80 - classes) * 3 * (1025 + 513 + 257)
    assert {layer.negative_slope for layer in model.modules() if isinstance(layer, torch.nn.LeakyReLU)} == {0.1}


def test_the_full_size_network_learns():
    torch.manual_seed(0)
    model = build_model(recipe("Fusion/rsd_god.yaml"))
    batch = [sample([(8, 8, 40, 30)]), sample()]
    before = sum(model(batch).values())
    before.backward()
    torch.optim.Adam(model.parameters(), 1e-5, fused=True).step()
    assert sum(model(batch).values()) < before


boxes = st.tuples(st.integers(0, 255), st.integers(0, 255), st.integers(1, 400), st.integers(1, 400)).map(
    lambda b: torch.tensor([[b[0] - b[2] / 2, b[1] - b[3] / 2, b[0] + b[2] / 2, b[1] + b[3] / 2]])
)


@given(box=boxes)
def test_the_paper_gives_an_object_one_anchor_of_the_best_shape_that_can_express_it(box):
    anchors = grid()
    size = box[:, 2:] - box[:, :2]
    (chosen,) = (anchors.assign(box) == 0).nonzero()
    assert mean_iou(size, SHAPES[anchors.shape_index[chosen]]) == mean_iou(size, SHAPES)
    wanted = anchors.encode(box, chosen)
    offsets = torch.zeros(len(anchors.centers), 4)
    offsets[chosen] = torch.cat([wanted[:, :2].logit(), wanted[:, 2:]], dim=1)
    assert_close(anchors.decode(offsets)[chosen], box, atol=1e-3, rtol=0)


@given(box=boxes)
def test_dense_assignment_gives_an_object_cells_that_can_express_it_at_each_scale_that_it_spans(box):
    anchors = grid(kind=DenseGrid, shapes=SHAPES[::3])
    chosen = anchors.assign(box) == 0
    counts = anchors.shape_index[chosen].bincount(minlength=3)
    side = (box[0, 2:] - box[0, :2]).prod().sqrt()
    assert (counts > 0).tolist() == [True, side >= 48, side >= 96] and counts.max() <= 25
    distances = torch.cat([anchors.centers - box[:, :2], box[:, 2:] - anchors.centers], dim=1)
    offsets = (
        (2 * distances + anchors.strides) / (anchors.shapes[anchors.shape_index] + anchors.strides).repeat(1, 2)
    ).log()
    assert_close(anchors.decode(offsets)[chosen], box.expand(int(chosen.sum()), 4), atol=1e-3, rtol=0)


def test_an_objects_middle_is_three_fifths_of_each_side():
    anchors = grid(kind=DenseGrid, shapes=SHAPES[::3])
    chosen = anchors.assign(torch.tensor([[46, 42, 82, 86.0]])) == 0  # its middle is 53.2 to 74.8, and 50.8 to 77.2
    assert anchors.centers[chosen].tolist() == [[x, y] for y in (52, 60, 68, 76) for x in (60, 68)]


def test_a_small_object_within_a_large_one_keeps_its_cells():
    owner = grid(kind=DenseGrid, shapes=SHAPES[::3]).assign(torch.tensor([[0, 0, 250, 250], [104, 104, 128, 128.0]]))
    assert set(owner.tolist()) == {-1, 0, 1}


def test_the_quality_losses_are_giou_and_quality_focal_with_more_weight_on_an_objects_few_cells():
    model = model_for("MODEL.FUSION.ANCHORS", [[16, 16]] * 3, "MODEL.ROI_HEADS.NUM_CLASSES", 2)
    maps = [torch.zeros(1, 7, side, side) for side in (8, 4, 2)]  # each box is 16 px, and each probability a half
    # The first has the cell at (12, 12), with an IoU of 9/16. The second has those at (36, 44) and (44, 44).
    objects = [(6, 6, 18, 18), (30, 38, 50, 50)]
    ious = np.array([144 / 256, 168 / 328, 168 / 328])
    gious = ious - np.array([0, 1 - 328 / 352, 1 - 328 / 352])
    weights = np.array([1, 0.5**0.5, 0.5**0.5])
    weights /= weights.mean()
    losses = model.losses(model.interpret(maps), [sample(objects)])
    assert {name: 3 * loss.item() for name, loss in losses.items()} == pytest.approx(
        {
            "loss_loc": 2 * weights @ (1 - gious),
            "loss_conf": 2 * math.log(2) * (weights @ (0.5 - ious) ** 2 + (64 + 16 + 4 - 3) * 0.5**2),
            "loss_cls": 3 * math.log(2),
        }
    )


@pytest.mark.parametrize("opts", [[], PAPER_LOSS])
@pytest.mark.parametrize("batch", [[(), ()], [(), [(8, 8, 40, 30)]]], ids=["empty", "half empty"])
def test_images_with_no_objects_train_every_parameter(opts, batch):
    model = model_for(*opts)
    losses = model([sample(objects) for objects in batch])
    sum(losses.values()).backward()
    assert losses["loss_conf"] > 0
    assert all(p.grad.isfinite().all() for p in model.parameters() if p.requires_grad)


def test_an_ignored_region_is_not_background():
    item = sample()
    model = model_for()
    assert model([item | {"ignore_boxes": Boxes(torch.tensor([[-999, -999, 999, 999]]))}])["loss_conf"] == 0


def test_results_are_in_the_callers_frame():
    model = model_for(*LITE0, "MODEL.ROI_HEADS.SCORE_THRESH_TEST", 0.0005, "TEST.DETECTIONS_PER_IMAGE", 7).eval()
    image = torch.rand(3, 50, 70) * 255
    with torch.no_grad():
        plain, doubled = (
            r["instances"] for r in model([{"image": image}, {"image": image, "height": 100, "width": 140}])
        )
    assert (len(plain), plain.image_size) == (7, (50, 70))
    assert_close(doubled.pred_boxes.tensor, 2 * plain.pred_boxes.tensor)


def test_the_head_sits_on_detectron2s_resnet_too():
    features = ["res3", "res4", "res5"]
    opts = ["MODEL.BACKBONE.NAME", "build_resnet_backbone", "MODEL.RESNETS.OUT_FEATURES", features]
    model = model_for(*opts, "MODEL.FUSION.IN_FEATURES", features)
    assert model([sample([(8, 8, 40, 30)])])["loss_loc"] > 0


@pytest.mark.parametrize(("name", "last_frozen"), [("tf_efficientnet_lite0", "blocks.1."), ("resnet18", "layer1.")])
def test_frozen_stages_keep_their_weights_and_statistics(name, last_frozen):
    model = model_for("MODEL.TIMM.NAME", name).train()
    before = {key: value.clone() for key, value in model.backbone.state_dict().items()}
    sum(model([sample([(8, 8, 40, 30)])] * 2).values()).backward()
    torch.optim.SGD(model.parameters(), 1).step()
    changed = [not torch.equal(value, before[key]) for key, value in model.backbone.state_dict().items()]
    assert changed.index(True) in range(
        1 + (last := max(i for i, key in enumerate(before) if last_frozen in key)), last + 5
    )


def test_a_backbone_ends_at_the_last_map_that_is_read():
    whole, short = (TimmBackbone(name="tf_efficientnet_lite0", out_features=["s8", last]) for last in ("s32", "s16"))
    extra = short.load_state_dict(whole.state_dict(), strict=False).unexpected_keys
    assert {name[:13] for name in extra} == {"body.blocks.5", "body.blocks.6"}
    images = torch.randn(2, 3, 64, 64)
    assert_close(short(images)["s8"], whole(images)["s8"])
    assert short(images)["s16"].shape == (2, short.output_shape()["s16"].channels, 4, 4)


def test_k_means_finds_planted_sizes_and_copes_with_few_boxes():
    sizes = SHAPES.repeat(40, 1) * (1 + 0.02 * torch.randn(360, 2, generator=torch.Generator().manual_seed(0)))
    assert mean_iou(SHAPES, fit_anchors(sizes)) > 0.98
    assert fit_anchors(torch.full((2, 2), 32)).tolist() == [[32, 32]] * 9


@pytest.mark.parametrize("opts", [[], PAPER_LOSS], ids=["quality", "paper"])
@pytest.mark.parametrize("axis", [2, 3])
def test_with_test_flips_a_flipped_image_gives_the_flipped_boxes(opts, axis):
    model = model_for("MODEL.FUSION.TEST_FLIPS", True, *opts)
    images = torch.randn(2, 3, 64, 64)
    with torch.no_grad():
        for _ in range(30):  # untrained statistics would leave the outputs all alike
            model.predict(images)
        plain, flipped = (model.eval().infer(x[:1]) for x in (images, images.flip(axis)))
    low = 3 - axis
    high = 5 - axis
    flipped["boxes"][..., [low, high]] = 64 - flipped["boxes"][..., [high, low]]
    rows = [torch.cat([outputs["boxes"][0], 1000 * outputs["scores"][0]], dim=1) for outputs in (plain, flipped)]
    assert torch.cdist(*(row.double() for row in rows)).amin(dim=1).max() < 0.01


def test_test_scales_pool_what_each_scale_finds_alone():
    sizes = (50, 90), (70, 41)
    inputs = [{"image": torch.rand(3, *size, generator=torch.Generator().manual_seed(0)) * 255} for size in sizes]

    def rows(*opts):
        model = model_for("MODEL.FUSION.ANCHORS", [[8, 8]] * 3, *opts).eval()
        model.suppression = Suppression(method="hard", iou_threshold=1.0, score_threshold=0.0)  # keeps every box
        with torch.no_grad():
            detections = [result["instances"] for result in model(inputs)]
        return [torch.cat([x.pred_boxes.tensor, 1000 * x.scores[:, None]], dim=1).double() for x in detections]

    pooled = rows("INPUT.SCALE", 0.5, "MODEL.FUSION.TEST_SCALES", [0.6, 1.5])
    for together, *alone in zip(pooled, rows("INPUT.SCALE", 0.3), rows("INPUT.SCALE", 0.75), strict=True):
        assert all(map(len, alone)) and len(together) == sum(map(len, alone))
        assert torch.cdist(torch.cat(alone), together).amin(dim=1).max() < 0.01


@pytest.mark.parametrize("scales", [[], [1.0, 0], [800], ["large"]])
def test_bad_test_scales_are_named(scales):
    with pytest.raises(rsd2.Rsd2Error, match="TEST_SCALES"):
        model_for("MODEL.FUSION.TEST_SCALES", scales)


def test_a_box_is_the_vote_of_its_classs_near_candidates():
    boxes = torch.tensor([[0, 0, 20, 20], [2, 0, 22, 20], [1, 1, 21, 21], [12, 0, 32, 20.0]])
    scores = torch.tensor([[0.8, 0], [0.4, 0], [0, 0.7], [0.6, 0]])
    detections, _ = Suppression(method="hard", vote_iou=0.6)(boxes[:, None], scores, (50, 50))
    assert_close(detections.pred_boxes.tensor, torch.stack([0.8 * boxes[0] + 0.2 * boxes[1], boxes[2], boxes[3]]))


@pytest.mark.parametrize("scale", [0.5, 0.75, 1.7])
@pytest.mark.parametrize("size", [(1, 1), (37, 50), (64, 64)])
def test_rescaling_is_pytorchs_bilinear(size, scale):
    image = torch.rand(*size, 5, generator=torch.Generator().manual_seed(0)).permute(2, 0, 1) * 255
    wanted = torch.nn.functional.interpolate(image[None], [max(1, round(n * scale)) for n in size], mode="bilinear")
    assert_close(rescale(image, scale), wanted[0], atol=0.01, rtol=0)
