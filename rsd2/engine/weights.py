"""Load pretrained weights into a model, and account for every tensor."""

import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from detectron2.checkpoint import DetectionCheckpointer
from detectron2.config import CfgNode
from detectron2.modeling import ResNet

from rsd2.config.loading import trained_config
from rsd2.engine.generator_weights import load_generator
from rsd2.errors import FileError, Rsd2Error
from rsd2.io.model_file import TRAINING_ONLY, read_tensors, state_dict_in
from rsd2.io.pretrained import read_pretrained
from rsd2.modeling.contract import adapt_to_classes, pretrained_parts
from rsd2.modeling.vgg import VGG16
from rsd2.structures.labels import spelled_as

logger = logging.getLogger(__name__)

_MOST_LISTED = 12
Tensors = dict[str, torch.Tensor]


def load_initial_weights(model: torch.nn.Module, cfg: CfgNode, content: dict[str, Any] | None = None) -> None:
    """Start from MODEL.WEIGHTS, or else from MODEL.BACKBONE.WEIGHTS; then load the parts for super-resolution.

    `content` is that of MODEL.WEIGHTS, if it has been read already.
    """
    parts = pretrained_parts(model)
    if cfg.MODEL.WEIGHTS:
        load_weights(model, cfg.MODEL.WEIGHTS, content, strict=False, classes=cfg.MODEL.CLASS_NAMES)
    elif parts.backbone is not None and cfg.MODEL.BACKBONE.WEIGHTS:
        load_backbone(parts.backbone, cfg.MODEL.BACKBONE.WEIGHTS)
    elif parts.backbone is not None:
        logger.warning("MODEL.WEIGHTS and MODEL.BACKBONE.WEIGHTS are empty: the backbone starts from random weights")
    if parts.generator is not None and cfg.MODEL.SR.WEIGHTS:
        load_generator(parts.generator, cfg.MODEL.SR.WEIGHTS)
    if parts.perceptual is not None:
        if not cfg.MODEL.SR.PERCEPTUAL.WEIGHTS:
            raise Rsd2Error(
                f"the perceptual loss needs pretrained {cfg.MODEL.SR.PERCEPTUAL.NETWORK} weights: "
                "set MODEL.SR.PERCEPTUAL.WEIGHTS (a model file's own is never followed), or MODEL.SR.LOSS.PERCEPTUAL 0"
            )
        load_backbone(parts.perceptual.get_submodule("network"), cfg.MODEL.SR.PERCEPTUAL.WEIGHTS)
        parts.perceptual.get_buffer("is_pretrained").fill_(True)


def read_weights(source: str) -> dict[str, Any] | None:
    """Return the content of a file of weights.

    None for those of Detectron2's model zoo, which its own loader must read.
    """
    if source.endswith(".pkl") or ("://" in source and not os.path.isfile(source)):
        return None
    return read_tensors(Path(source))


def load_weights(
    model: torch.nn.Module,
    source: str,
    content: dict[str, Any] | None = None,
    *,
    strict: bool,
    classes: Sequence[str] = (),
) -> None:
    """Load a whole model from `source`, or from its `content` if that has been read already.

    Unless `strict`, it is fitted to this model's bands and `classes` as far as can be, and tensors that are absent
    or still of another shape keep their values.
    """
    if content is None and (content := read_weights(source)) is None:
        DetectionCheckpointer(model).load(source)
        return
    tensors = state_dict_in(content)
    own = {name: tensor for name, tensor in model.state_dict().items() if not name.startswith(TRAINING_ONLY)}
    if not strict and any(f"detector.{name}" in own for name in tensors):  # a detector, to go behind a generator
        tensors = {f"detector.{name}": tensor for name, tensor in tensors.items()}
    if not strict:
        tensors |= _for_other_bands(own, tensors)
    if classes and "rsd2" in content:
        known = trained_config(content, Path(source)).MODEL.CLASS_NAMES
        known = list(map(spelled_as(classes, known).__getitem__, known))
        tensors |= adapt_to_classes(model, tensors, known, classes)
        if lost := [name for name in known if name not in classes]:
            message = "The new model will not find these classes of %s, since the labels have none of them: %s"
            logger.warning(message, Path(source).name, ", ".join(lost))
    fitting = {name: tensors[name] for name in own if name in tensors and tensors[name].shape == own[name].shape}
    left = [name for name in own if name not in fitting]
    if left and (strict or not fitting):
        raise FileError(source, f"does not fit the config: {len(left)} tensors are absent or differ, such as {left[0]}")
    for name in fitting:
        if name.rpartition(".")[2] == "anchors" and not torch.equal(fitting[name], own[name].cpu()):
            logger.warning("The anchors of %s replace MODEL.FUSION.ANCHORS: %s", source, fitting[name].tolist())
    model.load_state_dict(fitting, strict=False)
    logger.info("Loaded %d tensors from %s. Left as initialised: %s", len(fitting), source, _listed(left))


