"""Scores that depend on whether the other test scales see the same object."""

import pytest
import torch
from torch.testing import assert_close
from torchvision.ops import box_iou

from rsd2 import Rsd2Error
from rsd2.modeling.nms import Suppression, Views
from tests.modeling.tiny import tiny_model


@pytest.mark.parametrize("seed", range(3))
def test_a_crowd_is_scored_as_by_comparing_every_pair(seed):
    torch.manual_seed(seed)
    corners = torch.rand(900, 2) * torch.tensor([300, 60])
    boxes = torch.cat([corners, corners + 20], dim=1)
    scores = torch.rand(900, 2)
    views = torch.randint(3, (900,))
    suppress = Suppression(method="hard", score_threshold=0.05)
    plain, rows = suppress(boxes[:, None], scores, (400, 400))
    wanted = {}
    for row, label, score in zip(rows.tolist(), plain.pred_classes.tolist(), plain.scores.tolist(), strict=True):
        others = scores[(box_iou(boxes, boxes[row, None])[:, 0] >= 0.5) & (views != views[row]), label]
        best = max(others[others >= 0.1].tolist(), default=0) if score >= 0.1 else 0
        wanted[row, label] = 0.6 * score + 0.4 * min(best, score)

    found, rows = suppress(boxes[:, None], scores, (400, 400), Views(views, 0.4))
    keys = zip(rows.tolist(), found.pred_classes.tolist(), strict=True)
    assert dict(zip(keys, found.scores.tolist(), strict=True)) == pytest.approx(
        {key: score for key, score in wanted.items() if score >= 0.05}, abs=1e-6
    )
    assert (found.scores.diff() <= 0).all()
    assert_close(found.pred_boxes.tensor, boxes[rows])


class ShortSighted:
    """Stands in for the network. It sees one object at any zoom, and another only at the full one."""

    map = staticmethod(map)
    takes_pixels = False

    def __call__(self, images):
        side = images.shape[-1]
        boxes = torch.tensor([[[0, 0, 0.25, 0.25], [0.5, 0.5, 0.75, 0.75]]]) * side
        scores = torch.tensor([[[0.8], [0.9 * (side == 128)]]])
        return {"boxes": boxes, "scores": scores, "closer": torch.zeros(1, 1, 1, 1)}


@pytest.mark.parametrize(
    ("scales", "agreement", "wanted"),
    [([1.0, 0.5], 0.5, [0.8, 0.45]), ([1.0, 0.5], 0.0, [0.9, 0.8]), ([1.0], 0.5, [0.9, 0.8])],
)
def test_what_one_of_several_scales_alone_has_loses_its_share(scales, agreement, wanted):
    opts = ["INPUT.PYRAMID.LEVELS", 1, "MODEL.FUSION.TEST_SCALES", scales, "MODEL.AGREEMENT", agreement]
    model = tiny_model("CoarseToFine/cpu.yaml", *opts, "MODEL.ROI_HEADS.SCORE_THRESH_TEST", 0.3).eval()
    model.runtime = ShortSighted()
    (result,) = model([{"image": torch.zeros(3, 128, 128)}])
    assert result["instances"].scores.tolist() == pytest.approx(wanted)


def test_it_is_a_share():
    with pytest.raises(Rsd2Error, match="AGREEMENT must be within 0 and 1"):
        tiny_model("CoarseToFine/cpu.yaml", "MODEL.AGREEMENT", 2.0)


@pytest.mark.parametrize(("core", "count"), [(1.0, 3), (0.5, 6)])
def test_cores_keep_a_slanting_row_apart_and_still_drop_a_looser_box_of_one_object(core, count):
    row = torch.tensor([0.0, 0, 76, 76]) + 20 + 13 * torch.arange(6)[:, None]
    boxes = torch.cat([row, row + torch.tensor([-7, -7, 7, 7])])
    suppress = Suppression(iou_threshold=0.3, sigma=0.25, score_threshold=0.4, core=core)
    instances, rows = suppress(boxes[:, None], torch.tensor([0.8] * 6 + [0.7] * 6)[:, None], (300, 300))
    assert len(instances) == count and (rows < 6).all()
    assert torch.equal(instances.pred_boxes.tensor, boxes[rows])
