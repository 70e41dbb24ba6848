"""The single-shot multibox detector (Liu et al. 2016), on any backbone and for any image size."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from detectron2.config import CfgNode, configurable
from detectron2.modeling import META_ARCH_REGISTRY
from detectron2.modeling.anchor_generator import DefaultAnchorGenerator
from detectron2.modeling.box_regression import Box2BoxTransform
from detectron2.structures import Boxes, pairwise_iou
from torch import nn
from torch.nn import functional as F

from rsd2.errors import Rsd2Error, require_choice
from rsd2.modeling.contract import Contract
from rsd2.modeling.dense import flatten_maps, in_ignored_regions
from rsd2.modeling.meta_arch.single_stage import SingleStageDetector

_MATCH_IOU = 0.5
_NEGATIVES_PER_POSITIVE = 3


class Predictions(NamedTuple):
    """The raw outputs for each of N default boxes, in a batch of B images with K classes."""

    anchors: Boxes  # (N,)
    deltas: torch.Tensor  # (B, N, 4)
    logits: torch.Tensor  # (B, N, K + 1), with the background last


class DefaultBoxes(DefaultAnchorGenerator):
    """SSD's anchors, centred on the cells of each map."""

    def generate_cell_anchors(self, sizes: Sequence[float], aspect_ratios: Sequence[float]) -> torch.Tensor:
        """`sizes` are this level's and the next's. Each ratio counts both ways, beside two squares."""
        ratios = [1, *aspect_ratios, *(1 / ratio for ratio in aspect_ratios)]
        between = super().generate_cell_anchors([math.sqrt(sizes[0] * sizes[1])], [1])
        return torch.cat([super().generate_cell_anchors(sizes[:1], ratios), between])

    def forward(self, maps: list[torch.Tensor]) -> list[Boxes]:
        """Each map's boxes by row, column and shape. Detectron2's own method gives the same, with a warning."""
        boxes = []
        for x, stride, shapes in zip(maps, self.strides, self.cell_anchors, strict=True):
            rows, columns = (torch.arange(side, device=shapes.device) for side in x.shape[2:])
            ys, xs = torch.meshgrid((rows + 0.5) * stride, (columns + 0.5) * stride, indexing="ij")
            centers = torch.stack([xs, ys, xs, ys], dim=2)
            boxes.append(Boxes((centers.view(-1, 1, 4) + shapes).view(-1, 4)))
        return boxes