def _for_other_bands(own: Tensors, tensors: Tensors) -> Tensors:
    name = _first_layer(own)
    if name in tensors and tensors[name].ndim == 4:
        return {name: adapt_first_layer(tensors[name], own[name].shape[1])}
    return {}


def load_backbone(backbone: torch.nn.Module, source: str) -> None:
    """Load a classifier's tensors by name or, where the names are another library's, in order."""
    own = {name: value for name, value in _without_counters(backbone.state_dict()).items() if ".offset." not in name}
    if source.endswith(".pkl"):
        _load_pickled_backbone(backbone, own, source)
        return
    tensors = _without_counters(read_pretrained(source))
    if isinstance(backbone, VGG16):
        tensors = backbone.translate(tensors)
    elif isinstance(backbone, ResNet):
        tensors = {_detectron2_resnet_name(name): tensor for name, tensor in tensors.items()}
    by_name = {_plain(name): name for name in tensors}
    names = [by_name.get(_plain(name), "") for name in own]
    if not all(names):
        names = list(tensors)[: len(own)]
    if len(names) < len(own):
        raise FileError(source, f"has {len(tensors)} tensors, but the backbone needs {len(own)}")

    loaded = {}
    first_layer = _first_layer(own)
    for (name, target), theirs in zip(own.items(), names, strict=True):
        tensor = tensors[theirs]
        if name == first_layer and tensor.ndim == 4:
            tensor = adapt_first_layer(tensor, target.shape[1])
        if tensor.shape != target.shape:
            raise FileError(source, f"{theirs} is {tuple(tensor.shape)}, but {name} is {tuple(target.shape)}")
        loaded[name] = tensor
    backbone.load_state_dict(loaded, strict=False)
    unused = [name for name in tensors if name not in set(names)]
    logger.info("Loaded all %d backbone tensors from %s. Unused: %s", len(loaded), source, _listed(unused))


def _load_pickled_backbone(backbone: torch.nn.Module, own: Tensors, source: str) -> None:
    """Detectron2 translates Caffe2's names, and logs what it leaves unused, but goes on when a tensor is missing."""
    if "://" not in source and not Path(source).is_file():
        raise FileError(source, "no such file")
    needed = {name: tensor for name, tensor in own.items() if "running_" not in name}  # Caffe2's norms have none
    for tensor in needed.values():
        tensor.fill_(torch.nan)
    DetectionCheckpointer(backbone).load(source)
    if missing := [name for name, tensor in needed.items() if tensor.isnan().any()]:
        raise FileError(source, f"lacks {len(missing)} of the backbone's tensors, such as {missing[0]}")
    logger.info("Loaded all %d backbone tensors from %s", len(needed), source)


def adapt_first_layer(weight: torch.Tensor, channels: int) -> torch.Tensor:
    """Fit filters (O, C, k, k) to another number of bands, with the same response to a grey image."""
    if channels == weight.shape[1]:
        return weight
    grey = weight.sum(dim=1, keepdim=True)
    if channels < 3 or weight.shape[1] != 3:
        return grey.expand(-1, channels, -1, -1) / channels
    return torch.cat([weight * 3, grey.expand(-1, channels - 3, -1, -1)], dim=1) / channels


def _listed(names: list[str]) -> str:
    if len(names) > _MOST_LISTED:
        return f"{len(names)}, from {names[0]} to {names[-1]}"
    return ", ".join(names) or "none"


def _first_layer(tensors: Tensors) -> str:
    return next((name for name, tensor in tensors.items() if tensor.ndim == 4), "")


def _plain(name: str) -> str:
    """Return a name without the wrappers of timm and torchvision. timm's also turns some dots into underscores."""
    return name.replace(".", "_").removeprefix("body_").removeprefix("features_")


def _detectron2_resnet_name(name: str) -> str:
    """Translate torchvision's name. Its weights need MODEL.RESNETS.STRIDE_IN_1X1 False."""
    name = re.sub(r"^layer(\d)", lambda match: f"res{int(match[1]) + 1}", re.sub(r"^(conv1|bn1)", r"stem.\1", name))
    return (
        re.sub(r"bn(\d)", r"conv\1.norm", name)
        .replace("downsample.0", "shortcut")
        .replace("downsample.1", "shortcut.norm")
    )


def _without_counters(tensors: Tensors) -> Tensors:
    return {name: tensor for name, tensor in tensors.items() if not name.endswith("num_batches_tracked")}
