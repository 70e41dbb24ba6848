"""Deformable Faster R-CNN, with transfer connection blocks, OHEM and Random Covering."""

import numpy as np
import pytest
import torch
from detectron2.data import transforms as T
from detectron2.layers import ShapeSpec
from detectron2.modeling import Backbone, build_roi_heads
from detectron2.structures import Boxes, Instances
from detectron2.utils.events import EventStorage
from torch import nn

from rsd2.data.augmentations.covering import RandomCovering
from rsd2.modeling.deformable import DeformableConv, TransferConnections
from tests.modeling.papers import by_hand
from tests.modeling.papers.by_hand import array, assert_near, conv, relu, softmax
from tests.modeling.tiny import recipe, sample, tiny_model


@pytest.mark.parametrize("stride", [1, 2])
def test_equations_2_to_4_sample_bilinearly_at_the_learnt_offsets(stride):
    layer = by_hand.randomised(DeformableConv(nn.Conv2d(2, 3, 3, stride, 1)))
    image = torch.randn(1, 2, 5, 6)
    x = array(image[0])
    offsets = conv(x, layer.offset, stride)
    expected = np.zeros((3, *offsets.shape[1:])) + array(layer.bias)[:, None, None]
    for row, column, i, j in np.ndindex(*offsets.shape[1:], 3, 3):
        down, across = offsets[2 * (3 * i + j) :][:2, row, column]
        row_weights = np.maximum(0, 1 - abs(np.arange(5) - (row * stride + i - 1 + down)))
        column_weights = np.maximum(0, 1 - abs(np.arange(6) - (column * stride + j - 1 + across)))
        expected[:, row, column] += array(layer.weight)[:, :, i, j] @ (row_weights @ x @ column_weights)
    assert_near(layer(image)[0], expected)


def test_equation_1_holds_before_any_offset_is_learnt():
    plain = nn.Conv2d(2, 3, 3, padding=1)
    image = torch.randn(1, 2, 5, 6)
    assert_near(DeformableConv(plain)(image)[0], conv(array(image[0]), plain))


@pytest.mark.parametrize(("stages", "blocks"), [(1, {"4"}), (3, {"2", "3", "4"})])
def test_the_last_stages_are_the_deformable_ones(stages, blocks):
    network = tiny_model("DeformableRCNN/cpu.yaml", "MODEL.DEFORMABLE.STAGES", stages).backbone.bottom_up.body.blocks
    assert {name[0] for name, layer in network.named_modules() if isinstance(layer, DeformableConv)} == blocks


class GivenMaps(Backbone):
    """Passes on the maps that it is called with."""

    def output_shape(self):
        return {f"s{stride}": ShapeSpec(channels=3, stride=stride) for stride in (8, 16, 32)}

    def forward(self, maps):
        return maps


