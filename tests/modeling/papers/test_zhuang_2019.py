"""The fusion detector and its soft-NMS."""

import math

import numpy as np
import pytest
import torch

from rsd2.modeling.anchors import fit_anchors, shape_iou
from rsd2.modeling.fusion_head import FusionHead
from rsd2.modeling.nms import Suppression
from tests.modeling.papers import by_hand
from tests.modeling.papers.by_hand import array, assert_near, box_around, iou, sigmoid, softmax
from tests.modeling.tiny import recipe, sample, tiny_model

NWPU_ANCHORS = [[11, 26], [19, 21], [21, 36], [30, 63], [41, 28], [50, 59], [55, 105], [98, 58], [117, 182]]
RSD_GOD_ANCHORS = [[31, 26], [51, 44], [62, 156], [81, 60], [121, 100], [127, 260], [204, 54], [248, 145], [283, 274]]
STRIDES = 8, 16, 32
SIZE = 96, 128
# For each of three images, its boxes and their classes. The centre of the second box is on a corner of four cells.
OBJECTS = [
    ([[10, 12, 30, 35], [44, 34, 84, 62], [8, 20, 110, 84]], [3, 0, 9]),
    ([[70, 5, 118, 66]], [5]),
    ([], []),
]


@pytest.fixture(scope="module")
def model():
    return tiny_model("Fusion/nwpu.yaml", "MODEL.FUSION.WIDTHS", [4, 4, 4])


