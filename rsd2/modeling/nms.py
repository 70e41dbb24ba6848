"""The last step of every detector: from scored boxes to final detections."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from detectron2.config import CfgNode
from detectron2.structures import Instances

from rsd2.modeling.contract import contract_of
from rsd2.modeling.detector.heads import SHAPE_HEADS, UprightHead

LEAST_VOTER = 0.1
_SAME_OBJECT_IOU = 0.5


class Views(NamedTuple):
    """Candidates that come of several looks at an image. A false positive often shows in only one of them."""

    names: torch.Tensor  # (N,) numbers that tell which view each candidate is of
    agreement: float  # the share of its score that a detection loses if no other view has it


@dataclass(frozen=True, kw_only=True)
class Suppression:
    """Soft or hard NMS within each class, then box voting. `rsd2.ops.soft_nms` explains the settings."""

    method: str = "gaussian"
    iou_threshold: float = 0.45
    sigma: float = 0.5
    score_threshold: float = 0.01
    max_detections: int | None = None
    vote_iou: float = 0.0  # MODEL.NMS.VOTE_IOU
    core: float = 1.0  # MODEL.NMS.CORE
    head: UprightHead = SHAPE_HEADS["upright"]

    @classmethod
    def from_config(cls, cfg: CfgNode) -> "Suppression":
        """Build it from MODEL.NMS, the test thresholds of MODEL.ROI_HEADS, and the geometry that the model declares."""
        return cls(
            method=cfg.MODEL.NMS.METHOD,
            iou_threshold=cfg.MODEL.ROI_HEADS.NMS_THRESH_TEST,
            sigma=cfg.MODEL.NMS.SIGMA,
            score_threshold=cfg.MODEL.ROI_HEADS.SCORE_THRESH_TEST,
            max_detections=cfg.TEST.DETECTIONS_PER_IMAGE if cfg.TEST.DETECTIONS_PER_IMAGE >= 0 else None,
            vote_iou=cfg.MODEL.NMS.VOTE_IOU,
            core=cfg.MODEL.NMS.CORE,
            head=SHAPE_HEADS[contract_of(cfg).geometry.name],
        )

    @property
    def settings(self) -> dict[str, Any]:
        """All but the head, as plain values."""
        return {name: value for name, value in vars(self).items() if name != "head"}

    def __call__(
        self, shapes: torch.Tensor, scores: torch.Tensor, image_size: tuple[int, int], views: Views | None = None
    ) -> tuple[Instances, torch.Tensor]:
        """
        Args:
            shapes: (N, 1, columns), or (N, K, columns) with one for each class, in the head's columns.
            scores: (N, K), in [0, 1].
            image_size: height, width.
            views: with these, a detection's score also depends on how sure of it the other views are.

        Returns:
            The detections, best first, and the row of `scores` that each came from.
        """
        rows, classes = torch.nonzero(scores >= self.score_threshold, as_tuple=True)
        shapes = shapes.expand(-1, scores.shape[1], -1)[rows, classes]
        finite = shapes.isfinite().all(dim=1)  # a diverging model is scored, like any other
        rows = rows[finite]
        classes = classes[finite]
        scores = scores[rows, classes].float()
        shapes = self.head.clip(shapes[finite].float(), image_size)

        settings = {name: value for name, value in self.settings.items() if name not in ("vote_iou", "core")}
        cores = shapes if self.core == 1 else self.head.shrink(shapes, self.core)
        kept, new_scores = self.head.soft_nms(cores, scores, classes, **settings)
        if views:
            support = self._support(shapes, scores, classes, kept, views.names[rows])
            new_scores, order = (new_scores * (1 - views.agreement * (1 - support))).sort(descending=True, stable=True)
            is_sure = new_scores >= self.score_threshold
            kept = kept[order[is_sure]]
            new_scores = new_scores[is_sure]
        survivors = self._vote(shapes, scores, classes, kept) if self.vote_iou else shapes[kept]
        detections = self.head.instances(survivors, image_size)
        detections.scores = new_scores
        detections.pred_classes = classes[kept]
        return detections, rows[kept]

    def _support(
        self, shapes: torch.Tensor, scores: torch.Tensor, classes: torch.Tensor, kept: torch.Tensor, views: torch.Tensor
    ) -> torch.Tensor:
        """Return, for each kept candidate, the best score that another view gives its object, as a share of its own."""
        best = scores.new_zeros(len(kept))
        for places, voters, ious in _overlapping_voters(self.head, shapes, scores, classes, kept):
            confirms = (ious >= _SAME_OBJECT_IOU) & (views[voters] != views[kept[places], None])
            best[places] = (confirms * scores[voters]).amax(dim=1)
        return (best / scores[kept].clamp(min=LEAST_VOTER)).clamp(max=1)

    def _vote(
        self, shapes: torch.Tensor, scores: torch.Tensor, classes: torch.Tensor, kept: torch.Tensor
    ) -> torch.Tensor:
        """Return each kept shape as the mean of its class's candidates that overlap it well (Gidaris and Komodakis
        2015).
        """
        result = shapes[kept]
        for places, voters, ious in _overlapping_voters(self.head, shapes, scores, classes, kept):
            votes = (ious >= self.vote_iou) * scores[voters].square()
            total = votes.sum(dim=1, keepdim=True)
            means = self.head.average(result[places], shapes[voters], votes / total.clamp(min=1e-12))
            result[places] = means.where(total > 0, result[places])
        return result


def _overlapping_voters(
    head: UprightHead, shapes: torch.Tensor, scores: torch.Tensor, classes: torch.Tensor, kept: torch.Tensor
) -> Iterator[tuple[torch.Tensor, torch.Tensor, torch.Tensor]]:
    """Some places in `kept` (S,), the voters (V,) of their class near them, and the IoUs (S, V), until all are met.

    `kept` and the voters are rows of the N candidates. One that scores under `LEAST_VOTER` is on neither side.
    """
    left, _, right, _ = head.bounds(shapes).T
    for label in classes[kept].unique():
        is_voter = (classes == label) & (scores >= LEAST_VOTER)
        voters = is_voter.nonzero()[:, 0]
        their_left = left[voters]
        their_right = right[voters]
        places = is_voter[kept].nonzero()[:, 0]
        # A strip of shapes at a time meets only the voters in that strip, so a crowded tile stays quick.
        for strip in places[left[kept[places]].argsort()].split(64) if len(places) else ():
            ours = kept[strip]
            near = voters[(their_right >= left[ours].min()) & (their_left <= right[ours].max())]
            yield strip, near, head.iou(shapes[ours], shapes[near])
