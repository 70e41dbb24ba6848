import math
from unittest.mock import patch

import cv2
import numpy as np
import pytest
import torch
from torch.nn import functional as F
from torch.testing import assert_close

from rsd2.modeling.contract import false_positives
from tests.modeling.tiny import sample, tiny_model


class Oracle:
    """Stands in for the network: a box for each bright blob, and a closer look wherever one touches a cell."""

    map = staticmethod(map)
    takes_pixels = False

    def __init__(self):
        self.pixels = 0

    def __call__(self, images):
        self.pixels += images[0, 0].numel()
        is_bright = images[:1, :1] > 0.2
        x, y, width, height = cv2.connectedComponentsWithStats(is_bright[0, 0].numpy().astype(np.uint8))[2][1:, :4].T
        boxes = torch.tensor(np.column_stack([x, y, x + width, y + height])).float()[None]
        closer = F.max_pool2d(is_bright.float(), 8)
        return {"boxes": boxes, "scores": torch.full((1, len(x), 1), 0.9), "closer": closer}


def model(*opts):
    pyramid = ["INPUT.SCALE", 2, "INPUT.PYRAMID.LEVELS", 3, "TEST.OVERLAP", 96, "MODEL.ROI_HEADS.NUM_CLASSES", 1]
    strides = ["MODEL.TIMM.OUT_FEATURES", ["s8", "s16"], "MODEL.FUSION.IN_FEATURES", ["s8", "s16"]]
    pyramid += [*strides, "INPUT.PYRAMID.SIDES", [28.0, 100.0], "MODEL.CONTEXT_POWER", 0]
    return tiny_model("CoarseToFine/cpu.yaml", *pyramid, "MODEL.ROI_HEADS.SCORE_THRESH_TEST", 0.5, *opts)


def search(boxes, *opts, side=1500):
    """Checks that each painted box comes out once. Returns the network's pixels to one of the image's."""
    image = torch.zeros(3, side, side, dtype=torch.uint8)
    for x1, y1, x2, y2 in boxes:
        image[:, y1:y2, x1:x2] = 255
    detector = model(*opts).eval()
    detector.runtime = Oracle()
    (result,) = detector([{"image": image}])
    detected = result["instances"].pred_boxes.tensor
    assert len(detected) == len(boxes)
    for box in boxes:
        assert (detected - torch.tensor(box)).abs().amax(dim=1).min() <= 1 + 0.04 * (box[2] - box[0])
    return detector.runtime.pixels / side**2


def test_a_lone_object_is_found_for_a_small_part_of_the_work():
    boxes = [[700, 803, 716, 812], [0, 1490, 12, 1500]]
    assert search(boxes) < 0.8 < 5 < search(boxes, "MODEL.CLOSER_THRESHOLD", 0)


def test_an_empty_image_gets_no_closer_look():
    assert search([]) < 0.8


@pytest.mark.parametrize(("alarmed_side", "finest_sides"), [(128, [384, 192]), (64, [192])])
def test_a_test_scale_looks_closely_where_it_or_a_larger_one_saw_cause(alarmed_side, finest_sides):
    sides = []

    class Alarmed(Oracle):
        def __call__(self, images):
            sides.append(images.shape[-1])
            outputs = super().__call__(images)
            return outputs | {"closer": outputs["closer"] + (sides[-1] == alarmed_side)}

    detector = model("INPUT.PYRAMID.LEVELS", 2, "MODEL.FUSION.TEST_SCALES", [0.5, 1.0]).eval()
    detector.runtime = Alarmed()
    detector([{"image": torch.zeros(3, 192, 192)}])
    assert [side for side in sides if side > 128] == finest_sides


def test_each_object_of_a_crowd_comes_out_once_and_whole_wherever_windows_are_cut():
    search([[x, y, x + 24, y + 13] for x in range(3, 970, 31) for y in range(5, 980, 23)], side=1000)


def test_objects_of_every_size_are_found_by_one_level_or_another():
    sides = [6, 20, 41, 47, 60, 130, 150, 190, 600]
    starts = np.cumsum([10, *(side + 25 for side in sides)]).tolist()
    search([[x, 300, x + side, 300 + side] for x, side in zip(starts, sides, strict=False)])


