"""What the rest of rsd2 may ask of a model, so that nothing asks for its name.

Every model keeps Detectron2's contract: a list of dicts goes in, and losses or one dict for each image come out.
Beyond that, `contract_of(cfg)` says what a config's model gives and takes, before it is built. The other functions
ask a built model. A meta-architecture answers by subclassing `Model` and overriding what differs. Any other, such as
Detectron2's own or a user's, gets the defaults.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from detectron2.config import CfgNode
from detectron2.modeling import META_ARCH_REGISTRY
from torch import nn

from rsd2.errors import Rsd2Error
from rsd2.ops.precision import has_int8
from rsd2.structures.geometry import Geometry
from rsd2.structures.oriented import OrientedBoxes
from rsd2.structures.polygons import Polygons
from rsd2.structures.pyramid import Pyramid
from rsd2.structures.upright import UprightBoxes

Tensors = dict[str, torch.Tensor]


@dataclass(frozen=True, kw_only=True)
class Contract:
    """What a model gives and takes. The defaults are those of a detector that declares nothing."""

    gives: tuple[str, ...] = ("instances",)  # the keys of each result: "instances", "sem_seg" and "sr_image"
    geometry: type[Geometry] = UprightBoxes  # the shapes of its "instances"
    learns: tuple[type[Geometry], ...] = (UprightBoxes,)  # the geometries that MODEL.GEOMETRY can choose
    is_disjoint: bool = False  # whether those are outlines that never overlap
    enlargement: int = 1  # pixels of "sr_image" to one of the input, along each side
    rescales: bool = True  # whether it applies INPUT.SCALE in eval mode; if not, that must be 1
    rescaled_variant: str = ""  # a meta-architecture with the same weights that does rescale
    fits_scale: bool = False  # whether `rsd2 train` chooses INPUT.SCALE and the crop size from the objects' sizes
    fits_anchors: bool = False  # whether it chooses MODEL.FUSION.ANCHORS too
    pyramid: Pyramid | None = None  # the levels that it runs on, which `rsd2 train` fits. None: it sees one scale
    stride: int = 8  # of the finest map that it predicts from, to which `rsd2 train` fits its levels
    reports_false_positives: bool = False  # whether it does so in training, for hard negative mining
    handles_unlabelled_classes: bool = False  # whether its losses pass over a sample's "unlabelled_classes"
    handles_unlabelled_pixels: bool = False  # whether it learns no background on a crop's "unlabelled_pixels"
    quantizes: bool = False  # whether training tries it in INT8. It needs `infer`, `pixel_mean` and `pixel_std`
    test_passes: float = 1.0  # how many times its network covers an image's pixels in eval mode
    usual_threshold: float = 0.3  # for a model that holds no MODEL.THRESHOLDS
    tile: int = 1024  # the side of a scene's tiles, in network pixels
    skips_layers: bool = False  # whether a training step can leave trainable layers unused
    two_stage: bool = False  # whether it has Detectron2's ROI heads
    head: str = "ROI_HEADS"  # the section of MODEL with its NUM_CLASSES and SCORE_THRESH_TEST
    sections: tuple[str, ...] | None = None  # of MODEL, those of rsd2's architectures that it reads. None: unknown


class PretrainedParts(NamedTuple):
    """The parts of a model that can start from files of their own. None where it has no such part."""

    backbone: nn.Module | None = None  # MODEL.BACKBONE.WEIGHTS
    generator: nn.Module | None = None  # MODEL.SR.WEIGHTS
    perceptual: nn.Module | None = None  # MODEL.SR.PERCEPTUAL.WEIGHTS go into its `network`


class FalsePositive(NamedTuple):
    """A place in a training batch where a model saw an object that is not there."""

    crop: int  # its number in the batch
    level: int  # of the pyramid, at which the model should be shown the place
    x: float  # in the crop's pixels
    y: float


class Model(nn.Module):
    """A meta-architecture that declares itself. The functions below, of the same names, describe each method."""

    wanted_losses: tuple[str, ...] = ()  # those that the current stage trains on. Empty: all
    false_positives: Sequence[FalsePositive] = ()

    @classmethod
    def contract(cls, cfg: CfgNode) -> Contract:
        """Return what the model that `cfg` describes gives and takes."""
        return Contract()

    def start_training(self) -> None:
        """Build the parts that only training needs."""

    def parameter_group(self, name: str) -> str:
        """Return the group of the parameter of this name."""
        return _group_by_name(name)

    def pretrained_parts(self) -> PretrainedParts:
        """Return the parts that can start from files of their own."""
        return PretrainedParts(backbone=_backbone(self))

    def adapt_to_classes(self, stored: Tensors, stored_classes: Sequence[str], classes: Sequence[str]) -> Tensors:
        """Return replacements for those of the `stored` tensors that depend on the classes."""
        return {}

    def onnx_metadata(self) -> dict[str, Any] | None:
        """Return what a program needs to know beside the graph. None if the model cannot be exported."""
        return None

    def onnx_outputs(self, images: torch.Tensor) -> Tensors:
        """Return the graph's named outputs, for a batch (B, C, H, W) in [0, 255]."""
        raise NotImplementedError