@META_ARCH_REGISTRY.register()
class SSD(SingleStageDetector):
    """Predicts a box and a class for each default box, on the backbone's maps and on further, coarser ones."""

    @configurable
    def __init__(
        self,
        *,
        in_features: Sequence[str],
        num_classes: int,
        extra_widths: Sequence[int],
        sizes: Sequence[float],
        aspect_ratios: Sequence[Sequence[float]],
        feature_length: float = 0.0,
        **kwargs: Any,
    ) -> None:
        """The arguments are the keys of MODEL.SSD, which `rsd2.config.keys` explains."""
        super().__init__(**kwargs)
        shapes = self.backbone.output_shape()
        for name in in_features:
            require_choice("an entry of MODEL.SSD.IN_FEATURES", name, shapes)
        widths = [shapes[name].channels for name in in_features]
        strides = [shapes[name].stride for name in in_features]
        self.in_features = in_features
        self.num_classes = num_classes
        self.feature_length = feature_length
        self.size_divisibility = max(*strides, self.backbone.size_divisibility)
        self.extras = nn.ModuleList(
            nn.Sequential(nn.Conv2d(before, width // 2, 1), nn.ReLU(), nn.Conv2d(width // 2, width, 3, 2, 1), nn.ReLU())
            for before, width in pairwise([widths[-1], *extra_widths])
        )
        widths += extra_widths
        strides += [strides[-1] * 2**level for level in range(1, len(extra_widths) + 1)]
        if not len(widths) == len(aspect_ratios) == len(sizes) - 1:
            raise Rsd2Error(f"SSD's {len(widths)} maps need as many MODEL.SSD.ASPECT_RATIOS, and one more of SIZES")

        self.default_boxes = DefaultBoxes(sizes=list(pairwise(sizes)), aspect_ratios=aspect_ratios, strides=strides)
        self.box_coding = Box2BoxTransform(weights=(10, 10, 5, 5))
        self.widths = widths
        self.predictors = self.build_predictors(widths)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    @classmethod
    def from_config(cls, cfg: CfgNode) -> dict[str, Any]:
        settings = {key.lower(): value for key, value in cfg.MODEL.SSD.items()}
        return {**super().from_config(cfg), **settings, "num_classes": cfg.MODEL.ROI_HEADS.NUM_CLASSES}

    @classmethod
    def contract(cls, cfg: CfgNode) -> Contract:
        return Contract(sections=("SSD",))

    def build_predictors(self, widths: Sequence[int]) -> nn.ModuleList:
        """A 3x3 convolution for each map, of these `widths`, that gives each default box's deltas and logits."""
        predictors = nn.ModuleList()
        for width, count in zip(widths, self.default_boxes.num_anchors, strict=True):
            predictor = nn.Conv2d(width, count * (5 + self.num_classes), 3, padding=1)
            nn.init.normal_(predictor.weight, std=0.001)
            bias = predictor.get_parameter("bias").data.zero_().view(count, -1)
            bias[:, -1] = math.log(20 * self.num_classes)  # 95% background
            predictors.append(predictor)
        return predictors

    def pyramid(self, features: dict[str, torch.Tensor]) -> list[torch.Tensor]:
        """The maps to predict from, fine to coarse: the backbone's, then the extra layers'."""
        maps = [features[name] for name in self.in_features]
        if self.feature_length:
            maps = [self.feature_length * F.normalize(x, dim=1) for x in maps]
        for layer in self.extras:
            maps.append(layer(maps[-1]))
        return maps

    def apply_predictors(self, maps: list[torch.Tensor]) -> list[torch.Tensor]:
        """The raw outputs for each map of the `pyramid`."""
        return [predictor(x) for predictor, x in zip(self.predictors, maps, strict=True)]

    def network(self, images: torch.Tensor) -> list[torch.Tensor]:
        return self.apply_predictors(self.pyramid(self.backbone(images)))

    def interpret(self, maps: list[torch.Tensor]) -> Predictions:
        flat = flatten_maps(maps, 5 + self.num_classes)
        return Predictions(Boxes.cat(self.default_boxes(maps)), flat[..., :4], flat[..., 4:])

    def decode(self, predictions: Predictions) -> tuple[torch.Tensor, torch.Tensor]:
        # Detectron2 takes the images of a batch as it would the classes of one box.
        boxes = self.box_coding.apply_deltas(predictions.deltas.transpose(0, 1).flatten(1), predictions.anchors.tensor)
        return boxes.reshape(boxes.shape[0], -1, 4).transpose(0, 1), predictions.logits.softmax(dim=2)[..., :-1]

    def losses(self, predictions: Predictions, inputs: list[dict[str, Any]]) -> dict[str, torch.Tensor]:
        """Smooth L1 on the positives, and cross-entropy on them and on the hardest negatives, over the positives."""
        anchors = predictions.anchors
        location = []
        classification = []
        positives = 0
        for item, deltas, logits in zip(inputs, predictions.deltas, predictions.logits, strict=True):
            objects = item["instances"].to(self.device)
            owner = _match(anchors, objects.gt_boxes)
            positive = owner >= 0
            matched = objects[owner[positive]]
            positives += len(matched)

            wanted = self.box_coding.get_deltas(anchors.tensor[positive], matched.gt_boxes.tensor)
            location.append(F.smooth_l1_loss(deltas[positive], wanted, reduction="sum"))

            log_probabilities = logits.log_softmax(dim=1)
            on_objects = F.nll_loss(log_probabilities[positive], matched.gt_classes, reduction="sum")
            on_background = -log_probabilities[~positive & ~in_ignored_regions(item, anchors.tensor), -1]
            negatives = min(len(on_background), _NEGATIVES_PER_POSITIVE * max(1, len(matched)))
            classification.append(on_objects + on_background.topk(negatives).values.sum())
        count = max(positives, len(inputs))  # the floor keeps an empty batch from a huge step
        return {"loss_loc": torch.stack(location).sum() / count, "loss_cls": torch.stack(classification).sum() / count}


def _match(anchors: Boxes, objects: Boxes) -> torch.Tensor:
    """For each anchor the index of its object, or -1. Every object gets at least its best anchor."""
    if not len(objects):
        return torch.full((len(anchors),), -1, device=anchors.device)
    iou = pairwise_iou(objects, anchors)
    best, owner = iou.max(dim=0)
    owner[best < _MATCH_IOU] = -1
    owner[iou.argmax(dim=1)] = torch.arange(len(objects), device=owner.device)
    return owner
