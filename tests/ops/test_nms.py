import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close
from torchvision.ops import batched_nms

from rsd2 import Rsd2Error
from rsd2.ops import reference, soft_nms


def obvious(boxes, scores, labels, method, iou_threshold, score_threshold, max_detections):
    """Equations 10 to 12, a box at a time."""

    def iou(a, b):
        shared = max(0, min(a[2], b[2]) - max(a[0], b[0])) * max(0, min(a[3], b[3]) - max(a[1], b[1]))
        return shared and shared / ((a[2] - a[0]) * (a[3] - a[1]) + (b[2] - b[0]) * (b[3] - b[1]) - shared)

    waiting = {i: score for i, score in enumerate(scores) if score >= score_threshold}
    kept = {}
    while waiting and len(kept) != max_detections:
        best = max(waiting, key=lambda i: (waiting[i], -i))
        kept[best] = waiting.pop(best)
        for i in list(waiting):
            overlap = iou(boxes[best], boxes[i])
            if labels[i] == labels[best] and overlap > 0 and overlap >= iou_threshold:
                waiting[i] *= 1 - overlap if method == "linear" else math.exp(-overlap * overlap / 0.5)
                if method == "hard" or waiting[i] < score_threshold:
                    del waiting[i]
    return kept


def scatter(count, extent, seed=0, sizes=(10, 40), classes=3, dtype=torch.float32):
    generator = torch.Generator().manual_seed(seed)
    corners = (torch.rand(count, 2, generator=generator, dtype=dtype) - 0.5) * extent
    sides = sizes[0] * (sizes[1] / sizes[0]) ** torch.rand(count, 2, generator=generator, dtype=dtype)
    labels = torch.randint(classes, (count,), generator=generator) * 1000 - 7
    return torch.cat([corners, corners + sides], dim=1), torch.rand(count, generator=generator, dtype=dtype), labels


@given(
    count=st.integers(0, 90),
    extent=st.sampled_from([5, 60, 400]),
    sizes=st.sampled_from([(10, 14), (10, 40), (0.5, 500)]),
    seed=st.integers(0, 10**6),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    tied=st.booleans(),
    settings=st.fixed_dictionaries(
        {
            "method": st.sampled_from(["gaussian", "linear", "hard"]),
            "iou_threshold": st.sampled_from([0, 0.1, 0.45, 0.8, 1]),
            "score_threshold": st.sampled_from([2**-10, 0.25]),
            "max_detections": st.sampled_from([None, None, 0, 7]),
        }
    ),
)
def test_matches_the_equations(device, count, extent, sizes, seed, dtype, tied, settings):
    boxes, scores, labels = scatter(count, extent, seed, sizes, dtype=dtype)
    scores = (scores * 4).round() / 4 if tied else scores
    expected = obvious(boxes.tolist(), scores.tolist(), labels.tolist(), **settings)
    kept, new_scores = soft_nms(boxes.to(device), scores.to(device), labels.to(device), **settings)
    assert dict(zip(kept.tolist(), new_scores.tolist(), strict=True)) == pytest.approx(expected)
    ranks = list(zip((-new_scores).tolist(), kept.tolist(), strict=True))
    assert ranks == sorted(ranks)


@pytest.mark.parametrize("gate", [0, 0.3, 0.45])
@pytest.mark.parametrize(("extent", "sizes", "classes"), [(500, (4, 150), 2), (30, (30, 40), 1)], ids=["scene", "heap"])
def test_many_boxes_with_far_outliers_match_the_reference(gate, extent, sizes, classes):
    boxes, scores, labels = scatter(2500, extent, sizes=sizes, classes=classes)
    boxes[:3] = torch.tensor([[-1e30, -1e30, 1e30, 1e30], [1e9, 1e9, 2e9, 2e9], [1e-30, 1e-30, 2e-30, 2e-30]])
    expected = reference.soft_nms_scores(boxes, scores, labels, "gaussian", gate, 0.5, 2**-10, 2500)
    kept, new_scores = soft_nms(boxes, scores, labels, iou_threshold=gate, score_threshold=2**-10)
    assert_close(torch.full_like(scores, -math.inf).index_put((kept,), new_scores), expected.float())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_hard_nms_is_torchvisions(dtype):
    boxes, scores, labels = scatter(5000, 600, classes=5, dtype=dtype)
    scores = scores.argsort().argsort().to(dtype) / len(scores)  # torchvision leaves the order of ties open
    kept, new_scores = soft_nms(boxes, scores - 0.5, labels, method="hard", score_threshold=-math.inf)
    assert_close(kept, batched_nms(boxes, scores, labels, 0.45))
    assert_close(new_scores, scores[kept] - 0.5)