_DETECTRON2 = {
    "GeneralizedRCNN": Contract(rescales=False, rescaled_variant="RescaledRCNN", two_stage=True, sections=()),
    "RetinaNet": Contract(rescales=False, head="RETINANET"),
    "PanopticFPN": Contract(gives=("instances", "sem_seg"), two_stage=True),
    "SemanticSegmentor": Contract(gives=("sem_seg",)),
}


def contract_of(cfg: CfgNode) -> Contract:
    """Return the contract of the model that `cfg` describes.

    Nothing is built, and the model need not be registered yet.
    """
    name = cfg.MODEL.META_ARCHITECTURE
    architecture = META_ARCH_REGISTRY.get(name) if name in META_ARCH_REGISTRY else None
    if isinstance(architecture, type) and issubclass(architecture, Model):
        return architecture.contract(cfg)
    contract = _DETECTRON2.get(name, Contract())
    if contract.two_stage and cfg.MODEL.ROI_HEADS.NAME == "RROIHeads":
        return replace(contract, geometry=OrientedBoxes, learns=(UprightBoxes, OrientedBoxes))
    return replace(contract, geometry=Polygons) if contract.two_stage and cfg.MODEL.MASK_ON else contract


def head_of(cfg: CfgNode) -> CfgNode:
    """Return the section of `cfg` from which its model reads NUM_CLASSES and SCORE_THRESH_TEST."""
    return cfg.MODEL[contract_of(cfg).head]


def may_use_int8(cfg: CfgNode) -> bool:
    """Tell whether the model, the config and this machine all allow INT8."""
    return bool(cfg.MODEL.INT8.ENABLED and contract_of(cfg).quantizes and has_int8(torch.device(cfg.MODEL.DEVICE)))


def int8_ranges(cfg: CfgNode) -> list[list[Any]]:
    """Return the ranges with which the model runs in INT8 on this machine. Empty: it runs in float32."""
    return cfg.MODEL.INT8.RANGES if may_use_int8(cfg) else []


def thresholds_of(cfg: CfgNode) -> list[float]:
    """Return, for each class, the score from which a detection counts, in the precision that the model runs in."""
    count = len(cfg.MODEL.CLASS_NAMES) or cfg.MODEL.ROI_HEADS.NUM_CLASSES
    stored = (int8_ranges(cfg) and cfg.MODEL.THRESHOLDS and cfg.MODEL.INT8.THRESHOLDS) or cfg.MODEL.THRESHOLDS
    thresholds = list(stored) or [contract_of(cfg).usual_threshold] * count
    if len(thresholds) != count or not all(isinstance(value, int | float) and 0 <= value <= 1 for value in thresholds):
        raise Rsd2Error(f"MODEL.THRESHOLDS needs a value from 0 to 1 for each of {count} classes, but is {thresholds}")
    return thresholds


