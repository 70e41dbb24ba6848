"""From a generator's training crops to its detector's.

A generator works on the images' own pixels, and a detector at INPUT.SCALE. So crops come in several sizes, and each
has a "detector_side". One that has that side already, and no "hr_image", passes the generator by.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from detectron2.structures import Instances
from torch import nn
from torch.nn import functional as F

from rsd2.modeling.dense import rescale

Crop = dict[str, Any]


def group_by_size(crops: Sequence[Crop]) -> list[list[int]]:
    """The numbers of the crops that a generator enlarges, in groups of one size and level."""
    groups = defaultdict(list)
    for number, crop in enumerate(crops):
        if "hr_image" in crop or "detector_side" not in crop:
            groups[crop["image"].shape, crop.get("level")].append(number)
    return list(groups.values())


def at_detector_size(crops: Sequence[Crop], images: Sequence[torch.Tensor]) -> torch.Tensor:
    """One batch (B, C, H, W), of an image (C, h, w) for each crop."""
    resized = []
    for crop, image in zip(crops, images, strict=True):
        zoom = crop.get("detector_side", image.shape[2]) / image.shape[2]
        resized.append(image.float() if zoom == 1 else rescale(image.float(), zoom))
    return torch.stack(resized)


def with_image(crop: Crop, image: torch.Tensor) -> Crop:
    """A crop with its labels in the frame of a larger `image`."""
    factor = image.shape[2] / crop["image"].shape[2]

    def enlarged(boxes: Any) -> Any:
        boxes = boxes.clone()
        boxes.scale(factor, factor)
        return boxes

    objects = crop["instances"]
    objects = Instances(tuple(image.shape[1:]), gt_boxes=enlarged(objects.gt_boxes), gt_classes=objects.gt_classes)
    result: Crop = {"image": image, "instances": objects}
    result.update((key, enlarged(crop[key])) for key in ("ignore_boxes", "visible_boxes") if key in crop)
    result.update(
        (key, crop[key]) for key in ("level", "visible_sides", "sem_seg", "unlabelled_classes") if key in crop
    )
    return result


@contextmanager
def gradient_past_batching(detector: Any, images: torch.Tensor) -> Iterator[torch.Tensor]:
    """The `images` (B, C, H, W) to give a detector, so that its losses reach back to them under any Detectron2.

    Release 0.6 cannot batch images that need a gradient. So they go in without one, and the backbone's input gets a
    term added that is zero, but has the gradient of the normalised images.
    """
    if not (images.requires_grad and hasattr(detector, "backbone") and hasattr(detector, "pixel_std")):
        yield images
        return
    zero = (images - images.detach()) / detector.pixel_std

    def reconnect(_: nn.Module, arguments: tuple[torch.Tensor]) -> torch.Tensor:
        (batch,) = arguments
        return batch + F.pad(zero, (0, batch.shape[3] - zero.shape[3], 0, batch.shape[2] - zero.shape[2]))

    with detector.backbone.register_forward_pre_hook(reconnect):
        yield images.detach()
