"""What single-stage detectors share: Detectron2's model contract around a network of dense predictions."""

from collections.abc import Sequence
from typing import Any

import torch
from detectron2.config import CfgNode
from detectron2.modeling import Backbone, build_backbone, detector_postprocess
from detectron2.structures import Boxes, ImageList, pairwise_ioa
from torch.nn import functional as F

from rsd2.errors import Rsd2Error
from rsd2.modeling.contract import Model
from rsd2.modeling.nms import Suppression


class SingleStageDetector(Model):
    """Subclasses give `network`, `interpret`, `losses` and `decode`, and set `size_divisibility`."""

    size_divisibility: int
    pixel_mean: torch.Tensor
    pixel_std: torch.Tensor
    runtime: Any = None  # stands in for `infer`

    def __init__(
        self,
        *,
        backbone: Backbone,
        pixel_mean: Sequence[float],
        pixel_std: Sequence[float],
        suppression: Suppression,
        scale: float = 1.0,
        test_scales: Sequence[float] = (1.0,),
    ) -> None:
        """In eval mode, `scale` resizes images to match the training crops, and then each of `test_scales` does."""
        super().__init__()
        self.backbone = backbone
        self.suppression = suppression
        self.scale = scale
        self.test_scales = test_scales
        self.register_buffer("pixel_mean", torch.tensor(pixel_mean).view(-1, 1, 1), persistent=False)
        self.register_buffer("pixel_std", torch.tensor(pixel_std).view(-1, 1, 1), persistent=False)

    @classmethod
    def from_config(cls, cfg: CfgNode) -> dict[str, Any]:
        return {
            "backbone": build_backbone(cfg),
            "pixel_mean": cfg.MODEL.PIXEL_MEAN,
            "pixel_std": cfg.MODEL.PIXEL_STD,
            "suppression": Suppression.from_config(cfg),
            "scale": cfg.INPUT.SCALE,
        }

    @property
    def device(self) -> torch.device:
        return self.pixel_mean.device

    def network(self, images: torch.Tensor) -> list[torch.Tensor]:
        """The maps of raw outputs, for normalised images (B, C, H, W)."""
        raise NotImplementedError

    def interpret(self, maps: list[torch.Tensor]) -> Any:
        """The raw outputs as predictions, one for each anchor."""
        raise NotImplementedError

    def predict(self, images: torch.Tensor) -> Any:
        """The predictions for normalised images (B, C, H, W)."""
        return self.interpret(self.network(images))

    def losses(self, predictions: Any, inputs: list[dict[str, Any]]) -> dict[str, torch.Tensor]:
        """The weighted losses by name, against the "instances" of `inputs`."""
        raise NotImplementedError

    def decode(self, predictions: Any) -> tuple[torch.Tensor, torch.Tensor]:
        """Boxes (B, N, 4) as x1, y1, x2, y2, and scores (B, N, K) in [0, 1]."""
        raise NotImplementedError

    def infer(self, images: torch.Tensor) -> dict[str, torch.Tensor]:
        """The "boxes" and "scores" of `decode`, for normalised images."""
        return dict(zip(("boxes", "scores"), self.decode(self.predict(images)), strict=True))

    def onnx_metadata(self) -> dict[str, Any]:
        return {
            "size_multiple": self.size_divisibility,
            "scale": self.scale,
            "suppression": self.suppression.settings,
            "test_scales": list(self.test_scales),
        }

    def onnx_outputs(self, images: torch.Tensor) -> dict[str, torch.Tensor]:
        return self.infer((images - self.pixel_mean) / self.pixel_std)

    def forward(self, inputs: list[dict[str, Any]]) -> Any:
        """
        Args:
            inputs: a dict for each image. "image" is (C, H, W) in [0, 255]. Training needs "instances", and takes
                "ignore_boxes" for regions that are neither object nor background. "height" and "width" give the
                frame of the results, by default the image's.

        Returns:
            In training, a dict of losses. Otherwise a dict with "instances" for each image.
        """
        if self.training:
            predictions = self.predict(self.preprocess(inputs).tensor)
            with torch.autocast(self.device.type, enabled=False):
                return self.losses(predictions, inputs)
        results = []
        for item, size, boxes, scores in zip(inputs, *self._candidates(inputs), strict=True):
            instances, _ = self.suppression(boxes[:, None], scores, size)
            results.append({"instances": detector_postprocess(instances, *output_size(item))})
        return results

    def preprocess(self, inputs: list[dict[str, Any]], zoom: float = 1.0) -> ImageList:
        """The images normalised and padded into one batch. Eval mode resizes them by `scale` times `zoom`."""
        images = ImageList.from_tensors([self._prepare(item["image"], zoom) for item in inputs], self.size_divisibility)
        layout = torch.contiguous_format if self.runtime else torch.channels_last
        return ImageList(images.tensor.contiguous(memory_format=layout), images.image_sizes)

    def ignored(self, item: dict[str, Any], boxes: torch.Tensor) -> torch.Tensor:
        """Which of `boxes` (N, 4) lie mostly within one of the sample's "ignore_boxes"."""
        regions = item.get("ignore_boxes", Boxes(torch.zeros(0, 4)))
        return (pairwise_ioa(regions.to(self.device), Boxes(boxes)) >= 0.5).any(dim=0)

    def _candidates(self, inputs: list[dict[str, Any]]) -> tuple[list[tuple[int, int]], torch.Tensor, torch.Tensor]:
        """Each image's height and width at the first test scale, and in that frame every scale's boxes and scores."""
        sizes = []
        boxes = []
        scores = []
        for zoom in self.test_scales:
            images = self.preprocess(inputs, zoom)
            outputs = (self.runtime or self.infer)(images.tensor)
            sizes.append(images.image_sizes)
            ratios = torch.tensor(sizes[0]) / torch.tensor(sizes[-1])
            boxes.append(outputs["boxes"] * ratios[:, None, [1, 0, 1, 0]].to(self.device))
            scores.append(outputs["scores"])
        return sizes[0], torch.cat(boxes, dim=1), torch.cat(scores, dim=1)

    def _prepare(self, image: torch.Tensor, zoom: float) -> torch.Tensor:
        if len(image) != len(self.pixel_mean):
            raise Rsd2Error(f"the model takes {len(self.pixel_mean)} channels, but the image is {tuple(image.shape)}")
        image = image.to(self.device).float()
        if not self.training and self.scale * zoom != 1:
            image = rescale(image, self.scale * zoom)
        return (image - self.pixel_mean).mul_(1 / self.pixel_std)


def output_size(item: dict[str, Any]) -> tuple[int, int]:
    """The height and width of the frame that a sample wants its results in: by default, its image's."""
    height, width = item["image"].shape[1:]
    return item.get("height", height), item.get("width", width)


def rescale(image: torch.Tensor, scale: float) -> torch.Tensor:
    """Bilinear, for float (C, H, W)."""
    height, width = (max(1, round(side * scale)) for side in image.shape[1:])
    # As a batch of single bands, which takes a third of the time.
    return F.interpolate(image[:, None], (height, width), mode="bilinear", antialias=scale < 0.5)[:, 0]


def flatten_maps(maps: Sequence[torch.Tensor], per_anchor: int) -> torch.Tensor:
    """Maps (B, A * per_anchor, H, W) as float (B, N, per_anchor), ordered by map, row, column and anchor."""
    return torch.cat([x.permute(0, 2, 3, 1).reshape(x.shape[0], -1, per_anchor) for x in maps], dim=1).float()
