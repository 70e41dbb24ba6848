"""The fusion modules and predictors of Zhuang et al. 2019 (figures 4 and 5)."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from detectron2.modeling import Backbone
from torch import nn
from torch.nn import functional as F

from rsd2.errors import Rsd2Error, require_choice
from rsd2.modeling.anchors import AnchorGrid
from rsd2.modeling.contract import Tensors
from rsd2.modeling.dense import flatten_maps

_PRIOR = 0.01  # objectness at the start, so that the background does not swamp the first steps


def conv_block(in_channels: int, out_channels: int, size: int, dilation: int = 1) -> nn.Sequential:
    """A convolution that keeps the map's size, batch norm, and Darknet's leaky ReLU."""
    return nn.Sequential(
        nn.Conv2d(in_channels, out_channels, size, padding=size // 2 * dilation, dilation=dilation, bias=False),
        nn.BatchNorm2d(out_channels),
        nn.LeakyReLU(0.1, inplace=True),
    )


class FusionHead(nn.Module):
    """From coarse to fine, each scale is reduced, enlarged and concatenated with the next. Lists are fine to coarse."""

    def __init__(
        self,
        *,
        in_channels: Sequence[int],
        widths: Sequence[int],
        expansion: int,
        num_convs: int,
        out_channels: int,
        dilation: int = 1,
        coarse_dilation: int = 1,
    ) -> None:
        super().__init__()
        self.reducers = nn.ModuleList(conv_block(coarse, fine, 1) for fine, coarse in pairwise(widths))
        self.trunks = nn.ModuleList()
        self.towers = nn.ModuleList()
        self.predictors = nn.ModuleList()
        for level, (channels, width) in enumerate(zip(in_channels, widths, strict=True)):
            wide = width * expansion
            layers = [conv_block(channels + (width if level < len(self.reducers) else 0), width, 1)]
            for _ in range((num_convs - 3) // 2):
                layers += [
                    conv_block(width, wide, 3, coarse_dilation if level else dilation),
                    conv_block(wide, width, 1),
                ]
            self.trunks.append(nn.Sequential(*layers))
            self.towers.append(conv_block(width, wide, 3, coarse_dilation if level else 1))
            self.predictors.append(nn.Conv2d(wide, out_channels, 1))

    def forward(self, features: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        """One (B, out_channels, H, W) map for each of `features`."""
        return self.predict(self.hidden(features))

    def hidden(self, features: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        """The maps that the predictors read."""
        return [tower(x) for tower, x in zip(self.towers, self.fuse(features), strict=True)]

    def fuse(self, features: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        """Each scale's map, with what the coarser ones know."""
        fused = [self.trunks[-1](features[-1])]
        for level in reversed(range(len(self.reducers))):
            above = F.interpolate(self.reducers[level](fused[0]), size=features[level].shape[2:])
            fused.insert(0, self.trunks[level](torch.cat([features[level], above], dim=1)))
        return fused

    def predict(self, hidden: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        """The raw outputs, from the `hidden` maps."""
        return [predictor(x) for predictor, x in zip(self.predictors, hidden, strict=True)]


class Predictions(NamedTuple):
    """The raw outputs for each of N anchors, in a batch of B images with K classes."""

    grid: AnchorGrid
    offsets: torch.Tensor  # (B, N, 4)
    objectness: torch.Tensor  # (B, N) logits
    classes: torch.Tensor  # (B, N, K) logits
    extras: torch.Tensor  # (B, N, E): what the shape head needs beside a box

    @classmethod
    def of(cls, maps: Sequence[torch.Tensor], grid: AnchorGrid, num_classes: int) -> "Predictions":
        """Split the head's raw maps (B, A * (5 + K), H, W)."""
        flat = flatten_maps(maps, 5 + num_classes)
        return cls(grid, flat[..., :4], flat[..., 4], flat[..., 5:], flat[..., :0])

    @property
    def boxes(self) -> torch.Tensor:
        """(B, N, 4) as x1, y1, x2, y2."""
        return self.grid.decode(self.offsets)

    @property
    def scores(self) -> torch.Tensor:
        """(B, N, K): the objectness of equation 5, times the class's share of the softmax."""
        return self.objectness.sigmoid()[..., None] * self.classes.softmax(dim=2)


def build_fusion_head(
    backbone: Backbone,
    in_features: Sequence[str],
    num_classes: int,
    num_anchors: int,
    widths: Sequence[int],
    expansion: int,
    num_convs: int,
    dilation: int,
    coarse_dilation: int,
) -> FusionHead:
    """Check the keys of MODEL.FUSION, and build a head that predicts a box, objectness and classes for each anchor."""
    shapes = backbone.output_shape()
    for name in in_features:
        require_choice("an entry of MODEL.FUSION.IN_FEATURES", name, shapes)
    if len(widths) != len(in_features) or num_anchors % len(in_features):
        raise Rsd2Error(f"{num_anchors} anchors and {len(widths)} widths do not suit {len(in_features)} scales")
    if num_convs < 3 or num_convs % 2 == 0:
        raise Rsd2Error(f"MODEL.FUSION.NUM_CONVS must be odd and at least 3, but is {num_convs}")
    head = FusionHead(
        in_channels=[shapes[name].channels for name in in_features],
        widths=widths,
        expansion=expansion,
        num_convs=num_convs,
        dilation=dilation,
        coarse_dilation=coarse_dilation,
        out_channels=num_anchors // len(in_features) * (5 + num_classes),
    )
    for predictor in head.predictors:
        assert isinstance(predictor, nn.Conv2d) and predictor.bias is not None
        nn.init.normal_(predictor.weight, std=0.03)
        predictor.bias.data.zero_().view(-1, 5 + num_classes)[:, 4] = math.log(_PRIOR / (1 - _PRIOR))
    return head


def adapt_predictors(
    head: FusionHead, stored: Tensors, stored_classes: Sequence[str], classes: Sequence[str]
) -> Tensors:
    """Return the predictors, with the stored rows for boxes, for objectness, and for classes of the same name."""
    shared = [name for name in classes if name in stored_classes]
    own_rows = [*range(5), *(5 + classes.index(name) for name in shared)]
    stored_rows = [*range(5), *(5 + stored_classes.index(name) for name in shared)]
    adapted = {}
    for name, own in head.predictors.state_dict(prefix="head.predictors.").items():
        if name in stored and stored_classes:
            merged = own.to("cpu", copy=True).unflatten(0, (-1, 5 + len(classes)))
            kept = stored[name].unflatten(0, (-1, 5 + len(stored_classes)))[:, stored_rows]
            if kept.shape == merged[:, own_rows].shape:
                merged[:, own_rows] = kept
                adapted[name] = merged.flatten(0, 1)
    return adapted
