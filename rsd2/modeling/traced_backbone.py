"""Let another runtime take over the backbone of one of Detectron2's own models."""

from collections.abc import Callable
from typing import Any

import torch
from detectron2.modeling import FPN, ResNet
from torch import nn


class TracedBackbone(nn.Module):
    """For prediction only. It has an `infer` and a `runtime`, as rsd2's own networks do."""

    runtime: Callable[[torch.Tensor], dict[str, torch.Tensor]] | None = None

    def __init__(self, network: Any) -> None:
        super().__init__()
        self.network = network
        self.size_divisibility = network.size_divisibility
        self.padding_constraints = getattr(network, "padding_constraints", {})  # Detectron2 0.6 has none

    def infer(self, images: torch.Tensor) -> dict[str, torch.Tensor]:
        """The feature maps of normalised images (B, C, H, W)."""
        return dict(self.network(images))

    def forward(self, images: torch.Tensor) -> dict[str, torch.Tensor]:
        return (self.runtime or self.infer)(images)


def make_backbone_traceable(model: Any) -> None:
    """Wrap a plain ResNet or its FPN. Any other backbone might be traced for one size of image only."""
    backbone: Any = getattr(model, "backbone", None)
    body = backbone.bottom_up if type(backbone) is FPN else backbone
    if type(body) is ResNet and not any("Deform" in type(layer).__name__ for layer in body.modules()):
        model.backbone = TracedBackbone(backbone).eval()
