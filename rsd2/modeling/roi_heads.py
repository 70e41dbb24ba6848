"""Soft-NMS for Detectron2's Faster R-CNN."""

from typing import Any

import torch
from detectron2.config import CfgNode, configurable
from detectron2.layers import ShapeSpec
from detectron2.modeling import ROI_HEADS_REGISTRY, FastRCNNOutputLayers, StandardROIHeads
from detectron2.structures import Instances

from rsd2.modeling.nms import Suppression


class SoftNMSOutputLayers(FastRCNNOutputLayers):
    @configurable
    def __init__(self, input_shape: ShapeSpec, *, suppression: Suppression, **kwargs: Any) -> None:
        super().__init__(input_shape, **kwargs)
        self.suppression = suppression

    @classmethod
    def from_config(cls, cfg: CfgNode, input_shape: ShapeSpec) -> dict[str, Any]:
        return {**super().from_config(cfg, input_shape), "suppression": Suppression.from_config(cfg)}

    def inference(
        self, predictions: tuple[torch.Tensor, torch.Tensor], proposals: list[Instances]
    ) -> tuple[list[Instances], list[torch.Tensor]]:
        boxes, scores = self.predict_boxes(predictions, proposals), self.predict_probs(predictions, proposals)
        results = [
            self.suppression(image_boxes.unflatten(1, (-1, 4)), image_scores[:, :-1], image.image_size)
            for image_boxes, image_scores, image in zip(boxes, scores, proposals, strict=True)
        ]
        return [instances for instances, _ in results], [rows for _, rows in results]


@ROI_HEADS_REGISTRY.register()
class SoftNMSROIHeads(StandardROIHeads):
    """StandardROIHeads, with the same weights, that follows MODEL.NMS."""

    @classmethod
    def from_config(cls, cfg: CfgNode, input_shape: dict[str, ShapeSpec]) -> dict[str, Any]:
        arguments: dict[str, Any] = super().from_config(cfg, input_shape)
        arguments["box_predictor"] = SoftNMSOutputLayers(cfg, arguments["box_head"].output_shape)
        return arguments
