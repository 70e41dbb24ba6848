"""The single-shot detector with multi-scale feature fusion (Zhuang et al., Remote Sensing 11(5) 594, 2019)."""

from collections.abc import Sequence
from typing import Any

import torch
from detectron2.config import CfgNode, configurable
from detectron2.modeling import META_ARCH_REGISTRY
from torchvision.ops import box_iou

from rsd2.errors import require_choice, require_share
from rsd2.modeling.anchors import AnchorGrid, DenseGrid
from rsd2.modeling.contract import Contract, Tensors
from rsd2.modeling.detector.losses import class_loss, quality_losses
from rsd2.modeling.detector.targets import Targets, assign_targets, discount_unlabelled
from rsd2.modeling.fusion_head import Predictions, adapt_predictors, build_fusion_head
from rsd2.modeling.meta_arch.single_stage import SingleStageDetector

_OBJECT_WEIGHT = 5.0  # the paper's lambda_obj; its other three weights are 1
_CELL_COUNT_POWER = -0.5
_IGNORE_IOU = 0.5  # an anchor whose box overlaps an object so well is not a negative


@META_ARCH_REGISTRY.register()
class FusionDetector(SingleStageDetector):
    """Fuses a backbone's maps from coarse to fine, and predicts boxes, objectness and a class at each scale."""

    anchors: torch.Tensor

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
        coarse_dilation: int = 1,
        loss: str = "paper",
        test_flips: bool = False,
        unlabelled_weight: float = 0.0,
        **kwargs: Any,
    ) -> None:
        """The arguments are the keys of MODEL.FUSION, which `rsd2.config.keys` explains."""
        super().__init__(**kwargs)
        require_choice("MODEL.FUSION.LOSS", loss, ("paper", "quality"))
        require_share("MODEL.FUSION.UNLABELLED_WEIGHT", unlabelled_weight)
        self.in_features = in_features
        self.num_classes = num_classes
        self.loss = loss
        self.unlabelled_weight = unlabelled_weight
        self.test_flips = test_flips
        # They are saved with the weights, which mean nothing with other anchors.
        self.register_buffer("anchors", torch.tensor(anchors, dtype=torch.float32))
        layers = widths, expansion, num_convs, dilation, coarse_dilation
        self.head = build_fusion_head(self.backbone, in_features, num_classes, len(anchors), *layers)
        self.strides = [self.backbone.output_shape()[name].stride for name in in_features]
        self.size_divisibility = max(*self.strides, self.backbone.size_divisibility)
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
        return Contract(
            fits_scale=True,
            fits_anchors=True,
            handles_unlabelled_classes=True,
            test_passes=passes,
            sections=("FUSION",),
        )

    def adapt_to_classes(self, stored: Tensors, stored_classes: Sequence[str], classes: Sequence[str]) -> Tensors:
        return adapt_predictors(self.head, stored, stored_classes, classes)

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
        return Predictions.of(maps, grid, self.num_classes)

    def decode(self, predictions: Predictions) -> tuple[torch.Tensor, torch.Tensor]:
        return predictions.boxes, predictions.scores

    def losses(self, predictions: Predictions, inputs: list[dict[str, Any]]) -> dict[str, torch.Tensor]:
        """Return equations 6 to 9 as means over the images, or the "quality" losses."""
        boxes = predictions.boxes
        targets = assign_targets(predictions.grid, boxes, inputs, self.suppression.head, _CELL_COUNT_POWER)
        targets = discount_unlabelled(targets, boxes, predictions.classes, inputs, self.unlabelled_weight)
        if self.loss == "quality":
            return quality_losses(predictions, boxes, targets, self.suppression.head)
        is_near = [
            (box_iou(in_image, item["instances"].gt_boxes.tensor.to(self.device)) >= _IGNORE_IOU).any(dim=1)
            for in_image, item in zip(boxes.detach(), inputs, strict=True)
        ]
        targets = targets._replace(negative=targets.negative * ~torch.stack(is_near))
        loss_loc, loss_conf = _squared_errors(predictions, targets)
        losses = {"loss_loc": loss_loc, "loss_conf": loss_conf, "loss_cls": class_loss(predictions, targets)}
        return {name: loss / len(inputs) for name, loss in losses.items()}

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


def _squared_errors(predictions: Predictions, targets: Targets) -> tuple[torch.Tensor, torch.Tensor]:
    """Equations 7 and 8, summed over the batch."""
    offsets = predictions.offsets[targets.positive]
    wanted = predictions.grid.encode(targets.boxes, targets.positive.nonzero()[:, 1])
    location = (torch.cat([offsets[:, :2].sigmoid(), offsets[:, 2:]], dim=1) - wanted).square().sum()
    confidence = predictions.objectness.sigmoid()
    missed = (1 - confidence[targets.positive]).square().sum()
    false_positives = (targets.negative * confidence.square()).sum()
    return location, _OBJECT_WEIGHT * missed + false_positives
