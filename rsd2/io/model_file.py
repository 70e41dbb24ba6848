"""The format of model files and checkpoints. Reading one runs no code."""

import io
import pickle
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from detectron2.config import CfgNode

from rsd2.errors import FileError
from rsd2.io.config_text import dump_config

FORMAT_VERSION = 2  # its config may have keys that version 1 lacks. The layout is the same
TRAINING_ONLY = "training_only."  # a model keeps under this name what prediction does not build
_PLAIN_DATA = (
    "_codecs.encode",
    "collections.OrderedDict",
    "numpy.core.multiarray._reconstruct",
    "numpy.core.multiarray.scalar",
    "numpy.core.numeric._frombuffer",
    "numpy.dtype",
    "numpy.ndarray",
)


def write_model_file(
    path: Path, model: torch.nn.Module, cfg: CfgNode, trained_on: Mapping[str, str] | None = None, **extra: Any
) -> None:
    """Save the weights, under the key that Detectron2 reads, with all that is needed to run them.

    `trained_on` stands for the training images, as `rsd2.data.trained_on` describes them.
    """
    cfg = cfg.clone()
    cfg.defrost()
    cfg.MODEL.WEIGHTS = cfg.OUTPUT_DIR = ""  # these would be wrong once the file has moved
    content = {
        "model": {
            name: tensor.cpu() for name, tensor in model.state_dict().items() if not name.startswith(TRAINING_ONLY)
        },
        "rsd2": {"format_version": FORMAT_VERSION, "config": dump_config(cfg), "trained_on": dict(trained_on or {})},
    }
    torch.save(content | extra, packed := io.BytesIO())  # torch itself would hide a full disk in a RuntimeError
    path.write_bytes(packed.getbuffer())


def read_model_file(path: Path) -> dict[str, Any]:
    """The content of a model file or a checkpoint. docs/training.md lists its keys."""
    return as_model_file(read_tensors(path), path)


def as_model_file(content: dict[str, Any], path: Path) -> dict[str, Any]:
    """The `content` of `path`, once it is known to be a model file that this version reads."""
    header = content.get("rsd2")
    if not isinstance(header, dict) or not {"format_version", "config"} <= header.keys():
        raise FileError(path, "not an rsd2 model file: it carries no config. For Detectron2's, add --config-file")
    if not isinstance(content.get("model"), dict):
        raise FileError(path, "not an rsd2 model file: it carries no weights")
    if header["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise FileError(path, f"model format {header['format_version']} is newer than {FORMAT_VERSION}; upgrade rsd2")
    return content


def trained_on(content: dict[str, Any]) -> dict[str, str] | None:
    """What a file's content says of its training images. None if it does not list them."""
    header = content.get("rsd2")
    listed = header.get("trained_on") if isinstance(header, dict) else None
    return listed if isinstance(listed, dict) else None


def read_tensors(path: Path) -> dict[str, Any]:
    """The dict in a PyTorch or safetensors file, or in a .pkl file of arrays."""
    if not path.is_file():
        raise FileError(path, "no such file")
    try:
        content = _load(path)
    except pickle.UnpicklingError as error:
        raise FileError(path, "not a model file, or one that holds Python objects, which are never loaded") from error
    except PermissionError as error:
        raise FileError(path, error.strerror or "permission denied") from error
    except Exception as error:  # torch raises almost any type for a damaged file
        raise FileError(path, "not a model file, or a truncated one") from error
    if not isinstance(content, dict):
        raise FileError(path, f"not a model file: it holds a {type(content).__name__}")
    return content


def _load(path: Path) -> Any:
    if path.suffix == ".safetensors":
        return safetensors.torch.load_file(path)
    if path.suffix == ".pkl" and not zipfile.is_zipfile(path):  # as torch's files are, under any name
        with path.open("rb") as file:
            return _ArrayUnpickler(file, encoding="latin1").load()
    return torch.load(path, map_location="cpu", weights_only=True)


class _ArrayUnpickler(pickle.Unpickler):
    """For the files of Detectron2's model zoo, which hold NumPy's arrays."""

    def find_class(self, module: str, name: str) -> Any:
        if f"{module.replace('._core', '.core')}.{name}" not in _PLAIN_DATA:
            raise pickle.UnpicklingError(f"{module}.{name}")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # NumPy 2 has renamed its core
            return super().find_class(module, name)


def read_state_dict(path: Path) -> dict[str, torch.Tensor]:
    """The tensors in a file, out of whichever wrapper its library put them in."""
    return state_dict_in(read_tensors(path))


def state_dict_in(content: dict[str, Any]) -> dict[str, torch.Tensor]:
    """The tensors in a file's content."""
    wrappers = ("model", "state_dict", "params_ema", "params")
    content = next((content[key] for key in wrappers if isinstance(content.get(key), dict)), content)
    return {
        name.removeprefix("module."): torch.tensor(value) if isinstance(value, np.ndarray) else value
        for name, value in content.items()
        if isinstance(value, torch.Tensor | np.ndarray)
    }