def test_the_gate_is_inclusive_and_the_maximum_is_chosen_anew(device):
    boxes = torch.tensor([[0, 0, 10, 10], [0, 0, 10, 5], [50, 50, 60, 60.0]], device=device)
    scores = torch.tensor([0.9, 0.8, 0.6], device=device)
    kept, new_scores = soft_nms(boxes, scores, iou_threshold=0.5)
    assert kept.tolist() == [0, 2, 1]
    assert new_scores.tolist() == pytest.approx([0.9, 0.6, 0.8 * math.exp(-0.5)])
    assert_close(soft_nms(boxes, scores, iou_threshold=0.501)[1], scores)


def test_equal_boxes_and_scores_stay_in_order(device):
    boxes = torch.tensor([[0, 0, 9, 9.0]], device=device).expand(5, 4)
    scores = torch.ones(5, device=device)
    assert soft_nms(boxes, scores, score_threshold=0)[0].tolist() == [0, 1, 2, 3, 4]
    assert soft_nms(boxes, scores, method="hard")[0].tolist() == [0]


def test_boxes_with_no_area_overlap_nothing_and_a_score_meets_its_own_threshold(device):
    boxes = torch.tensor([[1, 1, 1, 1], [1, 1, 1, 1], [9, 9, 0, 0], [0, 0, 9, 9.0]], device=device)
    kept, _ = soft_nms(boxes, torch.full((4,), 0.01, device=device), iou_threshold=0, score_threshold=0.01)
    assert kept.tolist() == [0, 1, 2, 3]


def test_strided_and_half_inputs_are_taken_and_left_unchanged(device):
    boxes, scores, labels = (x.to(device) for x in scatter(60, 50, dtype=torch.float64))
    table = torch.cat([boxes, scores[:, None]], dim=1).half()
    original = scores.clone()
    soft_nms(boxes, scores, labels)
    assert_close(scores, original, rtol=0, atol=0)
    with torch.autocast(device):
        kept, new_scores = soft_nms(table[:, :4], table[:, 4], labels.int(), score_threshold=0.125)
    wanted, wanted_scores = soft_nms(table[:, :4].float(), table[:, 4].float(), labels, score_threshold=0.125)
    assert sorted(kept.tolist()) == sorted(wanted.tolist())
    assert_close(new_scores, wanted_scores.half())


@pytest.mark.parametrize("device", ["cpu", "cuda"], indirect=True)
def test_opcheck_and_compiles_as_one_graph(device):
    inputs = tuple(x.to(device) for x in scatter(50, 60))
    torch.library.opcheck(torch.ops.rsd2.soft_nms, (*inputs, "gaussian", 0.45, 0.5, 0.01, -1))
    with torch._dynamo.config.patch(capture_dynamic_output_shape_ops=True):  # the default from torch 2.9
        assert_close(torch.compile(soft_nms, fullgraph=True, backend="aot_eager")(*inputs), soft_nms(*inputs))


@pytest.mark.parametrize(
    ("change", "error", "shown"),
    [
        ({"boxes": torch.ones(2, 5)}, Rsd2Error, r"\(2, 5\)"),
        ({"scores": torch.ones(3)}, Rsd2Error, r"\(3,\)"),
        ({"boxes": torch.ones(2, 4, dtype=torch.int64)}, TypeError, "int64"),
        ({"labels": torch.ones(2)}, TypeError, "float32"),
        ({"labels": torch.ones(2, dtype=torch.int64, device="meta")}, Rsd2Error, "labels on meta"),
        ({"boxes": torch.tensor([[0, 0, 1, 1], [0, math.nan, 1, 1]])}, Rsd2Error, r"boxes\[1\] is \[0.0, nan"),
        ({"scores": torch.tensor([math.inf, 1])}, Rsd2Error, r"scores\[0\] is inf"),
        ({"method": "soft"}, Rsd2Error, "'soft'"),
        ({"iou_threshold": 45}, Rsd2Error, "45"),
        ({"sigma": 0}, Rsd2Error, "sigma.* 0"),
        ({"score_threshold": -1}, Rsd2Error, "-1"),
        ({"max_detections": -2}, Rsd2Error, "-2"),
    ],
)
def test_bad_input_is_shown(change, error, shown):
    with pytest.raises(error, match=shown):
        soft_nms(**{"boxes": torch.ones(2, 4), "scores": torch.ones(2), "labels": torch.arange(2)} | change)