@pytest.fixture(scope="module")
def maps():
    """Raw outputs of S x S x N, with N = (5 + C) x B."""
    generator = torch.Generator().manual_seed(0)
    return [0.4 * torch.randn(3, 3 * 15, SIZE[0] // s, SIZE[1] // s, generator=generator) for s in STRIDES]


def each_anchor(maps, image):
    """Its stride, the column and row of its cell, its prior, and its raw outputs."""
    for level, (stride, values) in enumerate(zip(STRIDES, maps, strict=True)):
        values = array(values[image])
        for row, column, number in np.ndindex(*values.shape[1:], 3):
            yield stride, column, row, NWPU_ANCHORS[3 * level + number], values[15 * number :][:15, row, column]


def decoded(stride, column, row, prior, t):
    """Equations 1 to 4."""
    x = (sigmoid(t[0]) + column) * stride
    y = (sigmoid(t[1]) + row) * stride
    return box_around(x, y, prior[0] * math.exp(t[2]), prior[1] * math.exp(t[3]))


def test_equations_1_to_5_give_the_boxes_and_scores(model, maps):
    boxes, scores = model.decode(model.interpret(maps))
    assert_near(boxes[1], [decoded(*anchor) for anchor in each_anchor(maps, 1)])
    assert_near(scores[1], [sigmoid(t[4]) * softmax(t[5:]) for *_, t in each_anchor(maps, 1)])


def test_equations_6_to_9_with_the_best_prior_positive_and_good_boxes_not_negative(model, maps):
    expected = {"loss_loc": 0, "loss_conf": 0, "loss_cls": 0}
    positives = 0
    best_ious = []
    for image, (boxes, classes) in enumerate(OBJECTS):
        owners = {}
        for box, label in zip(boxes, classes, strict=True):
            x, y, width, height = by_hand.center_and_size(box)
            prior = max(NWPU_ANCHORS, key=lambda prior: iou([0, 0, *prior], [0, 0, width, height]))
            stride = STRIDES[NWPU_ANCHORS.index(prior) // 3]
            coded = [x / stride % 1, y / stride % 1, math.log(width / prior[0]), math.log(height / prior[1])]
            owners[x // stride, y // stride, tuple(prior)] = coded, label
        for anchor in each_anchor(maps, image):
            _, column, row, prior, t = anchor
            if (column, row, tuple(prior)) in owners:
                coded, label = owners[column, row, tuple(prior)]
                positives += 1
                expected["loss_loc"] += 1 * ((np.array([*sigmoid(t[:2]), *t[2:4]]) - coded) ** 2).sum()
                expected["loss_conf"] += 5 * (1 - sigmoid(t[4])) ** 2
                expected["loss_cls"] += 1 * -math.log(softmax(t[5:])[label])
                continue
            best_ious.append(max((iou(decoded(*anchor), box) for box in boxes), default=0))
            if best_ious[-1] < 0.5:
                expected["loss_conf"] += 1 * sigmoid(t[4]) ** 2
    assert positives == 4 and np.histogram(best_ious, [0.46, 0.5, 0.54])[0].all()  # some lie near the threshold

    losses = model.losses(model.interpret(maps), [sample(*objects, size=SIZE) for objects in OBJECTS])
    assert by_hand.numbers(losses) == pytest.approx({name: total / 3 for name, total in expected.items()}, rel=1e-5)


@pytest.mark.parametrize("config", ["Fusion/nwpu.yaml", "Fusion/rsd_god.yaml"])
@pytest.mark.parametrize(
    ("overlap", "label", "factor"),
    [(44, 0, 1), (45, 0, math.exp(-(0.45**2) / 0.5)), (80, 0, math.exp(-(0.8**2) / 0.5)), (80, 1, 1)],
)
def test_equations_10_to_12_lower_a_score_of_the_same_class_from_an_iou_of_45_percent(config, overlap, label, factor):
    boxes = torch.tensor([[0, 0, 100, 10], [0, 0, overlap, 10.0]])
    scores = torch.tensor([[0.9, 0], [0, 0]])
    scores[1, label] = 0.8
    detections, _ = Suppression.from_config(recipe(config))(boxes[:, None], scores, (10, 100))
    assert_near(detections.scores, [0.9, 0.8 * factor])
    assert_near(detections.pred_boxes.tensor, boxes)


def test_k_means_groups_boxes_by_iou_and_not_by_distance():
    assert shape_iou(torch.tensor([[2.0, 6]]), torch.tensor([[4.0, 3]])).item() == pytest.approx(6 / 18)
    sizes = torch.tensor([[10, 10]] * 10 + [[40, 40]] + [[100, 100]] * 9)  # 40 is nearer 10, but overlaps 100 better
    assert fit_anchors(sizes, 2).tolist() == [[10, 10], [94, 94]]


def test_each_scale_is_reduced_enlarged_and_joined_to_the_next_as_in_figure_5():
    head = FusionHead(in_channels=[3, 4, 5], widths=[2, 3, 4], expansion=2, num_convs=7, out_channels=6)
    features = [torch.randn(1, channels, side, side) for channels, side in ((3, 8), (4, 4), (5, 2))]
    outputs = by_hand.randomised(head)(features)

    def through(x, *blocks):
        for block in blocks:
            x = by_hand.relu(by_hand.norm(by_hand.conv(x, block[0]), block[1]), slope=0.1)
        return x

    x = array(features[2][0])
    for level in (2, 1, 0):
        if level < 2:
            x = np.concatenate([array(features[level][0]), by_hand.doubled(through(x, head.reducers[level]))])
        x = through(x, *head.trunks[level])
        assert_near(outputs[level][0], by_hand.conv(through(x, head.towers[level]), head.predictors[level]))
        layers = [block[0] for block in (*head.trunks[level], head.towers[level])] + [head.predictors[level]]
        assert [layer.kernel_size[0] for layer in layers] == [1, 3, 1, 3, 1, 3, 1]


@pytest.mark.parametrize(("config", "anchors"), [("nwpu", NWPU_ANCHORS), ("rsd_god", RSD_GOD_ANCHORS)])
def test_the_full_size_recipes_have_the_settings_of_section_3_1_4(config, anchors):
    expected = {
        "MODEL.TIMM.NAME": "darknet53",
        "MODEL.FUSION.ANCHORS": anchors,
        "MODEL.FUSION.LOSS": "paper",
        "INPUT.SAMPLER.SIZE": 416,
        "INPUT.SAMPLER.FLIP": True,
        "INPUT.SAMPLER.ROTATION_STEP": 0,
        "SOLVER.OPTIMIZER": "Adam",
        "SOLVER.BASE_LR": 1e-3,
        "SOLVER.LR_SCHEDULER_NAME": "WarmupPlateauLR",
        "SOLVER.GAMMA": 0.1,
        "SOLVER.PLATEAU.PATIENCE": 5,
    }
    assert by_hand.settings(recipe(f"Fusion/{config}.yaml"), expected) == expected
