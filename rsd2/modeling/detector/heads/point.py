"""Points, as the centres of boxes."""

import torch
from detectron2.structures import Instances

from rsd2.modeling.detector.heads.upright import UprightHead, within_image


class PointHead(UprightHead):
    """The network learns each point's body as a box, and a detection's "pred_points" is the centre of that box."""

    def clip(self, shapes: torch.Tensor, image_size: tuple[int, int]) -> torch.Tensor:
        """Cutting a box would move its centre. So it is only shifted, if its centre lies outside."""
        centers = _centers(shapes)
        return shapes + (within_image(centers, image_size) - centers).repeat(1, 2)

    def instances(self, shapes: torch.Tensor, image_size: tuple[int, int]) -> Instances:
        instances = super().instances(shapes, image_size)
        instances.pred_points = within_image(_centers(shapes), image_size)
        return instances

    def resize(self, instances: Instances, height: int, width: int) -> Instances:
        zoom = width / instances.image_size[1], height / instances.image_size[0]
        resized = self.instances(self.move(instances.pred_boxes.tensor, zoom), (height, width))
        return Instances((height, width), **instances.get_fields() | resized.get_fields())


def _centers(boxes: torch.Tensor) -> torch.Tensor:
    return (boxes[:, :2] + boxes[:, 2:]) / 2
