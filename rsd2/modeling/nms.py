"""The last step of every detector: from scored boxes to final detections."""

from dataclasses import dataclass

import torch
from detectron2.config import CfgNode
from detectron2.structures import Boxes, Instances
from torchvision.ops import box_iou

from rsd2.ops import soft_nms

_LEAST_VOTER = 0.1


@dataclass(frozen=True, kw_only=True)
class Suppression:
    method: str = "gaussian"
    iou_threshold: float = 0.45
    sigma: float = 0.5
    score_threshold: float = 0.01
    max_detections: int | None = None
    vote_iou: float = 0.0

    @classmethod
    def from_config(cls, cfg: CfgNode) -> "Suppression":
        return cls(
            method=cfg.MODEL.NMS.METHOD,
            iou_threshold=cfg.MODEL.ROI_HEADS.NMS_THRESH_TEST,
            sigma=cfg.MODEL.NMS.SIGMA,
            score_threshold=cfg.MODEL.ROI_HEADS.SCORE_THRESH_TEST,
            max_detections=cfg.TEST.DETECTIONS_PER_IMAGE if cfg.TEST.DETECTIONS_PER_IMAGE >= 0 else None,
            vote_iou=cfg.MODEL.NMS.VOTE_IOU,
        )

    def __call__(
        self, boxes: torch.Tensor, scores: torch.Tensor, image_size: tuple[int, int]
    ) -> tuple[Instances, torch.Tensor]:
        """
        Args:
            boxes: (N, 1, 4), or (N, K, 4) with one for each class; x1, y1, x2, y2.
            scores: (N, K), in [0, 1].
            image_size: height, width.

        Returns:
            The detections, best first, and the row of `scores` that each came from.
        """
        rows, classes = torch.nonzero(scores >= self.score_threshold, as_tuple=True)
        candidates = Boxes(boxes.expand(-1, scores.shape[1], -1)[rows, classes])
        finite = candidates.tensor.isfinite().all(dim=1)  # a diverging model is scored, like any other
        candidates, rows, classes = candidates[finite], rows[finite], classes[finite]
        candidates.clip(image_size)
        options, scores = dict(vars(self)), scores[rows, classes].float()
        vote_iou = options.pop("vote_iou")
        kept, new_scores = soft_nms(candidates.tensor, scores, classes, **options)
        found = _vote(candidates.tensor, scores, classes, kept, vote_iou) if vote_iou else candidates.tensor[kept]
        return Instances(image_size, pred_boxes=Boxes(found), scores=new_scores, pred_classes=classes[kept]), rows[kept]


def _vote(
    boxes: torch.Tensor, scores: torch.Tensor, classes: torch.Tensor, kept: torch.Tensor, least_iou: float
) -> torch.Tensor:
    """Each kept box as the mean of its class's candidates that overlap it well (Gidaris and Komodakis 2015)."""
    result = boxes[kept]
    for label in classes[kept].unique():
        voters = (classes == label) & (scores >= _LEAST_VOTER)
        theirs, weights = boxes[voters], scores[voters].square()
        for chunk in voters[kept].nonzero()[:, 0].split(256):
            votes = (box_iou(result[chunk], theirs) >= least_iou) * weights
            total = votes.sum(dim=1, keepdim=True)
            result[chunk] = (votes @ theirs / total).where(total > 0, result[chunk])
    return result