def test_the_closer_loss_is_cross_entropy_on_the_cells_that_small_objects_touch():
    boxes = sample([[4, 4, 17, 16], [10, 10, 12, 12], [20, 20, 64, 64]])["instances"].gt_boxes  # the last is large
    coarse = sample() | {"level": 1, "ignore_boxes": boxes[:0], "visible_boxes": boxes}
    coarse["visible_sides"] = boxes.area().sqrt()
    losses = model().train()([coarse, sample([[4, 4, 40, 40]])])
    chance = 1 / (1 + math.exp(1.5))  # of an untrained model. Three columns of two rows are positive, of 8 by 8
    entropy = -6 * math.log(chance) - 58 * math.log(1 - chance)
    assert losses["loss_closer"].item() == pytest.approx(0.2 * entropy / 20)


def test_false_positives_are_the_likeliest_cells_away_from_labels():
    detector = model().train()
    maps = [torch.full((3, 6, 8, 8), -9.0), torch.zeros(3, 6, 4, 4)]
    maps[0][0, 4, 1, 1] = 9  # on the object
    maps[0][0, 4, 6, 2] = 1
    maps[0][0, 4, 7, 7] = 0
    closer = torch.full((3, 1, 8, 8), -9.0)
    closer[:, 0, 3, 5] = 0
    detector.network.head.predict = lambda hidden: maps
    detector.network.closer_predictor.forward = lambda hidden: closer
    nothing = sample()["instances"].gt_boxes
    extras = {"ignore_boxes": nothing, "visible_boxes": nothing, "visible_sides": torch.zeros(0)}
    detector([sample([[4, 4, 20, 20]]) | extras | {"level": level} for level in (0, 0, 1)])
    assert false_positives(detector) == [(0, 0, 20, 52), (2, 0, 44, 28)]


def test_small_windows_share_a_strip_and_each_object_still_comes_out_once():
    random = np.random.default_rng(0)
    corners = [
        (x + random.integers(60), y + random.integers(60)) for x in range(0, 1400, 150) for y in range(0, 1400, 150)
    ]
    boxes = [[x, y, x + random.integers(8, 30), y + random.integers(8, 30)] for x, y in [*corners, (1470, 70)]]
    calls = []
    for strip in (0, 1024):
        with patch.object(Oracle, "__call__", autospec=True, side_effect=Oracle.__call__) as network:
            search(boxes, "MODEL.CLOSER_STRIP", strip)
        calls.append(network.call_count)
    assert calls[1] < calls[0] / 3


def test_a_score_is_lowered_by_the_doubt_of_the_wider_view():
    class Doubtful(Oracle):
        def __call__(self, images):
            outputs = super().__call__(images)
            return outputs | {"closer": outputs["closer"] * torch.linspace(0, 1, outputs["closer"].shape[3])}

    image = torch.zeros(3, 240, 240)
    image[:, 100:112, 48:60] = image[:, 100:112, 228:] = 255  # in cells 4 and 19 of 20
    detector = model("MODEL.CONTEXT_POWER", 0.25, "INPUT.PYRAMID.LEVELS", 2, "MODEL.FUSION.TEST_SCALES", [1.0]).eval()
    detector.runtime = Doubtful()
    assert detector([{"image": image}])[0]["instances"].scores.tolist() == pytest.approx([0.9, 0.9 * (4 / 19) ** 0.25])


def test_an_export_lowers_the_same_scores():
    opts = "INPUT.SCALE", 1, "INPUT.PYRAMID.LEVELS", 2, "MODEL.FUSION.TEST_SCALES", [1.0], "MODEL.CLOSER_THRESHOLD", 0
    detector = model(*opts, "MODEL.CONTEXT_POWER", 1).eval()
    detector.network.closer_predictor.forward = lambda x: torch.arange(x[0, 0].numel()).view_as(x[:1, :1]).sin() * 2
    image = torch.rand(3, 96, 144) * 255
    with torch.no_grad():
        exported = detector.onnx_outputs(image[None])
        *_, finest = detector.search(image, detector._run, 1, [1.0], 0)
    scores = exported["scores"][0, : 12 * 18 + 6 * 9]
    assert scores.max() > 3 * scores.min()
    assert_close(scores[scores[:, 0] > 0], finest.scores)
