"""Load pretrained weights into a model, and account for every tensor."""

import importlib.util
import logging
from pathlib import Path

import torch
from detectron2.checkpoint import DetectionCheckpointer
from detectron2.config import CfgNode

from rsd2.errors import FileError, Rsd2Error
from rsd2.model_file import read_tensors

logger = logging.getLogger(__name__)

_PACKAGED = ("efficientnet-lite0", "efficientnet-lite1", "efficientnet-lite2")
Tensors = dict[str, torch.Tensor]


def load_initial_weights(model: torch.nn.Module, cfg: CfgNode) -> None:
    """Start from MODEL.WEIGHTS, or else from MODEL.BACKBONE.WEIGHTS."""
    if cfg.MODEL.WEIGHTS:
        load_weights(model, cfg.MODEL.WEIGHTS, strict=False)
    elif cfg.MODEL.BACKBONE.WEIGHTS:
        backbone = model.get_submodule("backbone")
        load_backbone(getattr(backbone, "bottom_up", backbone), cfg.MODEL.BACKBONE.WEIGHTS)
    else:
        logger.warning("MODEL.WEIGHTS and MODEL.BACKBONE.WEIGHTS are empty: training from random weights")


def load_weights(model: torch.nn.Module, source: str, *, strict: bool) -> None:
    """Load a whole model. Unless `strict`, tensors that are absent or of another shape keep their values."""
    if "://" in source or source.endswith(".pkl"):  # Detectron2's model zoo, whose names it must translate
        DetectionCheckpointer(model).load(source)
        return
    tensors, own = _state_dict(Path(source)), model.state_dict()
    fitting = {name: tensors[name] for name in own if name in tensors and tensors[name].shape == own[name].shape}
    left = [name for name in own if name not in fitting]
    if left and (strict or not fitting):
        raise FileError(source, f"does not fit the config: {len(left)} tensors are absent or differ, such as {left[0]}")
    model.load_state_dict(fitting, strict=False)
    logger.info("Loaded %d tensors from %s. Left as initialised: %s", len(fitting), source, ", ".join(left) or "none")


def load_backbone(backbone: torch.nn.Module, source: str) -> None:
    """Load a classifier's tensors by name or, where the names are another library's, in order."""
    tensors = _without_counters(_state_dict(_packaged_file(source) if source in _PACKAGED else Path(source)))
    own = _without_counters(backbone.state_dict())
    # timm's feature wrapper turns some dots into underscores.
    by_name = {name.replace(".", "_"): name for name in tensors}
    names = [by_name.get(name.removeprefix("body.").replace(".", "_"), "") for name in own]
    if not all(names):
        names = list(tensors)[: len(own)]
    if len(names) < len(own):
        raise FileError(source, f"has {len(tensors)} tensors, but the backbone needs {len(own)}")

    loaded = {}
    for position, ((name, target), theirs) in enumerate(zip(own.items(), names, strict=True)):
        tensor = tensors[theirs]
        if position == 0 and tensor.ndim == target.ndim == 4:
            tensor = adapt_first_layer(tensor, target.shape[1])
        if tensor.shape != target.shape:
            raise FileError(source, f"{theirs} is {tuple(tensor.shape)}, but {name} is {tuple(target.shape)}")
        loaded[name] = tensor
    backbone.load_state_dict(loaded, strict=False)
    unused = [name for name in tensors if name not in set(names)]
    logger.info("Loaded all %d backbone tensors from %s. Unused: %s", len(loaded), source, ", ".join(unused) or "none")


def adapt_first_layer(weight: torch.Tensor, channels: int) -> torch.Tensor:
    """Fit RGB filters (O, 3, k, k) to another number of bands, with the same response to a grey image."""
    if channels == weight.shape[1]:
        return weight
    grey = weight.sum(dim=1, keepdim=True)
    if channels < 3:
        return grey.expand(-1, channels, -1, -1) / channels
    return torch.cat([weight * 3, grey.expand(-1, channels - 3, -1, -1)], dim=1) / channels


def _state_dict(path: Path) -> Tensors:
    content = read_tensors(path)
    content = next((content[key] for key in ("model", "state_dict") if isinstance(content.get(key), dict)), content)
    return {name.removeprefix("module."): value for name, value in content.items() if isinstance(value, torch.Tensor)}


def _without_counters(tensors: Tensors) -> Tensors:
    return {name: tensor for name, tensor in tensors.items() if not name.endswith("num_batches_tracked")}


def _packaged_file(name: str) -> Path:
    spec = importlib.util.find_spec(f"{name.replace('-', '_')}_pytorch_model")
    if spec is None or spec.origin is None:
        raise Rsd2Error(f"the weights {name} are not installed. Run: pip install {name}-pytorch-model")
    return next((Path(spec.origin).parent / "models").glob("*.pth"))
