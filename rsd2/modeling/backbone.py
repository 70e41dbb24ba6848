"""Any timm network as a Detectron2 backbone."""

from collections.abc import Sequence
from typing import Any, cast

import timm
import torch
from detectron2.config import CfgNode, configurable
from detectron2.layers import ShapeSpec
from detectron2.modeling import BACKBONE_REGISTRY, FPN, Backbone
from timm.models import EfficientNetFeatures
from torch import nn

from rsd2.errors import Rsd2Error, require_choice
from rsd2.modeling.inverted_residual import fuse_blocks
from rsd2.modeling.stock_trainer import refuse_default_trainer


class TimmBackbone(Backbone):
    """Feature maps are named by stride: "s8" is an eighth of the input's size."""

    @configurable
    def __init__(
        self,
        *,
        name: str,
        out_features: Sequence[str],
        in_channels: int = 3,
        freeze_stride: int = 0,
        trim: bool = False,
        skip: Sequence[str] = (),
    ) -> None:
        super().__init__()
        if not timm.is_model(name):
            raise Rsd2Error(f"MODEL.TIMM.NAME is {name!r}, which is not one of timm.list_models()")
        stages = _stages_through(name, out_features) if trim else {}
        self.body = cast(Any, timm.create_model(name, features_only=True, in_chans=in_channels, **stages))
        for block in skip:
            require_choice("an entry of MODEL.TIMM.SKIP", block, dict(self.body.named_modules()))
            self.body.set_submodule(block, nn.Identity())
        fuse_blocks(self.body)
        if name.startswith("darknet"):
            for module in self.body.modules():
                if isinstance(module, nn.LeakyReLU):
                    module.negative_slope = 0.1  # Darknet's own slope; timm has PyTorch's 0.01

        levels = self.body.feature_info.get_dicts()
        self._level_names = [f"s{level['reduction']}" for level in levels]
        for feature in out_features:
            require_choice("an entry of MODEL.TIMM.OUT_FEATURES", feature, self._level_names)
        self._out_features = list(out_features)
        if isinstance(self.body, EfficientNetFeatures):  # or it would run, and store, stages that nothing reads
            del self.body.blocks[max(levels[self._level_names.index(name)]["stage"] for name in out_features) :]
        self._out_feature_strides = {f"s{level['reduction']}": level["reduction"] for level in levels}
        self._out_feature_channels = {f"s{level['reduction']}": level["num_chs"] for level in levels}

        freeze_stride = min(freeze_stride, max(self._out_feature_strides[name] for name in out_features))
        frozen = [level["module"] for level in levels if level["reduction"] <= freeze_stride]
        self._frozen = self._layers_through(frozen[-1]) if frozen else []
        for layer in self._frozen:
            for parameter in layer.parameters(recurse=False):
                parameter.requires_grad_(False)
        self.train()

    @classmethod
    def from_config(cls, cfg: CfgNode, input_shape: ShapeSpec) -> dict[str, Any]:
        refuse_default_trainer(cfg)
        return {
            "name": cfg.MODEL.TIMM.NAME,
            "out_features": cfg.MODEL.TIMM.OUT_FEATURES,
            "in_channels": input_shape.channels,
            "freeze_stride": cfg.MODEL.TIMM.FREEZE_STRIDE,
            "trim": cfg.MODEL.TIMM.TRIM,
            "skip": cfg.MODEL.TIMM.SKIP,
        }

    def forward(self, images: torch.Tensor) -> dict[str, torch.Tensor]:
        """The maps of `out_features`, for normalised images (B, C, H, W)."""
        features = dict(zip(self._level_names, self.body(images), strict=False))
        return {name: features[name] for name in self._out_features}

    def train(self, mode: bool = True) -> "TimmBackbone":
        """As for any module, but frozen layers stay in eval mode."""
        super().train(mode)
        for layer in self._frozen:
            layer.training = False  # holds the norm statistics
        return self

    def _layers_through(self, last: str) -> list[nn.Module]:
        """The modules up to and including `last`, whose dots timm may have flattened to underscores."""
        modules = list(self.body.named_modules())
        prefix = last.replace(".", "_") + "_"
        end = max(i for i, (name, _) in enumerate(modules) if (name.replace(".", "_") + "_").startswith(prefix))
        return [module for _, module in modules[1 : end + 1]]


def _stages_through(name: str, out_features: Sequence[str]) -> dict[str, Any]:
    """Return the arguments with which timm builds no stage beyond the last of `out_features`."""
    with torch.device("meta"):
        body = cast(Any, timm.create_model(name, features_only=True))
    names = [f"s{stride}" for stride in body.feature_info.reduction()]
    last = max((names.index(out) for out in out_features if out in names), default=len(names) - 1)
    is_trimmed_later = isinstance(body, EfficientNetFeatures)
    return {} if is_trimmed_later else {"out_indices": tuple(range(last + 1))}


@BACKBONE_REGISTRY.register()
def build_timm_backbone(cfg: CfgNode, input_shape: ShapeSpec) -> Backbone:
    """The timm network of MODEL.TIMM."""
    return TimmBackbone(cfg, input_shape)


@BACKBONE_REGISTRY.register()
def build_timm_fpn_backbone(cfg: CfgNode, input_shape: ShapeSpec) -> Backbone:
    """Detectron2's FPN over MODEL.TIMM.OUT_FEATURES. Its maps are "p3" for stride 8, and so on."""
    return FPN(
        bottom_up=TimmBackbone(cfg, input_shape),
        in_features=cfg.MODEL.TIMM.OUT_FEATURES,
        out_channels=cfg.MODEL.FPN.OUT_CHANNELS,
        norm=cfg.MODEL.FPN.NORM,
        fuse_type=cfg.MODEL.FPN.FUSE_TYPE,
    )
