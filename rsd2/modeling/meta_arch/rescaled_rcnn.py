"""Detectron2's R-CNN, for a model that was trained at another scale than its images have."""

from typing import Any

from detectron2.config import CfgNode, configurable
from detectron2.modeling import META_ARCH_REGISTRY, GeneralizedRCNN

from rsd2.modeling.contract import Contract, Model
from rsd2.modeling.dense import output_size, rescale


@META_ARCH_REGISTRY.register()
class RescaledRCNN(GeneralizedRCNN, Model):
    """GeneralizedRCNN, with the same weights, that applies INPUT.SCALE in eval mode."""

    @configurable
    def __init__(self, *, scale: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.scale = scale

    @classmethod
    def from_config(cls, cfg: CfgNode) -> dict[str, Any]:
        return {**super().from_config(cfg), "scale": cfg.INPUT.SCALE}

    @classmethod
    def contract(cls, cfg: CfgNode) -> Contract:
        return Contract(fits_scale=True, two_stage=True, sections=())

    def forward(self, inputs: list[dict[str, Any]]) -> Any:
        return super().forward(inputs if self.training else [self._rescaled(item) for item in inputs])

    def _rescaled(self, item: dict[str, Any]) -> dict[str, Any]:
        height, width = output_size(item)
        return item | {"height": height, "width": width, "image": rescale(item["image"].float(), self.scale)}
