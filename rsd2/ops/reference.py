"""Each operator in plain PyTorch: the definition, and what runs on a device with no kernels."""

import math

import torch
from torch.nn import functional as F

_ROUNDING = 1e-9  # an IoU this near to 0 or 1 is just that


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


def rotated_iou(first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
    """`rsd2.ops.rotated_iou` in float64, for boxes (..., 5) that broadcast.

    The second's outline, pressed into the first, encloses just what they share. So that area is the integral of y dx
    along it, in the first's own frame.
    """
    first, second = torch.broadcast_tensors(first.double(), second.double())
    half_width, half_height = (first[..., 2:4] / 2).split(1, dim=-1)
    signs = first.new_tensor([-1, 1, 1, -1])
    corners = torch.complex(signs * second[..., 2:3], signs.roll(1) * second[..., 3:4]) / 2
    corners = corners * torch.exp(-1j * second[..., 4:].deg2rad()) + torch.complex(
        *(second - first)[..., :2].split(1, -1)
    )
    corners = corners * torch.exp(1j * first[..., 4:].deg2rad())

    def share_of_way(value: torch.Tensor, start: torch.Tensor, end: torch.Tensor) -> torch.Tensor:
        return ((value - start) / (end - start)).nan_to_num().clamp(0, 1)

    ends = corners, corners.roll(-1, dims=-1)  # of each edge
    xs = [end.real.clamp(-half_width, half_width) for end in ends]
    ys = [ends[0].imag.lerp(ends[1].imag, share_of_way(x, ends[0].real, ends[1].real)) for x in xs]
    pressed = [y.clamp(-half_height, half_height) for y in ys]
    # A pressed edge runs level, then slopes, then runs level again.
    slope_middle = (share_of_way(pressed[0], *ys) + share_of_way(pressed[1], *ys)) / 2
    shared = ((xs[0] - xs[1]) * pressed[1].lerp(pressed[0], slope_middle)).sum(dim=-1)
    iou = shared / (first[..., 2:4].prod(dim=-1) + second[..., 2:4].prod(dim=-1) - shared)
    have_area = (torch.minimum(first, second)[..., 2:4] > 0).all(dim=-1)
    return iou.where(have_area & (iou > _ROUNDING), 0).masked_fill(have_area & (iou > 1 - _ROUNDING), 1)


def _upright_iou(box: torch.Tensor, boxes: torch.Tensor) -> torch.Tensor:
    shared = (torch.minimum(box[2:], boxes[:, 2:]) - torch.maximum(box[:2], boxes[:, :2])).clamp(min=0).prod(dim=1)
    union = (box[2:] - box[:2]).prod() + (boxes[:, 2:] - boxes[:, :2]).prod(dim=1) - shared
    return (shared / union).where(shared > 0, 0)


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
    """Each box's final score in float64, or -inf where it is dropped. Boxes (N, 5) are rotated ones."""
    boxes = boxes.cpu().double()
    scores = scores.cpu().double()
    labels = labels.cpu()
    iou_of = rotated_iou if boxes.shape[1] == 5 else _upright_iou
    waiting = scores.where(scores >= score_threshold, -math.inf)
    final = torch.full_like(scores, -math.inf)
    for _ in range(max_detections):
        best = waiting.argmax()  # the first of equals
        if waiting[best] == -math.inf:
            break
        final[best] = waiting[best]
        waiting[best] = -math.inf
        iou = iou_of(boxes[best], boxes)
        suppressed = (labels == labels[best]) & (iou > 0) & (iou >= iou_threshold)
        decayed = waiting * (1 - iou if method == "linear" else torch.exp(-iou * iou / sigma))
        survives = (decayed >= score_threshold) & (method != "hard")
        waiting = torch.where(suppressed, decayed.where(survives, -math.inf), waiting)
    return final
