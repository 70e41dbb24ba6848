"""Soft non-maximum suppression, with the IoU gate of Zhuang et al. 2019 (equations 10 to 12)."""

import math

import numpy as np
import torch

from rsd2.errors import Rsd2Error, require_choice
from rsd2.ops import native, reference
from rsd2.ops.checks import compute_type, require_finite, require_one_device


def soft_nms(
    boxes: torch.Tensor,
    scores: torch.Tensor,
    labels: torch.Tensor | None = None,
    *,
    method: str = "gaussian",
    iou_threshold: float = 0.45,
    sigma: float = 0.5,
    score_threshold: float = 0.001,
    max_detections: int | None = None,
) -> tuple[torch.Tensor, torch.Tensor]:
    """Pick the best box, lower the scores of those that overlap it, and repeat.

    Args:
        boxes: (N, 4) as x1, y1, x2, y2. A box with no area overlaps nothing.
        scores: (N,).
        labels: (N,) integers. Only boxes of one label affect each other. None: all have one label.
        method: "gaussian" multiplies a score by exp(-IoU² / sigma), "linear" by 1 - IoU, and "hard" drops the box.
        iou_threshold: in [0, 1]; a box is affected only at this IoU or above. 0 gives Bodla's Gaussian soft-NMS.
        score_threshold: boxes below it, at the start or after a decay, are dropped. Only "hard" allows one below 0.
        max_detections: keep at most so many, over all labels.

    Returns:
        The indices of the kept boxes and their new scores, best first; equal scores stay in input order.
        The scores have the input's type, and no gradient.
    """
    return _suppress(4, boxes, scores, labels, method, iou_threshold, sigma, score_threshold, max_detections)


def rotated_soft_nms(
    boxes: torch.Tensor,
    scores: torch.Tensor,
    labels: torch.Tensor | None = None,
    *,
    method: str = "gaussian",
    iou_threshold: float = 0.45,
    sigma: float = 0.5,
    score_threshold: float = 0.001,
    max_detections: int | None = None,
) -> tuple[torch.Tensor, torch.Tensor]:
    """`soft_nms` for boxes (N, 5) as `rotated_iou` takes them. "hard" keeps what Detectron2's `nms_rotated` keeps."""
    return _suppress(5, boxes, scores, labels, method, iou_threshold, sigma, score_threshold, max_detections)


def _suppress(
    columns: int,
    boxes: torch.Tensor,
    scores: torch.Tensor,
    labels: torch.Tensor | None,
    method: str,
    iou_threshold: float,
    sigma: float,
    score_threshold: float,
    max_detections: int | None,
) -> tuple[torch.Tensor, torch.Tensor]:
    dtype = compute_type(boxes=boxes, scores=scores)
    if labels is None:
        labels = torch.zeros_like(scores, dtype=torch.int64)
    if max_detections is not None and max_detections < 0:
        raise Rsd2Error(f"max_detections must be None or at least 0, but is {max_detections}")
    settings = method, iou_threshold, sigma, score_threshold, -1 if max_detections is None else max_detections
    _check(columns, boxes, scores, labels, *settings[:-1])
    return torch.ops.rsd2.soft_nms(boxes.detach().to(dtype), scores.detach(), labels, *settings, columns == 5)


def _check(
    columns: int,
    boxes: torch.Tensor,
    scores: torch.Tensor,
    labels: torch.Tensor,
    method: str,
    iou_threshold: float,
    sigma: float,
    score_threshold: float,
) -> None:
    require_one_device(boxes=boxes, scores=scores, labels=labels)
    if boxes.ndim != 2 or boxes.shape[1] != columns or not scores.shape == labels.shape == boxes.shape[:1]:
        shapes = ", ".join(str(tuple(tensor.shape)) for tensor in (boxes, scores, labels))
        raise Rsd2Error(f"boxes, scores and labels must be (N, {columns}), (N,) and (N,), but are {shapes}")
    if labels.is_floating_point() or labels.is_complex():
        raise TypeError(f"labels must be integers, but are {labels.dtype}")
    require_choice("method", method, native.METHODS)
    if not 0 <= iou_threshold <= 1:
        raise Rsd2Error(f"iou_threshold must be within 0 and 1, but is {iou_threshold}")
    if not sigma > 0:
        raise Rsd2Error(f"sigma must be above 0, but is {sigma}")
    if not score_threshold >= (-math.inf if method == "hard" else 0):  # a decay would raise a negative score
        raise Rsd2Error(f"score_threshold cannot be {score_threshold} with the {method} method")


