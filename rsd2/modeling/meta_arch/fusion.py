"""The single-shot detector with multi-scale feature fusion (Zhuang et al., Remote Sensing 11(5) 594, 2019)."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from detectron2.config import CfgNode, configurable
from detectron2.modeling import META_ARCH_REGISTRY
from torch.nn import functional as F
from torchvision.ops import box_iou

from rsd2.errors import Rsd2Error, require_choice
from rsd2.modeling.anchors import AnchorGrid, DenseGrid
from rsd2.modeling.contract import Contract, Tensors
from rsd2.modeling.fusion_head import FusionHead
from rsd2.modeling.meta_arch.single_stage import SingleStageDetector, flatten_maps

_OBJECT_WEIGHT = 5.0  # the paper's lambda_obj; its other three weights are 1
_QUALITY_WEIGHT = 2  # of the "quality" box and objectness losses, against the class's
_IGNORE_IOU = 0.5  # an anchor whose box overlaps an object so well is not a negative
_PRIOR = 0.01  # objectness at the start, so that the background does not swamp the first steps


class Predictions(NamedTuple):
    """The raw outputs for each of N anchors, in a batch of B images with K classes."""

    grid: AnchorGrid
    offsets: torch.Tensor  # (B, N, 4)
    objectness: torch.Tensor  # (B, N) logits
    classes: torch.Tensor  # (B, N, K) logits
    extras: torch.Tensor  # (B, N, E): what the shape head needs beside a box


class Targets(NamedTuple):
    """Which anchors learn an object and which the background, and what the M positive ones learn."""

    positive: torch.Tensor  # (B, N) bool, true in M places
    negative: torch.Tensor  # (B, N) from 0 to 1: how much each anchor counts as background
    boxes: torch.Tensor  # (M, columns)
    classes: torch.Tensor  # (M,)
    weights: torch.Tensor  # (M,) with a mean of 1


@META_ARCH_REGISTRY.register()
class FusionDetector(SingleStageDetector):
    """Fuses a backbone's maps from coarse to fine, and predicts boxes, objectness and a class at each scale."""

    anchors: torch.Tensor
    # Each of an object's cells is weighted by their number to this power. At -1, all objects would weigh the same.
    cell_count_power = -0.5

    @configurable
    def __init__(
        self,
        *,
        in_features: Sequence[str],
        num_classes: int,
        anchors: Sequence[Sequence[float]],
        widths: Sequence[int] = (128, 256, 512),
        expansion: int = 2,
        num_convs: int = 7,
        dilation: int = 1,
        loss: str = "paper",
        test_flips: bool = False,
        unlabelled_weight: float = 0.0,
        **kwargs: Any,
    ) -> None:
        """The arguments are the keys of MODEL.FUSION, which `rsd2.config_keys` explains."""
        super().__init__(**kwargs)
        shapes = self.backbone.output_shape()
        for name in in_features:
            require_choice("an entry of MODEL.FUSION.IN_FEATURES", name, shapes)
        require_choice("MODEL.FUSION.LOSS", loss, ("paper", "quality"))
        if len(widths) != len(in_features) or len(anchors) % len(in_features):
            raise Rsd2Error(f"{len(anchors)} anchors and {len(widths)} widths do not suit {len(in_features)} scales")
        if num_convs < 3 or num_convs % 2 == 0:
            raise Rsd2Error(f"MODEL.FUSION.NUM_CONVS must be odd and at least 3, but is {num_convs}")
        if not self.test_scales or not all(isinstance(x, int | float) and 0 < x <= 4 for x in self.test_scales):
            raise Rsd2Error(f"MODEL.FUSION.TEST_SCALES must be factors over 0 and up to 4, but is {self.test_scales}")
        if not 0 <= unlabelled_weight <= 1:
            raise Rsd2Error(f"MODEL.FUSION.UNLABELLED_WEIGHT must be within 0 and 1, but is {unlabelled_weight}")

        self.in_features = in_features
        self.num_classes = num_classes
        self.loss = loss
        self.unlabelled_weight = unlabelled_weight
        self.shape_head = self.suppression.head
        self.test_flips = test_flips
        self.strides = [shapes[name].stride for name in in_features]
        self.size_divisibility = max(*self.strides, self.backbone.size_divisibility)
        # Saved with the weights, which mean nothing with other anchors.
        self.register_buffer("anchors", torch.tensor(anchors, dtype=torch.float32))
        self.head = FusionHead(
            in_channels=[shapes[name].channels for name in in_features],
            widths=widths,
            expansion=expansion,
            num_convs=num_convs,
            dilation=dilation,
            out_channels=len(anchors) // len(in_features) * (5 + num_classes),
        )
        for predictor in self.head.predictors:
            assert isinstance(predictor, torch.nn.Conv2d) and predictor.bias is not None
            torch.nn.init.normal_(predictor.weight, std=0.03)
            predictor.bias.data.zero_().view(-1, 5 + num_classes)[:, 4] = math.log(_PRIOR / (1 - _PRIOR))
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    @classmethod
    def from_config(cls, cfg: CfgNode) -> dict[str, Any]:
        settings = {key.lower(): value for key, value in cfg.MODEL.FUSION.items()}
        return {**super().from_config(cfg), **settings, "num_classes": cfg.MODEL.ROI_HEADS.NUM_CLASSES}

    @classmethod
    def contract(cls, cfg: CfgNode) -> Contract:
        flips = 4 if cfg.MODEL.FUSION.TEST_FLIPS else 1
        zooms = [zoom for zoom in cfg.MODEL.FUSION.TEST_SCALES if isinstance(zoom, int | float)]  # building checks
        passes = flips * sum(zoom**2 for zoom in zooms)
        return Contract(fits_scale=True, fits_anchors=True, heeds_unlabelled=True, test_passes=passes)

    def adapt_to_classes(self, stored: Tensors, stored_classes: Sequence[str], classes: Sequence[str]) -> Tensors:
        """The predictors, with the stored rows for boxes, for objectness, and for classes of the same name."""
        shared = [name for name in classes if name in stored_classes]
        own_rows = [*range(5), *(5 + classes.index(name) for name in shared)]
        stored_rows = [*range(5), *(5 + stored_classes.index(name) for name in shared)]
        adapted = {}
        for name, own in self.head.predictors.state_dict(prefix="head.predictors.").items():
            if name in stored and stored_classes:
                merged = own.to("cpu", copy=True).unflatten(0, (-1, 5 + len(classes)))
                kept = stored[name].unflatten(0, (-1, 5 + len(stored_classes)))[:, stored_rows]
                if kept.shape == merged[:, own_rows].shape:
                    merged[:, own_rows] = kept
                    adapted[name] = merged.flatten(0, 1)
        return adapted

    def network(self, images: torch.Tensor) -> list[torch.Tensor]:
        features = self.backbone(images)
        return self.head([features[name] for name in self.in_features])

    def predict(self, images: torch.Tensor) -> Predictions:
        """With `test_flips`, eval mode averages the raw outputs over the image's four flips."""
        maps = self.network(images)
        if self.test_flips and not self.training:
            views = [[self._mirror(x, axes) for x in self.network(images.flip(axes))] for axes in ([2], [3], [2, 3])]
            maps = [torch.stack(level).mean(dim=0) for level in zip(maps, *views, strict=True)]
        return self.interpret(maps)

    def interpret(self, maps: list[torch.Tensor]) -> Predictions:
        grid_type = AnchorGrid if self.loss == "paper" else DenseGrid
        grid = grid_type.build(self.anchors, [x.shape[2:] for x in maps], self.strides)
        flat = flatten_maps(maps, 5 + self.num_classes)
        return Predictions(grid, flat[..., :4], flat[..., 4], flat[..., 5:], flat[..., :0])

    def decode(self, predictions: Predictions) -> tuple[torch.Tensor, torch.Tensor]:
        """A score is the objectness of equation 5, times the class's share of the softmax."""
        grid, offsets, objectness, classes, extras = predictions
        return self.shape_head.decode(grid.decode(offsets), extras), objectness.sigmoid()[..., None] * classes.softmax(
            dim=2
        )

    def losses(self, predictions: Predictions, inputs: list[dict[str, Any]]) -> dict[str, torch.Tensor]:
        """Equations 6 to 9, as means over the images; or the "quality" losses, as means over the positives."""
        boxes = predictions.grid.decode(predictions.offsets)
        targets = self._targets(predictions.grid, boxes.detach(), inputs)
        if any("unlabelled_classes" in item for item in inputs):
            sides = (boxes[..., 2:] - boxes[..., :2]).detach().prod(dim=-1).sqrt()
            shares = labelled_share(predictions.classes, inputs, sides).clamp(min=self.unlabelled_weight)
            targets = targets._replace(negative=targets.negative * shares)
        entropy = F.cross_entropy(predictions.classes[targets.positive], targets.classes, reduction="none")
        loss_cls = (targets.weights * entropy).sum()
        if self.loss == "paper":
            loss_loc, loss_conf = _squared_errors(predictions, targets)
            count = len(inputs)
        else:
            predicted = boxes[targets.positive], predictions.extras[targets.positive]
            loss_loc, loss_conf = _quality_losses(
                predictions, *self.shape_head.compare(*predicted, targets.boxes), targets
            )
            count = max(len(targets.boxes), len(inputs))  # the floor keeps an empty batch from a huge step
        return {"loss_loc": loss_loc / count, "loss_conf": loss_conf / count, "loss_cls": loss_cls / count}

    def _mirror(self, x: torch.Tensor, axes: list[int]) -> torch.Tensor:
        """A map of raw outputs, changed so that its boxes are flipped along `axes` of the image."""
        order = torch.arange(int(x.shape[1])).view(-1, 5 + self.num_classes)
        signs = torch.ones(order.shape)
        for side in (3 - axis for axis in axes):
            if self.loss == "paper":
                signs[:, side] = -1  # the centre's place in its cell
            else:
                order[:, [side, side + 2]] = order[:, [side + 2, side]]  # distances to opposite edges
        return x.flip(axes)[:, order.flatten().tolist()] * signs.view(-1, 1, 1).to(x)

    def _targets(self, grid: AnchorGrid, predicted: torch.Tensor, inputs: list[dict[str, Any]]) -> Targets:
        positives = []
        negatives = []
        boxes = []
        classes = []
        anchor_counts = []  # for each positive, how many its object has
        for item, image_boxes in zip(inputs, predicted, strict=True):
            objects = item["instances"].to(self.device)
            owner = self.shape_head.assign(grid, objects.gt_boxes.tensor)
            positive = owner >= 0
            negative = (owner < 0) & ~self.ignored(item, image_boxes)
            if self.loss == "paper":
                negative &= ~(box_iou(image_boxes, objects.gt_boxes.tensor) >= _IGNORE_IOU).any(dim=1)
            positives.append(positive)
            negatives.append(negative)
            boxes.append(objects.gt_boxes.tensor[owner[positive]])
            classes.append(objects.gt_classes[owner[positive]])
            anchor_counts.append(owner[positive].bincount()[owner[positive]])
        weights = torch.cat(anchor_counts).float() ** self.cell_count_power
        return Targets(
            positive=torch.stack(positives),
            negative=torch.stack(negatives),
            boxes=torch.cat(boxes),
            classes=torch.cat(classes),
            weights=weights / weights.mean(),
        )


