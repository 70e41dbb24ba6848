"""Deformable convolution (Dai et al. 2017) in any backbone, and the transfer connection blocks of Ren et al. 2018."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from detectron2.config import CfgNode
from detectron2.layers import ShapeSpec
from detectron2.modeling import BACKBONE_REGISTRY, Backbone
from timm.layers import Conv2dSame
from torch import nn
from torch.nn import functional as F

from rsd2.errors import Rsd2Error, require_choice
from rsd2.modeling.inverted_residual import conv_corner
from rsd2.modeling.stock_trainer import refuse_default_trainer
from rsd2.ops.bilinear import deform_conv


class DeformableConv(nn.Module):
    """Takes over a convolution's tensors under the same names. Offsets start at zero, so its output does not change."""

    def __init__(self, conv: Any) -> None:
        super().__init__()
        self.weight = conv.weight
        self.bias = conv.bias
        self.stride = conv.stride[0]
        self.dilation = conv.dilation[0]
        # Detectron2's convolutions hold their own norm and activation.
        self.norm = getattr(conv, "norm", None)
        self.activation = getattr(conv, "activation", None)
        offset_type = Conv2dSame if isinstance(conv, Conv2dSame) else nn.Conv2d
        self.offset = offset_type(conv.in_channels, 18, 3, self.stride, conv.padding, self.dilation)
        for parameter in self.offset.parameters():
            nn.init.zeros_(parameter).requires_grad_(conv.weight.requires_grad)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Equations 2 to 4 of Ren et al. 2018, for x (B, C, H, W)."""
        corner = conv_corner(self.offset, x)
        x = deform_conv(x, self.offset(x).float(), self.weight, self.stride, corner, self.dilation)
        x = x if self.bias is None else x + self.bias.view(-1, 1, 1)
        x = self.norm(x) if self.norm else x
        return self.activation(x) if self.activation else x


def make_deformable(backbone: Backbone, stages: int, channels: int) -> None:
    """Replace the 3x3 convolutions of the last `stages`. A stage is the layers whose outputs have one stride."""
    sides: dict[str, int] = {}
    hooks = [
        layer.register_forward_hook(lambda _, __, output, name=name: sides.update({name: output.shape[2]}))
        for name, layer in backbone.named_modules()
        if isinstance(layer, nn.Conv2d) and layer.kernel_size == (3, 3)
    ]
    with torch.no_grad():  # in float64, so that every layer runs by itself and not within a fused kernel
        backbone.double().eval()(torch.zeros(1, channels, 64, 64, dtype=torch.float64))
    backbone.float().train()
    for hook in hooks:
        hook.remove()
    for name, side in sides.items():
        if side < min(sides.values()) * 2**stages:
            backbone.set_submodule(name, DeformableConv(backbone.get_submodule(name)))


class TransferConnections(Backbone):
    """RefineDet's blocks, from the coarsest of `in_features` to one map at the finest: "p3" for stride 8."""

    def __init__(self, bottom_up: Backbone, in_features: Sequence[str], width: int, norm: bool = False) -> None:
        super().__init__()
        shapes = bottom_up.output_shape()
        for name in in_features:
            require_choice("an entry of MODEL.TCB.IN_FEATURES", name, shapes)
        strides = [shapes[name].stride for name in in_features]
        if not strides or strides != [strides[0] * 2**level for level in range(len(strides))]:
            raise Rsd2Error(f"the strides of MODEL.TCB.IN_FEATURES must double, but are {strides}")

        def conv(channels: int) -> nn.Module:
            layer = nn.Conv2d(channels, width, 3, padding=1, bias=not norm)
            return nn.Sequential(layer, nn.BatchNorm2d(width)) if norm else layer

        self.bottom_up = bottom_up
        self.in_features = in_features
        self._coarsest = strides[-1]
        # With norms, a block has no last ReLU: under Adam, inputs that are all positive kill a head's units.
        self.centred = norm
        self.laterals = nn.ModuleList(
            nn.Sequential(conv(shapes[name].channels), nn.ReLU(), conv(width)) for name in in_features
        )
        self.enlargers = nn.ModuleList(nn.ConvTranspose2d(width, width, 2, 2) for _ in in_features[1:])
        self.outputs = nn.ModuleList(conv(width) for _ in in_features)
        for layer in (*self.laterals.modules(), *self.enlargers, *self.outputs.modules()):
            if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d) and not norm:
                _initialise(layer)
        name = f"p{strides[0].bit_length() - 1}"
        self._out_features = [name]
        self._out_feature_strides = {name: strides[0]}
        self._out_feature_channels = {name: width}

    @property
    def size_divisibility(self) -> int:
        """The coarsest stride, so that each map is exactly twice the size of the one above."""
        return self._coarsest

    def forward(self, images: torch.Tensor) -> dict[str, torch.Tensor]:
        """The one fused map, by its name."""
        features = self.bottom_up(images)
        above: Any = None
        for level in reversed(range(len(self.in_features))):
            merged = self.laterals[level](features[self.in_features[level]])
            if above is not None:
                merged = merged + self.enlargers[level](above)
            above = self.outputs[level](F.relu(merged))
            if not self.centred:
                above = F.relu(above)
        return dict.fromkeys(self._out_features, above)


def _initialise(layer: nn.Conv2d | nn.ConvTranspose2d) -> None:
    """Use He's rule. The paper's N(0, 0.01) shrinks the signal at each layer, and the coarsest map has most to pass."""
    taps = 1 if isinstance(layer, nn.ConvTranspose2d) else math.prod(layer.kernel_size)  # that reach one output
    nn.init.normal_(layer.weight, std=math.sqrt(2 / (taps * layer.in_channels)))
    nn.init.zeros_(layer.get_parameter("bias"))


@BACKBONE_REGISTRY.register()
def build_deformable_backbone(cfg: CfgNode, input_shape: ShapeSpec) -> Backbone:
    """MODEL.DEFORMABLE.BACKBONE, with deformable stages, and under TCBs if MODEL.TCB names any features."""
    refuse_default_trainer(cfg)
    settings = cfg.MODEL.DEFORMABLE
    others = [name for name, build in BACKBONE_REGISTRY if build is not build_deformable_backbone]
    require_choice("MODEL.DEFORMABLE.BACKBONE", settings.BACKBONE, others)
    backbone = BACKBONE_REGISTRY.get(settings.BACKBONE)(cfg, input_shape)
    if settings.STAGES:
        make_deformable(backbone, settings.STAGES, input_shape.channels)
    if cfg.MODEL.TCB.IN_FEATURES:
        backbone = TransferConnections(backbone, cfg.MODEL.TCB.IN_FEATURES, cfg.MODEL.TCB.WIDTH, cfg.MODEL.TCB.NORM)
    return backbone.to(memory_format=torch.channels_last)