def test_each_block_adds_the_deconvolved_level_above_as_in_figure_3():
    blocks = by_hand.randomised(TransferConnections(GivenMaps(), ["s8", "s16", "s32"], 4))
    maps = {f"s{stride}": torch.randn(1, 3, 64 // stride, 32 // stride) for stride in (8, 16, 32)}
    above = None
    for level, name in ((2, "s32"), (1, "s16"), (0, "s8")):
        x = conv(relu(conv(array(maps[name][0]), blocks.laterals[level][0])), blocks.laterals[level][2])
        if above is not None:
            x = x + by_hand.deconv(above, blocks.enlargers[level])
        above = relu(conv(relu(x), blocks.outputs[level]))
    assert_near(blocks(maps)["p3"][0], above)


def test_ohem_learns_from_the_proposals_of_highest_loss_and_from_no_near_duplicate(monkeypatch):
    opts = ["MODEL.ROI_HEADS.BATCH_SIZE_PER_IMAGE", 4, "MODEL.ROI_HEADS.PROPOSAL_APPEND_GT", False]
    opts += ["MODEL.ROI_HEADS.NUM_CLASSES", 2, "MODEL.ROI_BOX_HEAD.FC_DIM", 2]
    heads = build_roi_heads(recipe("DeformableRCNN/nwpu.yaml", *opts), {"p3": ShapeSpec(channels=1, stride=8)})
    objects = [[0, 0, 100, 10], [200, 0, 300, 10]]
    # By a proposal's left edge: its class (2 is the background), its logit for that class, and the error of its deltas.
    cases = {
        30: (1, 5.0, 0.9),  # an IoU of 0.54 with its object; hard by its box alone
        210: (0, 5.0, 0.1),  # easy
        236: (2, -1.0, 9.0),  # an IoU of 0.47, so it is background, whose box does not count
        400: (2, -5.0, 0.0),  # the hardest
        416: (2, -4.0, 0.0),  # an IoU of 0.72 with the hardest
        381: (2, -3.0, 0.0),  # an IoU of 0.68 with it
        600: (2, 0.0, 0.0),
    }

    def outputs(left):
        label, logit, error = cases[left]
        deltas = np.full((2, 4), 20.0)  # those of the other class do not count
        wanted = by_hand.deltas_to(objects[left > 100], [left, 0, left + 100, 10])
        deltas[label % 2] = wanted + error
        return np.eye(3)[label] * logit, deltas.ravel()

    def predict(features, proposals):
        rows = [outputs(int(left)) for left in proposals[0].proposal_boxes.tensor[:, 0]]
        return tuple(torch.tensor(np.array(column)).float() for column in zip(*rows, strict=True))

    monkeypatch.setattr(heads, "_predict", predict)
    boxes = Boxes([[left, 0, left + 100, 10] for left in cases])
    proposals = Instances((10, 700), proposal_boxes=boxes, objectness_logits=torch.zeros(len(cases)))
    with EventStorage():
        (hard,), losses = heads(None, {}, [proposals], [sample(objects, [1, 0], size=(10, 700))["instances"]])
    chosen = [400, 381, 30, 236]
    assert hard.proposal_boxes.tensor[:, 0].tolist() == chosen
    entropies = [-np.log(softmax(outputs(left)[0])[cases[left][0]]) for left in chosen]
    assert by_hand.numbers(losses) == pytest.approx({"loss_cls": np.mean(entropies), "loss_box_reg": 4 * 0.9 / 4})


def coverings(count, **settings):
    """What Random Covering makes of a grey image of 100, whose one object is 80 px wide and 50 high."""
    np.random.seed(0)
    images = []
    for _ in range(count):
        item = T.AugInput(np.full((70, 100, 3), 100, np.uint8), boxes=np.array([[10, 10, 90, 60.0]]))
        RandomCovering(**settings)(item)
        images.append(item.image)
    return np.array(images)


def test_algorithm_1_covers_a_rectangle_of_the_drawn_area_and_aspect_about_any_point_of_the_box():
    images = coverings(400, probability=0.75, area=(0.05, 0.05), aspect=(2, 2), weight=(1, 1))
    covered = (images != 100).any(axis=3)
    assert covered.any(axis=(1, 2)).mean() == pytest.approx(0.75, abs=0.05)
    heights = covered.any(axis=2).sum(axis=1)
    widths = covered.any(axis=1).sum(axis=1)
    assert (heights.max(), widths.max()) == (20, 10)  # the roots of 200 x 2 and of 200 / 2
    assert (heights[heights > 0].min(), widths[widths > 0].min()) == (10, 5)  # with its centre on the box's edge
    rows, columns = covered.any(axis=0).nonzero()
    assert (columns.min(), rows.min(), columns.max() + 1, rows.max() + 1) == (10, 10, 90, 60)


def test_algorithm_1_blends_lambda_of_noise_with_the_rest_of_the_image():
    (image,) = coverings(1, probability=1, area=(9, 9), aspect=(1, 1), weight=(0.4, 0.4))
    inside = image[10:60, 10:90]
    assert (inside.min(), inside.max()) == (0.6 * 100, 0.6 * 100 + 0.4 * 255)
    assert inside.mean() == pytest.approx(0.6 * 100 + 0.4 * 127.5, abs=1)


@pytest.mark.parametrize("varied", ["area", "aspect", "weight"])
def test_algorithm_1_draws_evenly_from_each_range(varied):
    fixed = {"area": (0.002, 0.002), "aspect": (1, 1), "weight": (1, 1)}
    low, high = {"area": (0.001, 0.004), "aspect": (0.5, 2), "weight": (0.2, 0.8)}[varied]
    covering = RandomCovering(1, **fixed | {varied: (low, high)})
    np.random.seed(0)
    drawn = []
    for _ in range(80):  # the box is so large that its edges seldom cut the rectangle
        item = T.AugInput(np.zeros((400, 400, 1), np.uint8), boxes=np.array([[0, 0, 400, 400.0]]))
        covering(item)
        rows, columns, _ = item.image.nonzero()
        height = np.ptp(rows) + 1
        width = np.ptp(columns) + 1
        drawn.append({"area": height * width / 400**2, "aspect": height / width, "weight": item.image.max() / 255})
    quartiles = np.percentile([values[varied] for values in drawn], [25, 50, 75])
    assert (quartiles - low) / (high - low) == pytest.approx([0.25, 0.5, 0.75], abs=0.15)


@pytest.mark.parametrize(("config", "steps", "covering"), [("nwpu", 80_000, 0), ("sorsi", 40_000, 0.5)])
def test_the_full_size_recipes_have_the_settings_of_section_3_2(config, steps, covering):
    cfg = recipe(f"DeformableRCNN/{config}.yaml")
    expected = {
        "MODEL.RESNETS.DEPTH": 50,
        "MODEL.DEFORMABLE.STAGES": 1,  # as in section 2
        "MODEL.TCB.IN_FEATURES": ["res3", "res4", "res5"],
        "MODEL.TCB.NORM": False,
        "MODEL.ANCHOR_GENERATOR.SIZES": [[16, 40, 100]],
        "MODEL.ANCHOR_GENERATOR.ASPECT_RATIOS": [[1]],
        "MODEL.RPN.BATCH_SIZE_PER_IMAGE": 256,
        "MODEL.RPN.POSITIVE_FRACTION": 0.5,
        "MODEL.RPN.NMS_THRESH": 0.7,
        "MODEL.ROI_HEADS.NAME": "OHEMROIHeads",
        "MODEL.ROI_HEADS.BATCH_SIZE_PER_IMAGE": 128,
        "INPUT.SAMPLER.RESIZE": True,
        "INPUT.MIN_SIZE_TEST": 608,
        "INPUT.MAX_SIZE_TEST": 1024,
        "INPUT.SAMPLER.ROTATION_STEP": 18,
        "INPUT.COVERING.PROBABILITY": covering,
        "INPUT.COVERING.AREA": [0.5, 2.5] if covering else [0.02, 0.4],  # the paper gives no ranges
        "INPUT.COVERING.ASPECT": [0.3, 3.3],
        "INPUT.COVERING.GRAIN": 1,
        "SOLVER.OPTIMIZER": "SGD",
        "SOLVER.MAX_ITER": steps,
        "SOLVER.MOMENTUM": 0.9,
        "SOLVER.WEIGHT_DECAY": 0.0005,
    }
    assert by_hand.settings(cfg, expected) == expected
    drop = steps * 3 // 4
    assert by_hand.rates(cfg, "1", [0, drop - 1, drop, -1]) == pytest.approx([1e-3, 1e-3, 1e-4, 1e-4])
