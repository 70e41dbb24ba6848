"""Upright boxes, which the other heads build on."""

from typing import Any

import torch
from detectron2.modeling import detector_postprocess
from detectron2.structures import Boxes, Instances
from detectron2.structures.boxes import matched_pairwise_iou
from torchvision.ops import box_iou, generalized_box_iou_loss

from rsd2.modeling.anchors import AnchorGrid
from rsd2.ops import soft_nms


class UprightHead:
    """A shape is x1, y1, x2, y2. The network always predicts such a box, and `extra_outputs` more for other shapes."""

    extra_outputs = 0

    def decode(self, boxes: torch.Tensor, extras: torch.Tensor) -> torch.Tensor:
        """Decode shapes (..., columns) from the network's boxes (..., 4) and its other outputs (..., extra_outputs)."""
        return boxes

    def assign(self, grid: AnchorGrid, objects: torch.Tensor) -> torch.Tensor:
        """Return, for each anchor, the index of the object (M, columns) that it learns, or -1."""
        return grid.assign(objects)

    def compare(
        self, boxes: torch.Tensor, extras: torch.Tensor, objects: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the loss (M,) of each prediction against its object, and its IoU (M,), which the score learns."""
        return generalized_box_iou_loss(boxes, objects), matched_pairwise_iou(Boxes(boxes.detach()), Boxes(objects))

    def bounds(self, shapes: torch.Tensor) -> torch.Tensor:
        """Return the upright boxes (..., 4) around the shapes."""
        return shapes

    def move(self, shapes: torch.Tensor, zoom: tuple[float, float], shift: torch.Tensor | None = None) -> torch.Tensor:
        """Return the shapes enlarged along x and y, by factors that differ only by rounding.

        Each is then moved by its `shift` (N, 2).
        """
        return shapes * shapes.new_tensor(zoom * 2) + (0 if shift is None else shift.repeat(1, 2))

    def shrink(self, shapes: torch.Tensor, factor: float) -> torch.Tensor:
        """Return the shapes (N, columns) with their sides times `factor`, about their centres."""
        return shapes.lerp(shapes[:, [2, 3, 0, 1]], (1 - factor) / 2)

    def clip(self, shapes: torch.Tensor, image_size: tuple[int, int]) -> torch.Tensor:
        """Return the shapes (N, columns), brought within an image of this height and width."""
        boxes = Boxes(shapes)
        boxes.clip(image_size)
        return boxes.tensor

    def soft_nms(self, *arguments: torch.Tensor, **settings: Any) -> tuple[torch.Tensor, torch.Tensor]:
        """Suppress as `rsd2.ops.soft_nms` does."""
        return soft_nms(*arguments, **settings)

    def iou(self, first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
        """Return the IoU (N, M) of each with each."""
        return box_iou(first, second)

    def average(self, shapes: torch.Tensor, voters: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
        """Return, for each of N `shapes`, the mean of the M `voters` that resemble it, by `weights` (N, M) that sum to
        1.
        """
        return weights @ voters

    def instances(self, shapes: torch.Tensor, image_size: tuple[int, int]) -> Instances:
        """Return the shapes as Detectron2 returns them."""
        return Instances(image_size, pred_boxes=Boxes(shapes))

    def resize(self, instances: Instances, height: int, width: int) -> Instances:
        """Return the detections in a frame of another size."""
        return detector_postprocess(instances, height, width)


def within_image(points: torch.Tensor, image_size: tuple[int, int]) -> torch.Tensor:
    """Return the nearest x and y (N, 2) within an image of this height and width."""
    return points.clamp(min=0).minimum(points.new_tensor(image_size[::-1]))
