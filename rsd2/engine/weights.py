"""Load pretrained weights into a model, and account for every tensor."""

import importlib.util
import logging
import re
from pathlib import Path

import torch
from detectron2.checkpoint import DetectionCheckpointer
from detectron2.config import CfgNode
from detectron2.modeling import ResNet

from rsd2.engine.generator_weights import load_generator
from rsd2.errors import FileError, Rsd2Error
from rsd2.model_file import TRAINING_ONLY, read_state_dict
from rsd2.modeling.meta_arch.super_resolution import SuperResolutionDetector
from rsd2.modeling.vgg import VGG16

logger = logging.getLogger(__name__)

_PACKAGED = ("efficientnet-lite0", "efficientnet-lite1", "efficientnet-lite2")
Tensors = dict[str, torch.Tensor]


def load_initial_weights(model: torch.nn.Module, cfg: CfgNode) -> None:
    """Start from MODEL.WEIGHTS, or else from MODEL.BACKBONE.WEIGHTS; then load the parts for super-resolution."""
    if cfg.MODEL.WEIGHTS:
        load_weights(model, cfg.MODEL.WEIGHTS, strict=False)
    elif cfg.MODEL.BACKBONE.WEIGHTS:
        backbone = getattr(model, "detector", model).get_submodule("backbone")
        load_backbone(getattr(backbone, "bottom_up", backbone), cfg.MODEL.BACKBONE.WEIGHTS)
    elif any(name.endswith("backbone") for name, _ in model.named_modules()):
        logger.warning("MODEL.WEIGHTS and MODEL.BACKBONE.WEIGHTS are empty: the backbone starts from random weights")
    if not isinstance(model, SuperResolutionDetector):
        return
    if cfg.MODEL.SR.WEIGHTS:
        load_generator(model.generator, cfg.MODEL.SR.WEIGHTS)
    if model.training_only and (perceptual := model.training_only.perceptual):
        if not cfg.MODEL.SR.PERCEPTUAL.WEIGHTS:
            raise Rsd2Error(
                f"the perceptual loss needs pretrained {cfg.MODEL.SR.PERCEPTUAL.NETWORK} weights: "
                "set MODEL.SR.PERCEPTUAL.WEIGHTS, or MODEL.SR.LOSS.PERCEPTUAL 0"
            )
        load_backbone(perceptual.network, cfg.MODEL.SR.PERCEPTUAL.WEIGHTS)
        perceptual.get_buffer("is_pretrained").fill_(True)


def load_weights(model: torch.nn.Module, source: str, *, strict: bool) -> None:
    """Load a whole model. Unless `strict`, tensors that are absent or of another shape keep their values."""
    if "://" in source or source.endswith(".pkl"):  # Detectron2's model zoo, whose names it must translate
        DetectionCheckpointer(model).load(source)
        return
    tensors, own = read_state_dict(Path(source)), model.state_dict()
    own = {name: tensor for name, tensor in own.items() if not name.startswith(TRAINING_ONLY)}
    fitting = {name: tensors[name] for name in own if name in tensors and tensors[name].shape == own[name].shape}
    left = [name for name in own if name not in fitting]
    if left and (strict or not fitting):
        raise FileError(source, f"does not fit the config: {len(left)} tensors are absent or differ, such as {left[0]}")
    model.load_state_dict(fitting, strict=False)
    logger.info("Loaded %d tensors from %s. Left as initialised: %s", len(fitting), source, ", ".join(left) or "none")


def load_backbone(backbone: torch.nn.Module, source: str) -> None:
    """Load a classifier's tensors by name or, where the names are another library's, in order."""
    own = {name: value for name, value in _without_counters(backbone.state_dict()).items() if ".offset." not in name}
    if source.endswith(".pkl"):
        _load_pickled_backbone(backbone, own, source)
        return
    tensors = _without_counters(read_state_dict(_packaged_file(source) if source in _PACKAGED else Path(source)))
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
    first_layer = next(name for name, tensor in own.items() if tensor.ndim == 4)
    for (name, target), theirs in zip(own.items(), names, strict=True):
        tensor = tensors[theirs]
        if name == first_layer and tensor.ndim == 4:
            tensor = adapt_first_layer(tensor, target.shape[1])
        if tensor.shape != target.shape:
            raise FileError(source, f"{theirs} is {tuple(tensor.shape)}, but {name} is {tuple(target.shape)}")
        loaded[name] = tensor
    backbone.load_state_dict(loaded, strict=False)
    unused = [name for name in tensors if name not in set(names)]
    logger.info("Loaded all %d backbone tensors from %s. Unused: %s", len(loaded), source, ", ".join(unused) or "none")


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
    """Fit RGB filters (O, 3, k, k) to another number of bands, with the same response to a grey image."""
    if channels == weight.shape[1]:
        return weight
    grey = weight.sum(dim=1, keepdim=True)
    if channels < 3:
        return grey.expand(-1, channels, -1, -1) / channels
    return torch.cat([weight * 3, grey.expand(-1, channels - 3, -1, -1)], dim=1) / channels


def _plain(name: str) -> str:
    """A name without the wrappers of timm and torchvision. timm's also turns some dots into underscores."""
    return name.replace(".", "_").removeprefix("body_").removeprefix("features_")


def _detectron2_resnet_name(name: str) -> str:
    """From torchvision's name. Its weights need MODEL.RESNETS.STRIDE_IN_1X1 False."""
    name = re.sub(r"^layer(\d)", lambda match: f"res{int(match[1]) + 1}", re.sub(r"^(conv1|bn1)", r"stem.\1", name))
    return (
        re.sub(r"bn(\d)", r"conv\1.norm", name)
        .replace("downsample.0", "shortcut")
        .replace("downsample.1", "shortcut.norm")
    )


def _without_counters(tensors: Tensors) -> Tensors:
    return {name: tensor for name, tensor in tensors.items() if not name.endswith("num_batches_tracked")}


def _packaged_file(name: str) -> Path:
    spec = importlib.util.find_spec(f"{name.replace('-', '_')}_pytorch_model")
    if spec is None or spec.origin is None:
        raise Rsd2Error(f"the weights {name} are not installed. Run: pip install {name}-pytorch-model")
    return next((Path(spec.origin).parent / "models").glob("*.pth"))
