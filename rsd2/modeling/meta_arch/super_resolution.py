"""A super-resolution network before any detector (Rabbi et al., Remote Sensing 12(9) 1432, 2020)."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from detectron2.config import CfgNode, configurable
from detectron2.modeling import META_ARCH_REGISTRY, build_model
from detectron2.structures import Boxes, Instances
from torch import nn
from torch.nn import functional as F

from rsd2.errors import Rsd2Error, require_choice
from rsd2.modeling.contract import Contract, Model, PretrainedParts, contract_of, pretrained_parts
from rsd2.modeling.meta_arch.single_stage import output_size
from rsd2.modeling.super_resolution.networks import FACTOR, Enlarger, Generator, build_generator, stack_images
from rsd2.modeling.super_resolution.objective import Objective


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
    ) -> None:
        """
        Args:
            build_objective: called by `start_training` alone, so that prediction builds no discriminator.
            detector_input: what the detector trains on. "end_to_end": the generator's image, with the gradient
                flowing back (equation 18). "separate": the same, detached. "high_resolution": the true image.
            detection_weight: equation 17's eta.
        """
        super().__init__()
        require_choice("MODEL.SR.DETECTOR_INPUT", detector_input, ("end_to_end", "separate", "high_resolution"))
        self.generator = generator
        self.detector = detector
        self._build_objective = build_objective
        self.detector_input = detector_input
        self.detection_weight = detection_weight
        self.training_only: Objective | None = None
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    @classmethod
    def from_config(cls, cfg: CfgNode) -> dict[str, Any]:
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
        }

    @classmethod
    def contract(cls, cfg: CfgNode) -> Contract:
        is_own_detector = cfg.MODEL.SR.DETECTOR == cfg.MODEL.META_ARCHITECTURE  # which building refuses
        inner = Contract() if is_own_detector else contract_of(_detector_config(cfg))
        return Contract(
            gives=(*inner.gives, "sr_image"),
            geometry=inner.geometry,
            enlargement=1 if cfg.MODEL.SR.NETWORK == "none" else FACTOR,
            rescales=False,
            test_passes=inner.test_passes,
            skips_layers=True,
            two_stage=inner.two_stage,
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
        return inner | {"size_multiple": inner["size_multiple"] // self.enlargement}

    def onnx_outputs(self, images: torch.Tensor) -> dict[str, torch.Tensor]:
        """The enlarged image, and a single-stage detector's boxes in the frame of the input."""
        enlarged = self.infer(images)["sr_image"]
        outputs = {"sr_image": enlarged.clamp(0, 255)}
        if isinstance(self.detector, Model) and self._detector_metadata() is not None:
            outputs |= self.detector.onnx_outputs(enlarged)
            outputs["boxes"] = outputs["boxes"] / self.enlargement
        return outputs

    def forward(self, inputs: list[dict[str, Any]]) -> Any:
        """
        Args:
            inputs: as for any detector, with a low-resolution "image" and boxes in its frame. Training also needs
                "hr_image" (C, 4H, 4W), and images of one size.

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
        return self.detector.onnx_metadata() if isinstance(self.detector, Model) else None

    def _losses(self, inputs: list[dict[str, Any]]) -> dict[str, torch.Tensor]:
        losses: dict[str, torch.Tensor] = {}
        trains_generator = _is_trainable(self.generator)
        sees_truth = self.detector_input == "high_resolution"
        if trains_generator or not sees_truth:
            enlarged = self.generator(stack_images(inputs, "image", self.device))
        if trains_generator:
            if self.training_only is None:
                raise Rsd2Error("call start_training() first: it builds the discriminator and the perceptual network")
            losses |= self.training_only(enlarged, stack_images(inputs, "hr_image", self.device), self.wanted_losses)
        if _is_trainable(self.detector):
            images = stack_images(inputs, "hr_image", self.device) if sees_truth else enlarged.final
            images = images if self.detector_input == "end_to_end" else images.detach()
            with _gradient_past_batching(self.detector, images * 255) as images:
                samples = [_with_image(item, image) for item, image in zip(inputs, images, strict=True)]
                losses |= {name: self.detection_weight * loss for name, loss in self.detector(samples).items()}
        return losses


@contextmanager
def _gradient_past_batching(detector: Any, images: torch.Tensor) -> Iterator[torch.Tensor]:
    """The `images` (B, C, H, W) to give a detector, so that its losses reach back to them under any Detectron2.

    Release 0.6 cannot batch images that need a gradient. So they go in without one, and the backbone's input gets a
    term added that is zero, but has the gradient of the normalised images.
    """
    if not (images.requires_grad and hasattr(detector, "backbone") and hasattr(detector, "pixel_std")):
        yield images
        return
    zero = (images - images.detach()) / detector.pixel_std

    def reconnect(_: nn.Module, arguments: tuple[torch.Tensor]) -> torch.Tensor:
        (batch,) = arguments
        return batch + F.pad(zero, (0, batch.shape[3] - zero.shape[3], 0, batch.shape[2] - zero.shape[2]))

    with detector.backbone.register_forward_pre_hook(reconnect):
        yield images.detach()


def _detector_config(cfg: CfgNode) -> CfgNode:
    inner = cfg.clone()
    inner.defrost()
    inner.MODEL.META_ARCHITECTURE = cfg.MODEL.SR.DETECTOR
    return inner


def _is_trainable(module: nn.Module) -> bool:
    return any(parameter.requires_grad for parameter in module.parameters())


def _with_image(item: dict[str, Any], image: torch.Tensor) -> dict[str, Any]:
    """A training sample in the frame of a larger `image`."""
    factor = image.shape[2] / item["image"].shape[2]
    objects = item["instances"]
    boxes = Boxes(objects.gt_boxes.tensor * factor)
    sample = {
        "image": image,
        "instances": Instances(tuple(image.shape[1:]), gt_boxes=boxes, gt_classes=objects.gt_classes),
    }
    if "ignore_boxes" in item:
        sample["ignore_boxes"] = Boxes(item["ignore_boxes"].tensor * factor)
    return sample
