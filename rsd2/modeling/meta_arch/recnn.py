"""The region-enhanced CNN (Lei et al., IEEE TGRS 58(8), 2020): SSD with a saliency branch and multilayer fusion."""

from collections.abc import Sequence
from typing import Any

import torch
from detectron2.config import CfgNode, configurable
from detectron2.modeling import META_ARCH_REGISTRY
from detectron2.modeling.postprocessing import sem_seg_postprocess
from detectron2.structures import ImageList
from torch.nn import functional as F

from rsd2.errors import Rsd2Error, require_choice
from rsd2.modeling.contract import Contract
from rsd2.modeling.deconvolution import Decoder, MultilayerFusion
from rsd2.modeling.meta_arch.ssd import SSD

_IGNORE = 255
_PLAIN = ("loss_loc", "loss_cls")
_FUSED = ("loss_fused_loc", "loss_fused_cls")


@META_ARCH_REGISTRY.register()
class RECNN(SSD):
    """SSD whose maps are fused before they predict, with a branch that learns a saliency map from the backbone.

    With fusion, SSD's own predictors serve the first phase of training alone.
    """

    @configurable
    def __init__(
        self,
        *,
        fusion: bool,
        fusion_width: int,
        prediction_width: int,
        saliency_weight: float,
        decoder_widths: Sequence[Sequence[int]],
        saliency_feature: str = "",
        return_saliency: bool = False,
        **kwargs: Any,
    ) -> None:
        """The arguments are the keys of MODEL.RECNN, which `rsd2.config.keys` explains, and SSD's."""
        super().__init__(**kwargs)
        if return_saliency and not saliency_weight:
            raise Rsd2Error("MODEL.RECNN.RETURN_SALIENCY needs a model with the saliency branch")
        self.saliency_weight = saliency_weight
        self.saliency_feature = saliency_feature or self.in_features[-1]
        self.return_saliency = return_saliency
        self.fusion: MultilayerFusion | None = None
        self.branch: Decoder | None = None  # reconstructs the saliency map
        if fusion:
            predictors = self.build_predictors([prediction_width] * len(self.widths))
            self.fusion = MultilayerFusion(self.widths, fusion_width, prediction_width, predictors)
        if saliency_weight:
            require_choice("MODEL.RECNN.SALIENCY_FEATURE", self.saliency_feature, self.in_features)
            self.branch = Decoder(self.widths[self.in_features.index(self.saliency_feature)], decoder_widths)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    @classmethod
    def from_config(cls, cfg: CfgNode) -> dict[str, Any]:
        return super().from_config(cfg) | {key.lower(): value for key, value in cfg.MODEL.RECNN.items()}

    @classmethod
    def contract(cls, cfg: CfgNode) -> Contract:
        gives = ("instances", "sem_seg") if cfg.MODEL.RECNN.RETURN_SALIENCY else ("instances",)
        return Contract(gives=gives, skips_layers=True, sections=("SSD", "RECNN"))

    def network(self, images: torch.Tensor) -> list[torch.Tensor]:
        maps = self.pyramid(self.backbone(images))
        return self.fusion(maps) if self.fusion else self.apply_predictors(maps)

    def forward(self, inputs: list[dict[str, Any]]) -> Any:
        """As for any detector. Training the branch needs "sem_seg" (H, W): 1 salient, 0 not, and 255 unknown.

        With `return_saliency`, each result also has "sem_seg" (2, H, W): the logits of background and salient.
        """
        if self.training:
            return self._losses(inputs)
        results = super().forward(inputs)
        if self.return_saliency:
            images = self.preprocess(inputs)
            logits = self._saliency(self.backbone(images.tensor), images)
            for result, values, size in zip(results, logits, images.image_sizes, strict=True):
                result["sem_seg"] = sem_seg_postprocess(values, size, *result["instances"].image_size)
        return results

    def _losses(self, inputs: list[dict[str, Any]]) -> dict[str, torch.Tensor]:
        """Equation 6. A stage may name the losses of a part that is absent, so that one schedule serves all."""
        box_losses = _FUSED if self.fusion else _PLAIN
        wanted = self.wanted_losses or ((*box_losses, "loss_saliency") if self.branch else box_losses)
        images = self.preprocess(inputs)
        features = self.backbone(images.tensor)
        maps = self.pyramid(features)
        losses = dict.fromkeys((*_FUSED, "loss_saliency"), images.tensor.new_zeros(()))
        for names, head in ((_PLAIN, self.apply_predictors), (_FUSED, self.fusion)):
            if head and set(names) & set(wanted):
                predictions = self.interpret(head(maps))
                with torch.autocast(self.device.type, enabled=False):
                    losses |= zip(names, self.losses(predictions, inputs).values(), strict=True)
        if self.branch and "loss_saliency" in wanted:
            losses["loss_saliency"] = self._saliency_loss(self._saliency(features, images), inputs)
        return {name: loss for name, loss in losses.items() if name in wanted}

    def _saliency_loss(self, logits: torch.Tensor, inputs: list[dict[str, Any]]) -> torch.Tensor:
        """Equations 1 and 2 over the pixels that have a target, times alpha."""
        if "sem_seg" not in inputs[0]:
            raise Rsd2Error("the saliency branch has no targets: set INPUT.MASKS.SOURCE")
        masks = [item["sem_seg"].to(self.device) for item in inputs]
        targets = ImageList.from_tensors(masks, self.size_divisibility, _IGNORE).tensor.long()
        total = F.cross_entropy(logits, targets, ignore_index=_IGNORE, reduction="sum")
        return self.saliency_weight * total / (targets != _IGNORE).sum().clamp(min=1)

    def _saliency(self, features: dict[str, torch.Tensor], images: ImageList) -> torch.Tensor:
        assert self.branch is not None
        indices = [value for name, value in features.items() if name.startswith("indices")]
        logits = self.branch(features[self.saliency_feature], indices).float().contiguous()
        return F.interpolate(logits, images.tensor.shape[2:], mode="bilinear")
