"""The format of model files and checkpoints. Reading one runs no code."""

import pickle
from pathlib import Path
from typing import Any

import torch
from detectron2.config import CfgNode

from rsd2.errors import FileError
from rsd2.io.files import atomic_path

FORMAT_VERSION = 2  # its config may have keys that version 1 lacks. The layout is the same
TRAINING_ONLY = "training_only."  # a model keeps under this name what prediction does not build


def write_model_file(path: Path, model: torch.nn.Module, cfg: CfgNode, **extra: Any) -> None:
    """Save the weights, under the key that Detectron2 reads, with all that is needed to run them."""
    cfg = cfg.clone()
    cfg.defrost()
    cfg.MODEL.WEIGHTS = cfg.OUTPUT_DIR = ""  # these would be wrong once the file has moved
    content = {
        "model": {
            name: tensor.cpu() for name, tensor in model.state_dict().items() if not name.startswith(TRAINING_ONLY)
        },
        "rsd2": {"format_version": FORMAT_VERSION, "config": cfg.dump()},
    }
    # Through a Python file, so that a full disk is an OSError that names the cause.
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        torch.save(content | extra, file)


def read_model_file(path: Path) -> dict[str, Any]:
    """The content of a model file or a checkpoint. docs/training.md lists its keys."""
    return as_model_file(read_tensors(path), path)


def as_model_file(content: dict[str, Any], path: Path) -> dict[str, Any]:
    """The `content` of `path`, once it is known to be a model file that this version reads."""
    header = content.get("rsd2")
    if not isinstance(header, dict) or not {"format_version", "config"} <= header.keys():
        raise FileError(path, "not an rsd2 model file: it carries no config")
    if not isinstance(content.get("model"), dict):
        raise FileError(path, "not an rsd2 model file: it carries no weights")
    if header["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise FileError(path, f"model format {header['format_version']} is newer than {FORMAT_VERSION}; upgrade rsd2")
    return content


def read_tensors(path: Path) -> dict[str, Any]:
    """The dict in a PyTorch or safetensors file."""
    if not path.is_file():
        raise FileError(path, "no such file")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise FileError(path, "not a model file, or one that holds Python objects, which are never loaded") from error
    except PermissionError as error:
        raise FileError(path, error.strerror or "permission denied") from error
    except Exception as error:  # torch raises almost any type for a damaged file
        raise FileError(path, "not a model file, or a truncated one") from error
    if not isinstance(content, dict):
        raise FileError(path, f"not a model file: it holds a {type(content).__name__}")
    return content


def read_state_dict(path: Path) -> dict[str, torch.Tensor]:
    """The tensors in a file, out of whichever wrapper its library put them in."""
    return state_dict_in(read_tensors(path))


def state_dict_in(content: dict[str, Any]) -> dict[str, torch.Tensor]:
    """The tensors in a file's content."""
    wrappers = ("model", "state_dict", "params_ema", "params")
    content = next((content[key] for key in wrappers if isinstance(content.get(key), dict)), content)
    return {name.removeprefix("module."): value for name, value in content.items() if isinstance(value, torch.Tensor)}
