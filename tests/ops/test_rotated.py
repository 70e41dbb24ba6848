"""Rotated IoU and NMS, with shapely as the reference."""

import math

import numpy as np
import pytest
import shapely
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from shapely import affinity
from torch.testing import assert_close

from rsd2 import Rsd2Error
from rsd2.ops import reference, rotated_iou, rotated_soft_nms, soft_nms


def shapely_iou(first, second):
    def polygons(boxes):  # with y down, shapely's positive angles are clockwise
        return np.array(
            [
                affinity.rotate(shapely.box(x - w / 2, y - h / 2, x + w / 2, y + h / 2), -degrees, (x, y))
                for x, y, w, h, degrees in boxes.tolist()
            ]
        )

    ours, theirs = polygons(first)[:, None], polygons(second)
    shared = shapely.area(shapely.intersection(shapely.make_valid(ours), shapely.make_valid(theirs), grid_size=1e-11))
    return shared / np.maximum(shapely.area(ours) + shapely.area(theirs) - shared, 1e-9)


def scatter(count, seed, kind="any", extent=60):
    random = np.random.default_rng(seed)
    centers = random.uniform(0, extent, (count, 2))
    sides = random.uniform(5, 40, (count, 2))
    degrees = random.uniform(-400, 400, count)
    if kind == "on a grid":  # many touch, coincide, share an edge or have no area
        centers, sides, degrees = centers // 20 * 10, sides // 10 * 10, degrees // 45 * 45
    elif kind == "thin":
        sides *= (5, 0.002)
    elif kind == "nearly alike":
        centers, sides, degrees = (values[:1] + 1e-5 * values for values in (centers, sides, degrees))
    return torch.from_numpy(np.column_stack([centers, sides, degrees]))


KINDS = st.sampled_from(["any", "on a grid", "thin", "nearly alike"])


@settings(max_examples=16)
@given(seed=st.integers(0, 10**6), kind=KINDS)
def test_iou_is_shapelys(device, seed, kind):
    boxes = scatter(14, seed, kind)
    wanted = shapely_iou(boxes[:9], boxes)
    np.testing.assert_allclose(rotated_iou(boxes[:9].to(device), boxes.to(device)).cpu(), wanted, atol=1e-6)
    paired = rotated_iou(boxes[:9].to(device), boxes[5:].to(device), paired=True)
    np.testing.assert_allclose(paired.cpu(), wanted.diagonal(5), atol=1e-6)


def test_touching_identical_and_empty_boxes_are_exact(device):
    step = 10 * math.sin(math.radians(30)), 10 * math.cos(math.radians(30))
    others = [
        [40_000, 7, 50, 10, 30],
        [40_000, 7, 10, 50, 120],
        [40_000 + step[0], 7 + step[1], 50, 10, 30],
        [40_000, 7, 0, 10, 30],
        [40_000, 7, -50, -10, 30],
    ]
    boxes = torch.tensor(others, dtype=torch.float64, device=device)
    assert rotated_iou(boxes[:1], boxes).tolist() == [[1, 1, 0, 0, 0]]
    assert rotated_iou(boxes[3:], boxes).count_nonzero() == 0
    assert rotated_iou(boxes[:0], boxes).shape == (0, 5)


@settings(max_examples=16)
@given(
    seed=st.integers(0, 10**6),
    kind=KINDS,
    method=st.sampled_from(["gaussian", "linear", "hard"]),
    gate=st.sampled_from([1e-4, 0.13, 0.47]),
)
def test_soft_nms_follows_the_equations(device, seed, kind, method, gate):
    boxes = scatter(20, seed, kind)
    iou = shapely_iou(boxes, boxes)
    scores = np.random.default_rng(seed).uniform(0.1, 1, len(boxes))
    labels = np.arange(len(boxes)) % 2
    decay = {"gaussian": np.exp(-(iou**2) / 0.5), "linear": 1 - iou, "hard": 0 * iou}[method]
    decay[(iou < gate) | (labels[:, None] != labels)] = 1
    waiting, wanted = scores.copy(), {}
    while waiting.max() >= 0.05:
        best = int(waiting.argmax())
        wanted[best] = waiting[best]
        waiting *= decay[best]
        waiting[best] = 0
    inputs = (torch.as_tensor(values).to(device) for values in (boxes, scores, labels))
    kept, new_scores = rotated_soft_nms(*inputs, method=method, iou_threshold=gate, score_threshold=0.05)
    assert dict(zip(kept.tolist(), new_scores.tolist(), strict=True)) == pytest.approx(wanted, abs=1e-5)


def test_a_scene_with_far_outliers_matches_the_reference():
    boxes = scatter(700, 0, extent=300).float()
    boxes[:3] = torch.tensor([[0, 0, 1e30, 1e30, 10], [1e9, 1e9, 1e9, 1e9, 0], [0, 0, 1e-30, 1e-30, 45]])
    scores = torch.rand(700, generator=torch.Generator().manual_seed(0))
    wanted = reference.soft_nms_scores(boxes, scores, torch.zeros(700), "gaussian", 0.1, 0.5, 0.25, 700)
    kept, new_scores = rotated_soft_nms(boxes, scores, iou_threshold=0.1, score_threshold=0.25)
    assert_close(torch.full_like(scores, -math.inf).index_put((kept,), new_scores), wanted.float())


def test_a_diagonal_row_survives_where_its_upright_bounds_do_not():
    centers = torch.arange(6.0)[:, None].expand(6, 2) * 18 / 2**0.5
    ships = torch.cat([centers, torch.tensor([89.0, 18, 45]).expand(6, 3)], dim=1)
    bounds = torch.cat([centers - 38, centers + 38], dim=1)
    assert len(rotated_soft_nms(ships, torch.ones(6), method="hard")[0]) == 6
    assert len(soft_nms(bounds, torch.ones(6), method="hard")[0]) == 3


def test_the_operators_are_registered_soundly():
    boxes = scatter(9, 0).float()
    torch.library.opcheck(torch.ops.rsd2.rotated_iou, (boxes[:4], boxes, False))
    assert_close(rotated_iou(boxes.half(), boxes.T.contiguous().T), rotated_iou(boxes.half().float(), boxes))


@pytest.mark.parametrize(
    ("call", "shown"),
    [
        (lambda: rotated_iou(torch.ones(2, 4), torch.ones(2, 5)), r"\(2, 4\)"),
        (lambda: rotated_iou(torch.ones(2, 5), torch.ones(3, 5), paired=True), r"\(3, 5\)"),
        (lambda: rotated_iou(torch.ones(2, 5), torch.full((1, 5), math.nan)), r"second\[0\] is \[nan"),
        (lambda: rotated_soft_nms(torch.ones(2, 4), torch.ones(2)), r"must be \(N, 5\)"),
    ],
)
def test_bad_input_is_shown(call, shown):
    with pytest.raises(Rsd2Error, match=shown):
        call()
