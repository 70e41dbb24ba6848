"""A super-resolution network before any detector (Rabbi et al., Remote Sensing 12(9) 1432, 2020)."""

from collections.abc import Callable
from typing import Any

import torch
from detectron2.config import CfgNode, configurable
from detectron2.modeling import META_ARCH_REGISTRY, build_model
from torch import nn
from torch.nn import functional as F

from rsd2.errors import Rsd2Error, require_choice
from rsd2.modeling.contract import (
    Contract,
    PretrainedParts,
    Tensors,
    contract_of,
    false_positives,
    pretrained_parts,
)
from rsd2.modeling.dense import DenseDetector, output_size
from rsd2.modeling.stock_trainer import refuse_default_trainer
from rsd2.modeling.super_resolution.crops import (
    Crop,
    at_detector_size,
    gradient_past_batching,
    group_by_size,
    with_image,
)
from rsd2.modeling.super_resolution.networks import FACTOR, Enlarged, Enlarger, Generator, build_generator, stack_images
from rsd2.modeling.super_resolution.objective import Objective
from rsd2.ops.precision import has_bfloat16, in_bfloat16

_TILE = 1024  # of a scene, in the generator's pixels, whose maps take the most memory


@META_ARCH_REGISTRY.register()
class SuperResolutionDetector(Enlarger):
    """A generator enlarges each image by 4, and any other meta-architecture detects in the result."""

    @configurable
    def __init__(
        self,
        *,
        generator: nn.Module,
        detector: nn.Module,
        build_objective: Callable[[], Objective] | None = None,
        detector_input: str = "end_to_end",
        detection_weight: float = 1.0,
        frozen_detector_teaches: bool = False,
        bfloat16: bool = False,
    ) -> None:
        """
        Args:
            build_objective: called by `start_training` alone, so that prediction builds no discriminator.
            detector_input: what the detector trains on. "end_to_end": the generator's image, with the gradient
                flowing back (equation 18). "separate": the same, detached. "high_resolution": the true image.
            detection_weight: equation 17's eta. MODEL.SR in `rsd2.config.keys` explains the arguments after it.
        """
        super().__init__()
        require_choice("MODEL.SR.DETECTOR_INPUT", detector_input, ("end_to_end", "separate", "high_resolution"))
        self.generator = generator
        self.detector = detector
        self._build_objective = build_objective
        self.detector_input = detector_input
        self.detection_weight = detection_weight
        self.frozen_detector_teaches = frozen_detector_teaches
        self.trains_in_bfloat16 = bfloat16
        self.training_only: Objective | None = None
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    @classmethod
    def from_config(cls, cfg: CfgNode) -> dict[str, Any]:
        refuse_default_trainer(cfg)
        others = [name for name, architecture in META_ARCH_REGISTRY if architecture is not cls]
        require_choice("MODEL.SR.DETECTOR", cfg.MODEL.SR.DETECTOR, others)
        inner = _detector_config(cfg)
        generator = build_generator(cfg)
        return {
            "generator": generator,
            "detector": build_model(inner),
            "build_objective": (lambda: Objective(inner)) if isinstance(generator, Generator) else None,
            "detector_input": cfg.MODEL.SR.DETECTOR_INPUT,
            "detection_weight": cfg.MODEL.SR.DETECTION_WEIGHT,
            "frozen_detector_teaches": cfg.MODEL.SR.FROZEN_DETECTOR_TEACHES,
            "bfloat16": cfg.MODEL.SR.BFLOAT16,
        }

    @classmethod
    def contract(cls, cfg: CfgNode) -> Contract:
        is_own_detector = cfg.MODEL.SR.DETECTOR == cfg.MODEL.META_ARCHITECTURE  # which building refuses
        inner = Contract() if is_own_detector else contract_of(_detector_config(cfg))
        return Contract(
            gives=(*inner.gives, "sr_image"),
            geometry=inner.geometry,
            enlargement=1 if cfg.MODEL.SR.NETWORK == "none" else FACTOR,
            rescales=inner.rescales,
            learns=tuple(geometry for geometry in inner.learns if not geometry.is_outline),
            pyramid=inner.pyramid,
            reports_false_positives=inner.reports_false_positives,
            handles_unlabelled_classes=inner.handles_unlabelled_classes,
            test_passes=inner.test_passes,
            usual_threshold=inner.usual_threshold,
            tile=round(_TILE * max(1.0, cfg.INPUT.SCALE)),
            skips_layers=True,
            two_stage=inner.two_stage,
            sections=inner.sections,
        )

    @property
    def device(self) -> torch.device:
        return next(self.detector.parameters()).device

    @property
    def enlargement(self) -> int:
        """Pixels of the detector's image to one of the input, along each side."""
        return FACTOR if getattr(self.generator, "enlarge", True) else 1

    def start_training(self) -> None:
        """Build the discriminator and the perceptual network."""
        if self._build_objective:
            self.training_only = self._build_objective().to(self.device, memory_format=torch.channels_last)  # type: ignore[call-overload]

    def pretrained_parts(self) -> PretrainedParts:
        perceptual = self.training_only.perceptual if self.training_only else None
        return PretrainedParts(pretrained_parts(self.detector).backbone, self.generator, perceptual)

    def onnx_metadata(self) -> dict[str, Any]:
        """A detector that cannot be exported is left out of the graph."""
        inner = self._detector_metadata()
        if inner is None:
            return {"size_multiple": 1}
        if inner["scale"] != 1:  # the graph applies it, since that must come after the generator
            return inner | {"size_multiple": 1, "scale": 1.0, "test_scales": [1.0]}
        return inner | {"size_multiple": inner["size_multiple"] // self.enlargement}

    def onnx_outputs(self, images: torch.Tensor) -> dict[str, torch.Tensor]:
        """The enlarged image, and a single-stage detector's boxes in the frame of the input."""
        enlarged = self.infer(images)["sr_image"]
        outputs = {"sr_image": enlarged.clamp(0, 255)}
        if not isinstance(self.detector, DenseDetector):
            return outputs
        scale = self.detector.scale
        zooms = [1.0] if scale == 1 else [scale * zoom for zoom in self.detector.test_scales]
        views = [self._onnx_view(self.detector, enlarged, zoom) for zoom in zooms]
        return outputs | {key: torch.cat([view[key] for view in views], dim=1) for key in views[0]}

    def _onnx_view(self, detector: DenseDetector, images: torch.Tensor, zoom: float) -> Tensors:
        """The detector's outputs for the generator's `images` at this zoom, with boxes in the frame of the input."""
        if detector.scale != 1:
            images = F.interpolate(images, scale_factor=zoom, mode="bilinear")
            multiple = detector.size_divisibility
            below, right = ((multiple - side % multiple) % multiple for side in images.shape[2:])
            images = F.pad(images - detector.pixel_mean, (0, right, 0, below)) + detector.pixel_mean
        outputs = detector.onnx_outputs(images)
        shrink = 1 / (zoom * self.enlargement)
        return outputs | {"boxes": detector.suppression.head.move(outputs["boxes"], (shrink, shrink))}

    def forward(self, inputs: list[dict[str, Any]]) -> Any:
        """
        Args:
            inputs: as for any detector, with a low-resolution "image" and boxes in its frame. Training also needs
                "hr_image" (C, 4H, 4W). `rsd2.modeling.super_resolution.crops` tells of crops of several sizes.

        Returns:
            In training, a dict of losses. Otherwise "instances" for each image, in the frame of "height" and
            "width" or else of the input, and "sr_image" (C, 4H, 4W) in [0, 255].
        """
        if self.training:
            return self._losses(inputs)
        enlarged = [self.enlarge(item["image"])["sr_image"] for item in inputs]
        samples = [
            {"image": image, "height": height, "width": width}
            for image, (height, width) in zip(enlarged, map(output_size, inputs), strict=True)
        ]
        results = self.detector(samples)
        return [result | {"sr_image": image.clamp(0, 255)} for result, image in zip(results, enlarged, strict=True)]

    def infer(self, images: torch.Tensor) -> dict[str, torch.Tensor]:
        """The generator's "sr_image", not yet clamped, for a batch (B, C, H, W) in [0, 255]."""
        return {"sr_image": self.generator(images / 255).final * 255}

    def _detector_metadata(self) -> dict[str, Any] | None:
        return self.detector.onnx_metadata() if isinstance(self.detector, DenseDetector) else None

    def _losses(self, inputs: list[Crop]) -> Tensors:
        trains_generator = _is_trainable(self.generator)
        if trains_generator and self.training_only is None:
            raise Rsd2Error("call start_training() first: it builds the discriminator and the perceptual network")
        runs_detector = _is_trainable(self.detector) or (trains_generator and self._is_taught_by_frozen_detector)
        needs_enlarged = runs_detector and self.detector_input != "high_resolution"
        images = [crop["hr_image" if "hr_image" in crop else "image"].to(self.device) for crop in inputs]

        groups = group_by_size(inputs)
        # The generator learns from the finest level. A crop of the next has nine times the pixels.
        learnt = [numbers for numbers in groups if trains_generator and not inputs[numbers[0]].get("level")]
        losses = self._zero_losses() if trains_generator and not learnt else {}
        for numbers in groups if needs_enlarged else learnt:
            crops = [inputs[number] for number in numbers]
            with torch.set_grad_enabled(numbers in learnt):
                enlarged = self._generate(stack_images(crops, "image", self.device))
            if numbers in learnt and self.training_only:
                share = len(numbers) / sum(map(len, learnt))
                truth = stack_images(crops, "hr_image", self.device)
                for name, loss in self.training_only(enlarged, truth, self.wanted_losses).items():
                    losses[name] = losses.get(name, 0) + share * loss
            if needs_enlarged:
                for number, image in zip(numbers, enlarged.final * 255, strict=True):
                    images[number] = image
        self.false_positives = ()
        return losses | self._detector_losses(inputs, images) if runs_detector else losses

    @property
    def _is_taught_by_frozen_detector(self) -> bool:
        """Not in a stage that names only the generator's own losses."""
        own = self.training_only.weights if self.training_only else {}
        wants_others = not self.wanted_losses or any(name not in own for name in self.wanted_losses)
        return self.frozen_detector_teaches and wants_others

    def _zero_losses(self) -> Tensors:
        """The generator's, for the rare batch with no crop of the finest level."""
        assert self.training_only is not None
        zero = 0 * next(self.generator.parameters()).sum()
        return {
            name: zero for name, weight in self.training_only.weights.items() if weight or name in self.wanted_losses
        }

    def _generate(self, images: torch.Tensor) -> Enlarged:
        if not (self.trains_in_bfloat16 and has_bfloat16(images.device)):
            return self.generator(images)
        with in_bfloat16():
            return Enlarged(*(image.float() for image in self.generator(images)))

    def _detector_losses(self, crops: list[Crop], images: list[torch.Tensor]) -> Tensors:
        """For an image (C, h, w) in [0, 255] of each crop."""
        batch = at_detector_size(crops, images)
        batch = batch if self.detector_input == "end_to_end" else batch.detach()
        with gradient_past_batching(self.detector, batch) as given:
            losses = self.detector([with_image(crop, image) for crop, image in zip(crops, given, strict=True)])
        shrink = [crop["image"].shape[2] / batch.shape[3] for crop in crops]
        self.false_positives = [
            alarm._replace(x=alarm.x * shrink[alarm.crop], y=alarm.y * shrink[alarm.crop])
            for alarm in false_positives(self.detector)
        ]
        return {name: self.detection_weight * loss for name, loss in losses.items()}


def _detector_config(cfg: CfgNode) -> CfgNode:
    inner = cfg.clone()
    inner.defrost()
    inner.MODEL.META_ARCHITECTURE = cfg.MODEL.SR.DETECTOR
    return inner


def _is_trainable(module: nn.Module) -> bool:
    return any(parameter.requires_grad for parameter in module.parameters())