@torch.library.custom_op("rsd2::soft_nms", mutates_args=())
def _soft_nms(
    boxes: torch.Tensor,
    scores: torch.Tensor,
    labels: torch.Tensor,
    method: str,
    iou_threshold: float,
    sigma: float,
    score_threshold: float,
    max_detections: int,
    rotated: bool = False,
) -> tuple[torch.Tensor, torch.Tensor]:
    _check(5 if rotated else 4, boxes, scores, labels, method, iou_threshold, sigma, score_threshold)
    if not len(boxes):
        return labels.new_empty(0, dtype=torch.int64), scores.new_empty(0)
    require_finite(boxes=boxes, scores=scores)
    most = len(boxes) if max_detections < 0 else min(max_detections, len(boxes))
    # Rounded as the scores are, so that a float32 score of 0.01 meets a threshold of 0.01.
    floor = torch.tensor(score_threshold, dtype=scores.dtype).item()
    ours = native.beside_kernels(boxes, scores, labels)
    if native.use_kernels(ours[0].device.type):
        options = native.nms_options(method, iou_threshold, sigma, floor, most)
        final = _kernel_scores(ours[0].to(compute_type(boxes=boxes)), ours[1], ours[2].long(), options)
    else:
        final = reference.soft_nms_scores(boxes, scores, labels, method, iou_threshold, sigma, floor, most)
    final = final.to(scores)
    kept = _best_first(final)[: min(most, int((final > -math.inf).sum()))].clone()
    return kept, final[kept]


def _kernel_scores(boxes: torch.Tensor, scores: torch.Tensor, labels: torch.Tensor, options: bytes) -> torch.Tensor:
    if (order := _kernel_order(labels)) is not None:
        boxes = boxes[order]
        scores = scores[order]
        labels = labels[order]
    boxes = boxes.contiguous()
    labels = labels.contiguous()
    final = scores.contiguous().to(torch.float64, copy=True)
    rotated = boxes.shape[1] == 5
    native.call("soft_nms", boxes, boxes.data_ptr(), rotated, final.data_ptr(), labels.data_ptr(), len(boxes), options)
    return final if order is None else final[order.argsort()]


def _kernel_order(labels: torch.Tensor) -> torch.Tensor | None:
    """The CUDA kernel takes the boxes in order of label."""
    return None if labels.is_cpu else labels.argsort(stable=True)


def _best_first(scores: torch.Tensor) -> torch.Tensor:
    """A stable descending argsort."""
    if not scores.is_cpu or scores.dtype == torch.float64:
        return scores.argsort(descending=True, stable=True)
    # NumPy's vectorised sort is ten times as quick, but not stable: each key is a score's bits above its index.
    bits = (0 - scores.float().numpy()).view(np.int32)  # unlike negation, this makes one value of 0 and -0
    keys = (bits ^ (bits >> 31 & 0x7FFFFFFF)).astype(np.int64) << 32 | np.arange(len(bits))
    keys.sort()
    return torch.from_numpy(keys & 0xFFFFFFFF)


@_soft_nms.register_fake
def _(
    boxes: torch.Tensor, scores: torch.Tensor, labels: torch.Tensor, *settings: object
) -> tuple[torch.Tensor, torch.Tensor]:
    count = torch.library.get_ctx().new_dynamic_size()
    return labels.new_empty(count, dtype=torch.int64), scores.new_empty(count)
