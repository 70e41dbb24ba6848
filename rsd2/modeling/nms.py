"""The last step of every detector: from scored boxes to final detections."""

from dataclasses import dataclass

import torch
from detectron2.config import CfgNode
from detectron2.structures import Boxes, Instances

from rsd2.ops import soft_nms


@dataclass(frozen=True, kw_only=True)
class Suppression:
    method: str = "gaussian"
    iou_threshold: float = 0.45
    sigma: float = 0.5
    score_threshold: float = 0.01
    max_detections: int | None = None

    @classmethod
    def from_config(cls, cfg: CfgNode) -> "Suppression":
        return cls(
            method=cfg.MODEL.NMS.METHOD,
            iou_threshold=cfg.MODEL.ROI_HEADS.NMS_THRESH_TEST,
            sigma=cfg.MODEL.NMS.SIGMA,
            score_threshold=cfg.MODEL.ROI_HEADS.SCORE_THRESH_TEST,
            max_detections=cfg.TEST.DETECTIONS_PER_IMAGE if cfg.TEST.DETECTIONS_PER_IMAGE >= 0 else None,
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
        kept, new_scores = soft_nms(candidates.tensor, scores[rows, classes].float(), classes, **vars(self))
        return Instances(image_size, pred_boxes=candidates[kept], scores=new_scores, pred_classes=classes[kept]), rows[
            kept
        ]
