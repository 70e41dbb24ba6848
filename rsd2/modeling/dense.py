"""Resize, normalise and pad images, as all detectors with dense predictions do."""

from collections.abc import Sequence
from typing import Any

import torch
from detectron2.config import CfgNode
from detectron2.structures import Boxes, ImageList, pairwise_ioa
from torch.nn import functional as F

from rsd2.errors import Rsd2Error
from rsd2.modeling.contract import Model
from rsd2.modeling.nms import Suppression
from rsd2.modeling.stock_trainer import refuse_default_trainer


class DenseDetector(Model):
    """Subclasses set `size_divisibility`, and give `infer`, for which ONNX Runtime may stand in."""

    size_divisibility: int
    pixel_mean: torch.Tensor
    pixel_std: torch.Tensor
    runtime: Any = None  # stands in for `infer`

    def __init__(
        self,
        *,
        pixel_mean: Sequence[float],
        pixel_std: Sequence[float],
        suppression: Suppression,
        scale: float = 1.0,
        test_scales: Sequence[float] = (1.0,),
    ) -> None:
        """In eval mode, `scale` resizes images to match the training crops, and then each of `test_scales` does."""
        super().__init__()
        if not test_scales or not all(isinstance(x, int | float) and 0 < x <= 4 for x in test_scales):
            raise Rsd2Error(f"MODEL.FUSION.TEST_SCALES must be factors over 0 and up to 4, but is {test_scales}")
        self.suppression = suppression
        self.scale = scale
        self.test_scales = test_scales
        self.register_buffer("pixel_mean", torch.tensor(pixel_mean).view(-1, 1, 1), persistent=False)
        self.register_buffer("pixel_std", torch.tensor(pixel_std).view(-1, 1, 1), persistent=False)

    @classmethod
    def from_config(cls, cfg: CfgNode) -> dict[str, Any]:
        refuse_default_trainer(cfg)
        return {
            "pixel_mean": cfg.MODEL.PIXEL_MEAN,
            "pixel_std": cfg.MODEL.PIXEL_STD,
            "suppression": Suppression.from_config(cfg),
            "scale": cfg.INPUT.SCALE,
        }

    @property
    def device(self) -> torch.device:
        return self.pixel_mean.device

    def onnx_metadata(self) -> dict[str, Any]:
        return {
            "size_multiple": self.size_divisibility,
            "scale": self.scale,
            "suppression": self.suppression.settings,
            "test_scales": list(self.test_scales),
        }

    def preprocess(self, inputs: list[dict[str, Any]], zoom: float = 1.0) -> ImageList:
        """Return the images normalised and padded into one batch. Eval mode resizes them by `scale` times `zoom`."""
        images = ImageList.from_tensors([self._prepare(item["image"], zoom) for item in inputs], self.size_divisibility)
        layout = torch.contiguous_format if self.runtime else torch.channels_last
        return ImageList(images.tensor.contiguous(memory_format=layout), images.image_sizes)

    def _prepare(self, image: torch.Tensor, zoom: float) -> torch.Tensor:
        if len(image) != len(self.pixel_mean):
            raise Rsd2Error(f"the model takes {len(self.pixel_mean)} channels, but the image is {tuple(image.shape)}")
        image = image.to(self.device).float()
        if not self.training and self.scale * zoom != 1:
            image = rescale(image, self.scale * zoom)
        return (image - self.pixel_mean).mul_(1 / self.pixel_std)


def output_size(item: dict[str, Any]) -> tuple[int, int]:
    """Return the height and width of the frame that a sample wants its results in: by default, its image's."""
    height, width = item["image"].shape[1:]
    return item.get("height", height), item.get("width", width)


def rescale(image: torch.Tensor, scale: float) -> torch.Tensor:
    """Bilinear, for float (C, H, W)."""
    return rescale_batch(image[:, None], scale)[:, 0]  # as a batch of single bands, which takes a third of the time


def rescale_batch(images: torch.Tensor, scale: float) -> torch.Tensor:
    """Bilinear, for (B, C, H, W)."""
    size = [max(1, round(side * scale)) for side in images.shape[2:]]
    return F.interpolate(images, size, mode="bilinear", antialias=scale < 0.5)


def flatten_maps(maps: Sequence[torch.Tensor], per_anchor: int) -> torch.Tensor:
    """Maps (B, A * per_anchor, H, W) as float (B, N, per_anchor), ordered by map, row, column and anchor."""
    return torch.cat([x.permute(0, 2, 3, 1).reshape(x.shape[0], -1, per_anchor) for x in maps], dim=1).float()


def in_ignored_regions(item: dict[str, Any], boxes: torch.Tensor) -> torch.Tensor:
    """Tell which of the `boxes` (N, 4) lie mostly within one of the sample's "ignore_boxes"."""
    regions = item.get("ignore_boxes", Boxes(torch.zeros(0, 4)))
    return (pairwise_ioa(regions.to(boxes.device), Boxes(boxes)) >= 0.5).any(dim=0)
