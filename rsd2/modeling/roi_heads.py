"""ROI heads for Detectron2's Faster R-CNN: soft-NMS, quicker pooling on a CPU, and hard example mining."""

from typing import Any

import torch
from detectron2.config import CfgNode, configurable
from detectron2.layers import ROIAlign, ShapeSpec
from detectron2.modeling import ROI_HEADS_REGISTRY, FastRCNNOutputLayers, StandardROIHeads
from detectron2.structures import ImageList, Instances
from torch.nn import functional as F

from rsd2.errors import Rsd2Error
from rsd2.modeling.nms import Suppression
from rsd2.ops import soft_nms
from rsd2.ops.bilinear import roi_align

_DUPLICATE_IOU = 0.7


class QuickROIAlign(ROIAlign):
    """Detectron2's RoIAlign, through `rsd2.ops.bilinear` where that is quicker."""

    def forward(self, x: torch.Tensor, rois: torch.Tensor) -> torch.Tensor:
        if x.is_cpu and self.aligned and self.sampling_ratio > 0 and len(set(self.output_size)) == 1 and len(rois):
            return roi_align(x, rois, self.output_size[0], self.spatial_scale, self.sampling_ratio)
        return super().forward(x, rois)


class SoftNMSOutputLayers(FastRCNNOutputLayers):
    """Detectron2's box predictor, with a `Suppression` in place of its NMS."""

    @configurable
    def __init__(self, input_shape: ShapeSpec, *, suppression: Suppression, **kwargs: Any) -> None:
        super().__init__(input_shape, **kwargs)
        self.suppression = suppression

    @classmethod
    def from_config(cls, cfg: CfgNode, input_shape: ShapeSpec) -> dict[str, Any]:
        return {**super().from_config(cfg, input_shape), "suppression": Suppression.from_config(cfg)}

    def inference(
        self, predictions: tuple[torch.Tensor, torch.Tensor], proposals: list[Instances]
    ) -> tuple[list[Instances], list[torch.Tensor]]:
        """For each image, its detections and the proposal that each came from."""
        boxes = self.predict_boxes(predictions, proposals)
        scores = self.predict_probs(predictions, proposals)
        results = [
            self.suppression(image_boxes.unflatten(1, (-1, 4)), image_scores[:, :-1], image.image_size)
            for image_boxes, image_scores, image in zip(boxes, scores, proposals, strict=True)
        ]
        return [instances for instances, _ in results], [rows for _, rows in results]


@ROI_HEADS_REGISTRY.register()
class SoftNMSROIHeads(StandardROIHeads):
    """StandardROIHeads, with the same weights, that follows MODEL.NMS and pools sooner."""

    @classmethod
    def from_config(cls, cfg: CfgNode, input_shape: dict[str, ShapeSpec]) -> dict[str, Any]:
        arguments: dict[str, Any] = super().from_config(cfg, input_shape)
        arguments["box_predictor"] = SoftNMSOutputLayers(cfg, arguments["box_head"].output_shape)
        poolers = arguments["box_pooler"].level_poolers
        for level, plain in enumerate(poolers):
            if isinstance(plain, ROIAlign):
                poolers[level] = QuickROIAlign(
                    plain.output_size, plain.spatial_scale, plain.sampling_ratio, plain.aligned
                )
        return arguments


@ROI_HEADS_REGISTRY.register()
class OHEMROIHeads(SoftNMSROIHeads):
    """Trains on each image's proposals of highest loss (Shrivastava et al. 2016), as many as it would have sampled."""

    @configurable
    def __init__(self, *, batch_size_per_image: int, **kwargs: Any) -> None:
        super().__init__(batch_size_per_image=2**30, **kwargs)  # so that sampling keeps them all
        if self.mask_on or self.keypoint_on:
            raise Rsd2Error("OHEMROIHeads trains boxes alone, not masks or keypoints")
        self.hard_per_image = batch_size_per_image

    def forward(
        self,
        images: ImageList,
        features: dict[str, torch.Tensor],
        proposals: list[Instances],
        targets: list[Instances] | None = None,
    ) -> tuple[list[Instances], dict[str, torch.Tensor]]:
        if not self.training:
            return super().forward(images, features, proposals)
        hard = self.hardest(features, self.label_and_sample_proposals(proposals, targets))
        return hard, self.box_predictor.losses(self._predict(features, hard), hard)

    @torch.no_grad()
    def hardest(self, features: dict[str, torch.Tensor], proposals: list[Instances]) -> list[Instances]:
        """Each image's labelled proposals of highest loss, hardest first.

        Near-duplicates have the same loss and would be learnt twice, so the harder of each pair stands for both.
        """
        counts = [len(image) for image in proposals]
        logits, deltas = (values.float().split(counts) for values in self._predict(features, proposals))
        hard = []
        for candidates, image_logits, image_deltas in zip(proposals, logits, deltas, strict=True):
            losses = self._loss_of_each(candidates, image_logits, image_deltas)
            kept, _ = soft_nms(
                candidates.proposal_boxes.tensor,
                losses.nan_to_num(),  # a diverging run goes on to the trainer's own check, which names the step
                method="hard",
                iou_threshold=_DUPLICATE_IOU,
                score_threshold=0,
                max_detections=self.hard_per_image,
            )
            hard.append(candidates[kept])
        return hard

    def _loss_of_each(self, proposals: Instances, logits: torch.Tensor, deltas: torch.Tensor) -> torch.Tensor:
        """(N,): each proposal's cross-entropy, plus its box loss if it is an object's."""
        losses = F.cross_entropy(logits, proposals.gt_classes, reduction="none")
        positive = proposals.gt_classes < self.num_classes
        if positive.any():
            objects = proposals[positive]
            by_class = deltas[positive].unflatten(1, (-1, 4)).expand(-1, self.num_classes, -1)
            predicted = by_class[torch.arange(len(objects)), objects.gt_classes]
            coding = self.box_predictor.box2box_transform
            wanted = coding.get_deltas(objects.proposal_boxes.tensor, objects.gt_boxes.tensor)
            errors = F.smooth_l1_loss(predicted, wanted, reduction="none", beta=self.box_predictor.smooth_l1_beta)
            losses[positive] += errors.sum(dim=1)
        return losses

    def _predict(
        self, features: dict[str, torch.Tensor], proposals: list[Instances]
    ) -> tuple[torch.Tensor, torch.Tensor]:
        pooled = self.box_pooler(
            [features[name] for name in self.box_in_features], [x.proposal_boxes for x in proposals]
        )
        return self.box_predictor(self.box_head(pooled))
