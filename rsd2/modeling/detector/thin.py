"""Box long, thin objects, such as pipes, in two steps.

A box of 300 by 5 px loses half its IoU to a turn of one degree, which no network can judge. So the network learns a
stouter box around the object, and the object is then traced in that box's pixels.
"""

from typing import Any

import torch
from detectron2.structures import Instances, RotatedBoxes
from torch.nn import functional as F

_ROUGHLY = 0.7  # of the limit on the aspect, from which a prediction may be such a stouter box
_TILTS = torch.linspace(-7, 7, 71)  # degrees
_ALONG = torch.linspace(-0.4, 0.4, 24)  # of the length. The ends are less sure
_ACROSS = torch.linspace(-0.9, 0.9, 128)  # of the stout width
_WIDTHS = (2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14, 16, 18, 21, 24, 28, 32, 37, 43, 50, 58, 67, 77)  # in steps across
_DOUBT = 0.3  # of the stout width: about how far aside the network may place an object
_FLANK = 4  # steps across


def with_stout_boxes(item: dict[str, Any], most_aspect: float) -> dict[str, Any]:
    """Return a training sample in which no oriented box is more than `most_aspect` times as long as wide."""
    objects = item["instances"]
    boxes = objects.gt_boxes.tensor.clone()
    boxes[:, 2:4] = boxes[:, 2:4].maximum(boxes[:, [3, 2]] / most_aspect)
    return item | {
        "instances": Instances(objects.image_size, **objects.get_fields() | {"gt_boxes": RotatedBoxes(boxes)})
    }


def traced(image: torch.Tensor, shapes: torch.Tensor, most_aspect: float) -> torch.Tensor:
    """Return the oriented boxes (N, 5) of an image (C, H, W), with each stouter one narrowed to its object."""
    shapes = shapes.clone()
    for row in (shapes[:, 2] >= _ROUGHLY * most_aspect * shapes[:, 3]).nonzero()[:, 0]:
        shapes[row] = _trace(image, shapes[row].cpu())
    return shapes


def _trace(image: torch.Tensor, shape: torch.Tensor) -> torch.Tensor:
    """Find the straight band within a box (5,) whose colour differs most from that of both its flanks."""
    center, (length, width, degrees) = shape[:2], shape[2:]
    radians = (degrees + _TILTS).deg2rad()
    along = torch.stack([radians.cos(), -radians.sin()], dim=1)
    across = torch.stack([radians.sin(), radians.cos()], dim=1)
    offsets = (
        along[:, None, None] * (length * _ALONG)[:, None, None] + across[:, None, None] * (width * _ACROSS)[:, None]
    )
    profiles = _sample(image, center + offsets).mean(dim=2)  # (C, tilts, across)
    flanks = F.avg_pool1d(profiles, _FLANK, 1)

    def best_band(steps: int) -> tuple[float, int, float, int]:
        inside = F.avg_pool1d(profiles, steps, 1)[..., _FLANK:-_FLANK]
        sides = flanks[..., : -steps - _FLANK], flanks[..., steps + _FLANK :]
        contrast = torch.minimum(*((inside - side).norm(dim=0) for side in sides))
        merit = contrast - (sides[0] - sides[1]).norm(dim=0) / 2  # the ground between two things has unlike flanks
        middles = F.avg_pool1d(_ACROSS[None], steps, 1)[0, _FLANK:-_FLANK]
        merit = merit.clamp(min=0) * torch.exp(-((middles / _DOUBT) ** 2) / 2)
        tilt, start = divmod(int(merit.argmax()), merit.shape[1])
        return float(merit.max()), tilt, _FLANK + start + (steps - 1) / 2, steps

    merit, tilt, middle, steps = max(map(best_band, _WIDTHS))
    if not merit:
        return shape
    step = width * (_ACROSS[1] - _ACROSS[0])
    x, y = center + across[tilt] * (width * _ACROSS[0] + step * middle)
    return torch.stack([x, y, length, step * steps, (degrees + _TILTS[tilt] + 90) % 180 - 90])


def _sample(image: torch.Tensor, points: torch.Tensor) -> torch.Tensor:
    """Return the values (C, ...) at the x, y (..., 2). Only the pixels around them become floats."""
    flat = points.flatten(0, -2)
    last = torch.tensor(image.shape[:0:-1]) - 1
    low, high = (corner.long().clamp(min=0).minimum(last) for corner in (flat.amin(dim=0) - 1, flat.amax(dim=0) + 1))
    pixels = image[None, :, low[1] : high[1] + 1, low[0] : high[0] + 1].float().cpu()
    grid = (flat - low) / (high - low + 1) * 2 - 1
    values = F.grid_sample(pixels, grid[None, None], padding_mode="border", align_corners=False)
    return values.reshape(len(image), *points.shape[:-1])