def check_scale(cfg: CfgNode) -> None:
    """Refuse an INPUT.SCALE that training would apply and prediction would not."""
    contract = contract_of(cfg)
    if cfg.INPUT.SCALE != 1 and not contract.rescales:
        remedy = f"1.0, or {contract.rescaled_variant}" if contract.rescaled_variant else "1.0"
        name = cfg.MODEL.META_ARCHITECTURE
        raise Rsd2Error(f"INPUT.SCALE is {cfg.INPUT.SCALE}, but {name} cannot rescale; use {remedy}")


def check_geometry(cfg: CfgNode) -> None:
    """Refuse a MODEL.GEOMETRY that the model would pass over."""
    if cfg.MODEL.GEOMETRY not in [geometry.name for geometry in contract_of(cfg).learns]:
        name = cfg.MODEL.META_ARCHITECTURE
        raise Rsd2Error(f"a {name} cannot have the geometry {cfg.MODEL.GEOMETRY!r}; start from CoarseToFine/cpu.yaml")


def start_training(model: nn.Module) -> None:
    """Have `model` build the parts that only training needs, such as a discriminator. Call it before any optimizer."""
    if isinstance(model, Model):
        model.start_training()


def want_losses(model: nn.Module, names: tuple[str, ...]) -> None:
    """Tell `model` which losses count from now on, so that it may skip the others. Empty: all."""
    if isinstance(model, Model):
        model.wanted_losses = names


def false_positives(model: nn.Module) -> Sequence[FalsePositive]:
    """Return the worst of the last training step, for INPUT.SAMPLER.HARD. By default a model tells of none."""
    return model.false_positives if isinstance(model, Model) else ()


def parameter_groups(model: nn.Module) -> Mapping[str, str]:
    """Return the group of each parameter, by name: "backbone", "generator", "discriminator" or "head".

    A group has its own factor on the learning rate, and a discriminator has its own optimizer. By default a parameter
    belongs to the outermost module around it that has a group's name, and otherwise to "head".
    """
    group_of = model.parameter_group if isinstance(model, Model) else _group_by_name
    return {name: group_of(name) for name, _ in model.named_parameters()}


def pretrained_parts(model: nn.Module) -> PretrainedParts:
    """Return the parts of `model` that can start from files of their own. By default its `backbone`, less any neck."""
    return model.pretrained_parts() if isinstance(model, Model) else PretrainedParts(backbone=_backbone(model))


def adapt_to_classes(
    model: nn.Module, stored: Tensors, stored_classes: Sequence[str], classes: Sequence[str]
) -> Tensors:
    """Return replacements for tensors of a `stored` model of other classes, which fit `model` and keep what both share.

    By default there are none, so a predictor of another shape starts afresh.
    """
    return model.adapt_to_classes(stored, stored_classes, classes) if isinstance(model, Model) else {}


def onnx_metadata(model: nn.Module) -> dict[str, Any]:
    """Return what goes beside the graph of `model.onnx_outputs`: "size_multiple", and a detector's settings.

    Raises:
        Rsd2Error: if the model cannot be exported.
    """
    metadata = model.onnx_metadata() if isinstance(model, Model) else None
    if metadata is None:
        name = type(model).__name__
        raise Rsd2Error(f"a {name} cannot be exported: only single-stage detectors and super-resolution can")
    return metadata


def _group_by_name(name: str) -> str:
    return next((part for part in name.split(".") if part in ("backbone", "generator", "discriminator")), "head")


def _backbone(model: nn.Module) -> nn.Module | None:
    backbone = getattr(getattr(model, "detector", model), "backbone", None)
    return getattr(backbone, "bottom_up", backbone)
