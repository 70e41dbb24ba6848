"""The last step of every detector: from scored boxes to final detections."""

from dataclasses import dataclass
from typing import Any

import torch
from detectron2.config import CfgNode
from detectron2.structures import Instances

from rsd2.modeling.contract import contract_of
from rsd2.modeling.shape_heads import SHAPE_HEADS, UprightHead

LEAST_VOTER = 0.1


@dataclass(frozen=True, kw_only=True)
class Suppression:
    """Soft or hard NMS within each class, then box voting. `rsd2.ops.soft_nms` explains the settings."""

    method: str = "gaussian"
    iou_threshold: float = 0.45
    sigma: float = 0.5
    score_threshold: float = 0.01
    max_detections: int | None = None
    vote_iou: float = 0.0  # MODEL.NMS.VOTE_IOU
    head: UprightHead = SHAPE_HEADS["upright"]

    @classmethod
    def from_config(cls, cfg: CfgNode) -> "Suppression":
        """From MODEL.NMS, the test thresholds of MODEL.ROI_HEADS, and the geometry that the model declares."""
        return cls(
            method=cfg.MODEL.NMS.METHOD,
            iou_threshold=cfg.MODEL.ROI_HEADS.NMS_THRESH_TEST,
            sigma=cfg.MODEL.NMS.SIGMA,
            score_threshold=cfg.MODEL.ROI_HEADS.SCORE_THRESH_TEST,
            max_detections=cfg.TEST.DETECTIONS_PER_IMAGE if cfg.TEST.DETECTIONS_PER_IMAGE >= 0 else None,
            vote_iou=cfg.MODEL.NMS.VOTE_IOU,
            head=SHAPE_HEADS[contract_of(cfg).geometry.name],
        )

    @property
    def settings(self) -> dict[str, Any]:
        """All but the head, as plain values."""
        return {name: value for name, value in vars(self).items() if name != "head"}

    def __call__(
        self, shapes: torch.Tensor, scores: torch.Tensor, image_size: tuple[int, int]
    ) -> tuple[Instances, torch.Tensor]:
        """
        Args:
            shapes: (N, 1, columns), or (N, K, columns) with one for each class, in the head's columns.
            scores: (N, K), in [0, 1].
            image_size: height, width.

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

        settings = {name: value for name, value in self.settings.items() if name != "vote_iou"}
        kept, new_scores = self.head.soft_nms(shapes, scores, classes, **settings)
        survivors = self._vote(shapes, scores, classes, kept) if self.vote_iou else shapes[kept]
        detections = self.head.instances(survivors, image_size)
        detections.scores = new_scores
        detections.pred_classes = classes[kept]
        return detections, rows[kept]

    def _vote(
        self, shapes: torch.Tensor, scores: torch.Tensor, classes: torch.Tensor, kept: torch.Tensor
    ) -> torch.Tensor:
        """Each kept shape as the mean of its class's candidates that overlap it well (Gidaris and Komodakis 2015)."""
        result = shapes[kept]
        bounds = self.head.bounds(shapes)
        own_bounds = bounds[kept]
        for label in classes[kept].unique():
            voters = (classes == label) & (scores >= LEAST_VOTER)
            theirs = shapes[voters]
            left, _, right, _ = bounds[voters].T
            weights = scores[voters].square()
            rows = voters[kept].nonzero()[:, 0]
            # A strip of shapes at a time meets only the voters in that strip, so a crowded tile stays quick.
            for strip in rows[own_bounds[rows, 0].argsort()].split(64) if len(rows) else ():
                ours = result[strip]
                near = (right >= own_bounds[strip, 0].min()) & (left <= own_bounds[strip, 2].max())
                votes = (self.head.iou(ours, theirs[near]) >= self.vote_iou) * weights[near]
                total = votes.sum(dim=1, keepdim=True)
                means = self.head.average(ours, theirs[near], votes / total.clamp(min=1e-12))
                result[strip] = means.where(total > 0, ours)
        return result
