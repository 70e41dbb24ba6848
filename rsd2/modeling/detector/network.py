"""The default detector's network turns images into raw outputs. It knows nothing of levels, losses or windows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from detectron2.config import CfgNode
from detectron2.modeling import build_backbone
from torch import nn

from rsd2.errors import require_choice
from rsd2.modeling.anchors import AnchorGrid, DenseGrid
from rsd2.modeling.contract import Tensors
from rsd2.modeling.dense import flatten_maps
from rsd2.modeling.fusion_head import Predictions, adapt_predictors, build_fusion_head

_GRIDS = {"edges": DenseGrid, "anchors": AnchorGrid}


class Outputs(NamedTuple):
    """What a network gives for a batch of B images."""

    predictions: Predictions  # those of the finest map come first
    closer: torch.Tensor  # (B, 1, rows, columns): for each cell of that map, the logit that a small object lies there
    stride: int  # of that map
    anchors_per_cell: int

    def in_cells(self, values: torch.Tensor) -> torch.Tensor:
        """Lay the finest map's part of `values` (B, N, ...) out as (B, rows, columns, anchors, ...)."""
        shape = *self.closer.shape[2:], self.anchors_per_cell
        return values[:, : math.prod(shape)].unflatten(1, shape)


class FusionNetwork(nn.Module):
    """A backbone under the fusion paper's head.

    Another network needs the same `forward`, `adapt_to_classes`, `backbone`, `stride` and `size_divisibility`.
    """

    anchors: torch.Tensor

    def __init__(self, cfg: CfgNode, extra_outputs: int) -> None:
        """`extra_outputs` is how many numbers the shape head needs beside each upright box."""
        super().__init__()
        settings = cfg.MODEL.FUSION
        require_choice("MODEL.BOX_CODING", cfg.MODEL.BOX_CODING, ["edges"] if extra_outputs else _GRIDS)
        self.grid_type = _GRIDS[cfg.MODEL.BOX_CODING]
        self.in_features = settings.IN_FEATURES
        self.num_classes = cfg.MODEL.ROI_HEADS.NUM_CLASSES
        self.extra_outputs = extra_outputs
        self.backbone = build_backbone(cfg)
        # They are saved with the weights, which mean nothing with other anchors.
        self.register_buffer("anchors", torch.tensor(settings.ANCHORS, dtype=torch.float32))
        layers = settings.WIDTHS, settings.EXPANSION, settings.NUM_CONVS, settings.DILATION, settings.COARSE_DILATION
        self.head = build_fusion_head(self.backbone, self.in_features, self.num_classes, len(self.anchors), *layers)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.strides = [self.backbone.output_shape()[name].stride for name in self.in_features]
        self.stride = self.strides[0]
        self.size_divisibility = max(*self.strides, self.backbone.size_divisibility)
        self.anchors_per_cell = len(self.anchors) // len(self.strides)

        widths = [width * settings.EXPANSION for width in settings.WIDTHS]
        self.closer_predictor = nn.Conv2d(widths[0], 1, 1)
        nn.init.zeros_(self.closer_predictor.weight)
        # This is a probability of 0.18, so a model that has hardly learnt the map looks closely everywhere.
        self.closer_predictor.bias = nn.Parameter(torch.tensor([-1.5]))
        self.extra_predictors = nn.ModuleList()
        for width in widths if extra_outputs else ():
            predictor = nn.Conv2d(width, extra_outputs * self.anchors_per_cell, 1)
            nn.init.normal_(predictor.weight, std=0.03)
            self.extra_predictors.append(predictor)

    def forward(self, images: torch.Tensor) -> Outputs:
        """Run normalised images (B, C, H, W)."""
        features = self.backbone(images)
        hidden = self.head.hidden([features[name] for name in self.in_features])
        extras = [predictor(x) for predictor, x in zip(self.extra_predictors, hidden, strict=False)]
        maps = self.head.predict(hidden)
        closer = self.closer_predictor(hidden[0]).float()
        grid = self.grid_type.build(self.anchors, [x.shape[2:] for x in maps], self.strides)
        predictions = Predictions.of(maps, grid, self.num_classes)
        if extras:
            predictions = predictions._replace(extras=flatten_maps(extras, self.extra_outputs))
        return Outputs(predictions, closer, self.stride, self.anchors_per_cell)

    def adapt_to_classes(self, stored: Tensors, stored_classes: Sequence[str], classes: Sequence[str]) -> Tensors:
        """Fit the `stored` tensors that depend on the classes to this network's."""
        return adapt_predictors(self.head, stored, stored_classes, classes)