def labelled_share(
    logits: torch.Tensor, inputs: list[dict[str, Any]], sides: torch.Tensor | None = None
) -> torch.Tensor:
    """(B, ...): the chance that an object there would have a label, from the classes' logits (B, ..., K).

    A place with no label is background only so far. It has no gradient, or the model could escape the blame for
    a false alarm by calling it one of the sample's "unlabelled_classes". Those may have labels from some size
    up, which the objects' `sides` (B, ...) are held against. Without these, all count as small.
    """
    shares = logits.new_ones(logits.shape[:-1], dtype=torch.float32)
    for number, item in enumerate(inputs):
        if unlabelled := item.get("unlabelled_classes"):
            chances = logits[number].detach().float().softmax(dim=-1)[..., list(unlabelled)]
            if sides is not None:
                chances *= sides[number, ..., None] < chances.new_tensor(list(unlabelled.values()))
            shares[number] -= chances.sum(dim=-1)
    return shares.clamp(min=0)


def _squared_errors(predictions: Predictions, targets: Targets) -> tuple[torch.Tensor, torch.Tensor]:
    """Equations 7 and 8, summed over the batch."""
    offsets = predictions.offsets[targets.positive]
    wanted = predictions.grid.encode(targets.boxes, targets.positive.nonzero()[:, 1])
    location = (torch.cat([offsets[:, :2].sigmoid(), offsets[:, 2:]], dim=1) - wanted).square().sum()
    confidence = predictions.objectness.sigmoid()
    missed = (1 - confidence[targets.positive]).square().sum()
    false_alarms = (targets.negative * confidence.square()).sum()
    return location, _OBJECT_WEIGHT * missed + false_alarms


def _quality_losses(
    predictions: Predictions, errors: torch.Tensor, ious: torch.Tensor, targets: Targets
) -> tuple[torch.Tensor, torch.Tensor]:
    """The positives' `errors`, and quality focal loss (Li et al. 2020): objectness learns the IoU of its own box."""
    location = (targets.weights * errors).sum()
    quality = torch.zeros_like(predictions.objectness)
    quality[targets.positive] = ious
    entropy = F.binary_cross_entropy_with_logits(predictions.objectness, quality, reduction="none")
    focal = entropy * (predictions.objectness.sigmoid() - quality).square()
    confidence = (targets.weights * focal[targets.positive]).sum() + (targets.negative * focal).sum()
    return _QUALITY_WEIGHT * location, _QUALITY_WEIGHT * confidence
