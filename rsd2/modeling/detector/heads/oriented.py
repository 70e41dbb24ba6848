"""Oriented boxes, by way of the ellipses within them.

An angle jumps where it wraps around, so the network predicts none. Its upright box is that around the ellipse, and one
more output is the ellipse's slant. Both are smooth in the angle. But a square's ellipse is a circle, which points
nowhere. So two more outputs are the cosine and sine of four times the angle, which a quarter turn leaves as they are.
"""

import math
from typing import Any

import torch
from detectron2.structures import Instances, RotatedBoxes
from torch.nn import functional as F
from torchvision.ops import box_convert

from rsd2.modeling.anchors import AnchorGrid
from rsd2.modeling.detector.heads.upright import UprightHead, within_image
from rsd2.ops import rotated_iou, rotated_soft_nms

_MOST_SLANT = 0.9995  # a correlation; that of a diagonal box 63 times as long as wide
_LEAST_SIDE = 0.5  # network pixels
_QUARTER_WEIGHT = 0.1  # of the last two outputs in the angle. They decide it up to 1.4 times as long as wide
_QUARTER_LOSS = 0.1
_OVERLAP_LOSS = 1.5  # brings that loss to the size of the upright one


class OrientedHead(UprightHead):
    """A shape is Detectron2's x, y, width, height and degrees counter-clockwise. A prediction's width is its length."""

    extra_outputs = 3

    def decode(self, boxes: torch.Tensor, extras: torch.Tensor) -> torch.Tensor:
        x, y, xx, yy, xy = _predicted_ellipse(boxes, extras)
        # The long axis as the cosine and sine of twice its angle, shortened as far as the ellipse is round.
        cos2 = (xx - yy) / (xx + yy)
        sin2 = -2 * xy / (xx + yy)
        cos4 = cos2**2 - sin2**2 + _QUARTER_WEIGHT * extras[..., 1]
        sin4 = 2 * cos2 * sin2 + _QUARTER_WEIGHT * extras[..., 2]
        radians = torch.atan2(sin4, cos4.where(cos4.abs() > 1e-9, 1e-9)) / 4
        stretch = cos2 * (2 * radians).cos() + sin2 * (2 * radians).sin()
        length, width = (((xx + yy) / 2 * (1 + sign * stretch.abs())).sqrt() for sign in (1, -1))
        degrees = radians * (180 / math.pi)
        degrees = degrees.where(stretch >= 0, (degrees + 90).where(degrees < 0, degrees - 90))
        return torch.stack([x, y, length, width, degrees], dim=-1)

    def assign(self, grid: AnchorGrid, objects: torch.Tensor) -> torch.Tensor:
        unturned = box_convert(objects[:, :4], "cxcywh", "xyxy")
        return grid.assign(unturned, objects[:, 4].deg2rad())

    def compare(
        self, boxes: torch.Tensor, extras: torch.Tensor, objects: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the Hellinger distance of the two ellipses as Gaussians (ProbIoU, Murrugarra-Llerena et al. 2024)."""
        ours = _predicted_ellipse(boxes.double(), extras.double())
        theirs = _ellipse(objects.double())
        right, down = (ours[part] - theirs[part] for part in (0, 1))
        xx, yy, xy = ((ours[part] + theirs[part]) / 2 for part in (2, 3, 4))
        determinants = [a * b - c**2 for a, b, c in ((xx, yy, xy), ours[2:], theirs[2:])]
        # A uniform box has a variance of a twelfth of its side squared.
        apart = 12 / 8 * (yy * right**2 + xx * down**2 - 2 * xy * right * down) / determinants[0]
        unlike = determinants[0].log() / 2 - (determinants[1] * determinants[2]).log() / 4
        distance = (1 - torch.exp(-(apart + unlike).clamp(min=0)) + 1e-5).sqrt().float()

        quarters = 4 * objects[:, 4].deg2rad()
        turn = (extras[:, 1] - quarters.cos()) ** 2 + (extras[:, 2] - quarters.sin()) ** 2
        roundness = (4 * determinants[2] / (theirs[2] + theirs[3]) ** 2).float()  # 1 for a square
        iou = rotated_iou(self.decode(boxes, extras).detach().nan_to_num(), objects, paired=True)
        return _OVERLAP_LOSS * distance + _QUARTER_LOSS * roundness * turn, iou

    def bounds(self, shapes: torch.Tensor) -> torch.Tensor:
        radians = shapes[..., 4:] * (math.pi / 180)
        halves = (shapes[..., 2:4] * radians.cos().abs() + shapes[..., [3, 2]] * radians.sin().abs()) / 2
        return torch.cat([shapes[..., :2] - halves, shapes[..., :2] + halves], dim=-1)

    def move(self, shapes: torch.Tensor, zoom: tuple[float, float], shift: torch.Tensor | None = None) -> torch.Tensor:
        mean = math.sqrt(zoom[0] * zoom[1])
        return shapes * shapes.new_tensor([*zoom, mean, mean, 1]) + (0 if shift is None else F.pad(shift, (0, 3)))

    def shrink(self, shapes: torch.Tensor, factor: float) -> torch.Tensor:
        return shapes * shapes.new_tensor([1, 1, factor, factor, 1])

    def clip(self, shapes: torch.Tensor, image_size: tuple[int, int]) -> torch.Tensor:
        """A box that an edge cuts is no longer a box, so only its centre is kept within."""
        return torch.cat([within_image(shapes[:, :2], image_size), shapes[:, 2:]], dim=1)

    def soft_nms(self, *arguments: torch.Tensor, **settings: Any) -> tuple[torch.Tensor, torch.Tensor]:
        return rotated_soft_nms(*arguments, **settings)

    def iou(self, first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
        return rotated_iou(first, second)

    def average(self, shapes: torch.Tensor, voters: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
        """Each voter is first described by whichever of its sides lies nearer to the shape's bearing."""
        rows, columns = weights.nonzero(as_tuple=True)
        votes = voters[columns]
        quarters = ((votes[:, 4] - shapes[rows, 4]) / 90).round()
        return _longways(
            torch.zeros_like(shapes).index_add(0, rows, _turn(votes, quarters) * weights[rows, columns, None])
        )

    def instances(self, shapes: torch.Tensor, image_size: tuple[int, int]) -> Instances:
        return Instances(image_size, pred_boxes=RotatedBoxes(shapes))

    def resize(self, instances: Instances, height: int, width: int) -> Instances:
        instances.pred_boxes.scale(width / instances.image_size[1], height / instances.image_size[0])
        return Instances((height, width), **instances.get_fields())


def _turn(shapes: torch.Tensor, quarters: torch.Tensor) -> torch.Tensor:
    """Return the same boxes (N, 5), described with angles that are less by so many quarter turns (N,)."""
    sides = shapes[:, 2:4].where(quarters[:, None] % 2 == 0, shapes[:, [3, 2]])
    return torch.cat([shapes[:, :2], sides, shapes[:, 4:] - 90 * quarters[:, None]], dim=1)


def _longways(shapes: torch.Tensor) -> torch.Tensor:
    """Return the same boxes (N, 5), with the long side as the width, and angles from -90 up to 90."""
    shapes = _turn(shapes, (shapes[:, 3] > shapes[:, 2]).to(shapes.dtype))
    return _turn(shapes, 2 * ((shapes[:, 4] + 90) / 180).floor())


def _predicted_ellipse(boxes: torch.Tensor, extras: torch.Tensor) -> tuple[torch.Tensor, ...]:
    """Return the centre's x and y, and the moments xx, yy and xy. An upright box has its squared sides as xx and yy."""
    x1, y1, x2, y2 = boxes.unbind(dim=-1)
    width = (x2 - x1).clamp(min=_LEAST_SIDE)
    height = (y2 - y1).clamp(min=_LEAST_SIDE)
    return (x1 + x2) / 2, (y1 + y2) / 2, width**2, height**2, _MOST_SLANT * extras[..., 0].tanh() * width * height


def _ellipse(shapes: torch.Tensor) -> tuple[torch.Tensor, ...]:
    """Do as `_predicted_ellipse`, for shapes (M, 5)."""
    along, across = shapes[:, 2:4].clamp(min=_LEAST_SIDE).square().unbind(dim=1)
    cos = shapes[:, 4].deg2rad().cos()
    sin = shapes[:, 4].deg2rad().sin()
    moments = along * cos**2 + across * sin**2, along * sin**2 + across * cos**2, (across - along) * cos * sin
    return shapes[:, 0], shapes[:, 1], *moments
