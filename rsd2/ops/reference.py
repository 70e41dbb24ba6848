"""Each operator in plain PyTorch: the definition, and what runs on a device with no kernels."""

import math

import torch
from torch.nn import functional as F


def laplacian(x: torch.Tensor) -> torch.Tensor:
    """`rsd2.ops.laplacian`, as a grouped convolution."""
    channels = int(x.shape[1])  # a constant, even when traced for export
    kernel = torch.tensor([[[[1, 1, 1], [1, -8, 1], [1, 1, 1]]]] * channels, dtype=x.dtype, device=x.device) / 16
    with torch.autocast(x.device.type, enabled=False):
        return F.conv2d(F.pad(x, (1, 1, 1, 1), mode="reflect"), kernel, groups=channels)


def consistency_loss(sr: torch.Tensor, hr: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """`rsd2.ops.consistency_loss`: the image term and the edge term."""
    difference = sr - hr  # the Laplacian is linear
    return _charbonnier(difference), _charbonnier(laplacian(difference))


def _charbonnier(difference: torch.Tensor) -> torch.Tensor:
    return (difference.square() + 1e-6).sqrt().mean()


def soft_nms_scores(
    boxes: torch.Tensor,
    scores: torch.Tensor,
    labels: torch.Tensor,
    method: str,
    iou_threshold: float,
    sigma: float,
    score_threshold: float,
    max_detections: int,
) -> torch.Tensor:
    """Each box's final score in float64, or -inf where it is dropped."""
    boxes = boxes.cpu().double()
    scores = scores.cpu().double()
    labels = labels.cpu()
    areas = (boxes[:, 2:] - boxes[:, :2]).prod(dim=1)
    waiting = scores.where(scores >= score_threshold, -math.inf)
    final = torch.full_like(scores, -math.inf)
    for _ in range(max_detections):
        best = waiting.argmax()  # the first of equals
        if waiting[best] == -math.inf:
            break
        final[best] = waiting[best]
        waiting[best] = -math.inf
        sides = torch.minimum(boxes[best, 2:], boxes[:, 2:]) - torch.maximum(boxes[best, :2], boxes[:, :2])
        shared = sides.clamp(min=0).prod(dim=1)
        iou = shared / (areas[best] + areas - shared)
        suppressed = (labels == labels[best]) & (shared > 0) & (iou >= iou_threshold)
        decayed = waiting * (1 - iou if method == "linear" else torch.exp(-iou * iou / sigma))
        survives = (decayed >= score_threshold) & (method != "hard")
        waiting = torch.where(suppressed, decayed.where(survives, -math.inf), waiting)
    return final
