"""Compute the default detector's losses. The fusion detector can train on the same quality losses."""

from dataclasses import dataclass
from typing import Any

import torch
from torch.nn import functional as F

from rsd2.modeling.contract import Tensors
from rsd2.modeling.detector.heads.upright import UprightHead
from rsd2.modeling.detector.network import Outputs
from rsd2.modeling.detector.targets import (
    Targets,
    assign_targets,
    discount_unlabelled,
    labelled_cells,
    labelled_share,
    small_object_cells,
)
from rsd2.modeling.fusion_head import Predictions
from rsd2.structures.pyramid import Pyramid

_QUALITY_WEIGHT = 2  # of the box and objectness losses, against the class's
_OBJECTNESS_WEIGHT = 2.0  # on top of that, in the default detector
_CELL_COUNT_POWER = -0.75
_CLOSER_WEIGHT = 0.2
_FEWEST_CLOSER_CELLS = 20  # as a divisor, so that a batch with few objects takes no huge step


@dataclass(frozen=True)
class Loss:
    """The losses of boxes, objectness and classes, and that of the map which says where to look closer."""

    head: UprightHead
    pyramid: Pyramid
    unlabelled_weight: float = 0.0  # MODEL.FUSION.UNLABELLED_WEIGHT
    box_weight: float = 1.0  # MODEL.BOX_WEIGHT

    def __call__(self, outputs: Outputs, inputs: list[dict[str, Any]]) -> Tensors:
        predictions = outputs.predictions
        boxes = predictions.boxes
        targets = assign_targets(predictions.grid, boxes, inputs, self.head, _CELL_COUNT_POWER)
        targets = discount_unlabelled(targets, boxes, predictions.classes, inputs, self.unlabelled_weight)
        losses = quality_losses(predictions, boxes, targets, self.head)
        losses["loss_loc"] = self.box_weight * losses["loss_loc"]
        losses["loss_conf"] = _OBJECTNESS_WEIGHT * losses["loss_conf"]
        return losses | {"loss_closer": self._closer_loss(outputs, inputs)}

    def _closer_loss(self, outputs: Outputs, inputs: list[dict[str, Any]]) -> torch.Tensor:
        """Use plain cross-entropy, so that the map holds true probabilities. Only crops of level 1 train it."""
        crops = [number for number, item in enumerate(inputs) if item.get("level") == 1]
        logits = outputs.closer[crops, 0]
        targets = torch.zeros_like(logits)
        for target, crop in zip(targets, crops, strict=True):
            target.copy_(small_object_cells(target, inputs[crop], self.pyramid, outputs.stride))
        shares = labelled_share(outputs.in_cells(outputs.predictions.classes), inputs).mean(dim=3)
        shares *= labelled_cells(shares, inputs, outputs.stride)
        entropy = F.binary_cross_entropy_with_logits(logits, targets, shares[crops].maximum(targets), reduction="sum")
        return _CLOSER_WEIGHT * entropy / targets.sum().clamp(min=_FEWEST_CLOSER_CELLS)


def quality_losses(predictions: Predictions, boxes: torch.Tensor, targets: Targets, head: UprightHead) -> Tensors:
    """Return means over the positives. Objectness learns its box's IoU (quality focal loss, Li et al. 2020)."""
    classification = class_loss(predictions, targets)
    errors, ious = head.compare(boxes[targets.positive], predictions.extras[targets.positive], targets.boxes)
    location = (targets.weights * errors).sum()
    quality = torch.zeros_like(predictions.objectness)
    quality[targets.positive] = ious
    entropy = F.binary_cross_entropy_with_logits(predictions.objectness, quality, reduction="none")
    focal = entropy * (predictions.objectness.sigmoid() - quality).square()
    confidence = (targets.weights * focal[targets.positive]).sum() + (targets.negative * focal).sum()
    count = max(len(targets.boxes), len(targets.positive))  # the floor keeps an empty batch from a huge step
    return {
        "loss_loc": _QUALITY_WEIGHT * location / count,
        "loss_conf": _QUALITY_WEIGHT * confidence / count,
        "loss_cls": classification / count,
    }


def class_loss(predictions: Predictions, targets: Targets) -> torch.Tensor:
    """Sum the positives' weighted cross-entropy over the batch."""
    entropy = F.cross_entropy(predictions.classes[targets.positive], targets.classes, reduction="none")
    return (targets.weights * entropy).sum()
