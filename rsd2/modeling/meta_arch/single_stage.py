"""The papers' single-stage detectors run one network over the whole image, under Detectron2's model contract."""

from typing import Any

import torch
from detectron2.config import CfgNode
from detectron2.modeling import Backbone, build_backbone, detector_postprocess

from rsd2.modeling.dense import DenseDetector, output_size


class SingleStageDetector(DenseDetector):
    """Subclasses give `network`, `interpret`, `losses` and `decode`, and set `size_divisibility`."""

    def __init__(self, *, backbone: Backbone, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.backbone = backbone

    @classmethod
    def from_config(cls, cfg: CfgNode) -> dict[str, Any]:
        return super().from_config(cfg) | {"backbone": build_backbone(cfg)}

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
