"""The default detector's network with the mask head, and its loss.

A mask within a box cannot hold an object that is larger than a window, nor part long ones that lie side by side. So the
mask head says of each pixel whether an object covers it, how deep within that object it lies, and of which class.
"""

from collections.abc import Sequence
from typing import Any

import torch
from detectron2.config import CfgNode
from detectron2.modeling import build_backbone
from torch import nn
from torch.nn import functional as F

from rsd2.modeling.contract import FalsePositive, Tensors
from rsd2.modeling.detector.targets import labelled_share
from rsd2.modeling.fusion_head import build_fusion_head, conv_block

MASK_STRIDE = 2  # network pixels to one of the maps
_COVER_WEIGHT = 3.0
_DEPTH_WEIGHT = 5.0
_FEWEST_PIXELS = 200  # added to a divisor, so that a batch with few objects takes no huge step
_LEAST_FALSE = 0.4  # the mean cover of a patch of background, from which it is a false positive
_PATCH = 4  # pixels of the maps


class MaskNetwork(nn.Module):
    """Gives logits (B, 2 + K, H / 2, W / 2): of cover, of depth, and of each class.

    Up to its towers it is `FusionNetwork`, so that a model of boxes can start one of outlines.
    """

    def __init__(self, cfg: CfgNode) -> None:
        super().__init__()
        settings = cfg.MODEL.FUSION
        self.in_features = settings.IN_FEATURES
        self.backbone = build_backbone(cfg)
        layers = settings.WIDTHS, settings.EXPANSION, settings.NUM_CONVS, settings.DILATION, settings.COARSE_DILATION
        self.head = build_fusion_head(self.backbone, self.in_features, 1, len(self.in_features), *layers)
        del self.head.towers, self.head.predictors
        strides = [self.backbone.output_shape()[name].stride for name in self.in_features]
        self.stride = strides[0]
        self.size_divisibility = max(*strides, self.backbone.size_divisibility)
        self.factor = self.stride // MASK_STRIDE
        width = settings.WIDTHS[0]
        self.mask_tower = nn.Sequential(conv_block(width, width, 3), conv_block(width, width, 3))
        self.mask_predictor = nn.Conv2d(width, 2 * self.factor**2, 1)
        self.class_predictor = nn.Conv2d(width, cfg.MODEL.ROI_HEADS.NUM_CLASSES, 1)
        nn.init.normal_(self.mask_predictor.weight, std=0.03)
        self.mask_predictor.bias = nn.Parameter(torch.full((2 * self.factor**2,), -1.5))
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        features = self.backbone(images)
        fused = self.head.fuse([features[name] for name in self.in_features])[0]
        masks = F.pixel_shuffle(self.mask_predictor(self.mask_tower(fused)), self.factor)
        classes = F.interpolate(self.class_predictor(fused), scale_factor=self.factor)
        return torch.cat([masks, classes], dim=1).float()

    def adapt_to_classes(self, stored: Tensors, stored_classes: Sequence[str], classes: Sequence[str]) -> Tensors:
        """Return the class predictor, with the stored rows of the classes of the same name."""
        adapted = {
            name: own.cpu().clone() for name, own in self.class_predictor.state_dict(prefix="class_predictor.").items()
        }
        for name, own in adapted.items():
            for row, known in enumerate(stored_classes):
                if known in classes and name in stored and stored[name].shape[1:] == own.shape[1:]:
                    own[classes.index(known)] = stored[name][row]
        return adapted


def as_probabilities(logits: torch.Tensor) -> torch.Tensor:
    """Return the network's maps from 0 to 1."""
    return torch.cat([logits[:, :2].sigmoid(), logits[:, 2:].softmax(dim=1)], dim=1)


def mask_losses(logits: torch.Tensor, inputs: list[dict[str, Any]]) -> Tensors:
    """Return the losses against the samples' "outline_maps", which `rsd2.data.targets.outlines` describes.

    A coarser level only says where to look closer, so it learns the cover alone.
    """
    logits, cover, depth, weights, known, classes = _with_targets(logits, inputs)
    is_finest = known * known.new_tensor([not item.get("level") for item in inputs])[:, None, None]
    cover_error = F.binary_cross_entropy_with_logits(logits[:, 0], cover, known)
    depth_error = F.binary_cross_entropy_with_logits(logits[:, 1], depth, is_finest * weights)
    # Dice's loss does not shrink where objects are rare.
    predicted = logits[:, 1].sigmoid()
    dice = (is_finest * (predicted - depth) ** 2).sum() / (
        (is_finest * (predicted**2 + depth**2)).sum() + _FEWEST_PIXELS
    )
    within = is_finest * weights * (cover == 1)
    class_error = (within * F.cross_entropy(logits[:, 2:], classes, reduction="none")).sum()
    return {
        "loss_cover": _COVER_WEIGHT * cover_error,
        "loss_depth": _DEPTH_WEIGHT * depth_error + dice,
        "loss_cls": class_error / (within.sum() + _FEWEST_PIXELS),
    }


@torch.no_grad()
def worst_false_pixels(logits: torch.Tensor, inputs: list[dict[str, Any]]) -> list[FalsePositive]:
    """In each crop, find the patch of background that looks most like an object."""
    logits, cover, _, _, known, _ = _with_targets(logits, inputs)
    false = F.avg_pool2d(logits[:, 0].sigmoid() * known, _PATCH) * (
        F.max_pool2d(cover, 3 * _PATCH, _PATCH, _PATCH) == 0
    )
    worst = []
    for crop, (probability, cell) in enumerate(zip(*false.flatten(1).max(dim=1), strict=True)):
        if probability >= _LEAST_FALSE:
            y, x = ((place + 0.5) * _PATCH * MASK_STRIDE for place in divmod(int(cell), false.shape[2]))
            worst.append(FalsePositive(crop, 0, x, y))
    return worst


def _with_targets(logits: torch.Tensor, inputs: list[dict[str, Any]]) -> tuple[torch.Tensor, ...]:
    """Return the logits less the batch's padding, and the five maps (B, rows, columns) at their size."""
    maps = torch.stack([item["outline_maps"] for item in inputs]).to(logits)
    cover, depth, weights, known = F.avg_pool2d(maps[:, :4], MASK_STRIDE).unbind(dim=1)
    logits = logits[:, :, : cover.shape[1], : cover.shape[2]]
    known = known * labelled_share(logits[:, 2:].permute(0, 2, 3, 1), inputs).maximum(cover)
    return logits, cover, depth, weights, known, F.max_pool2d(maps[:, 4], MASK_STRIDE).long()
