"""Read the tensors in a file of PyTorch, safetensors or Detectron2's model zoo. Reading one runs no code."""

import io
import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch

from rsd2.errors import FileError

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


def read_weights_file(path: Path) -> bytes:
    """Return the bytes of a file of weights."""
    if not path.is_file():
        raise FileError(path, "no such file")
    return path.read_bytes()


def read_tensors(path: Path, data: bytes | None = None) -> dict[str, Any]:
    """Return the dict in a PyTorch or safetensors file, or in a .pkl file of arrays. `data` is its bytes, if known."""
    data = read_weights_file(path) if data is None else data
    try:
        content = _load(path.suffix, data)
    except pickle.UnpicklingError as error:
        raise FileError(path, "not a model file, or one that holds Python objects, which are never loaded") from error
    except Exception as error:  # torch raises almost any type for a damaged file
        raise FileError(path, "not a model file, or a truncated one") from error
    if not isinstance(content, dict):
        raise FileError(path, f"not a model file: it holds a {type(content).__name__}")
    return content


def _load(suffix: str, data: bytes) -> Any:
    if suffix == ".safetensors":
        return safetensors.torch.load(data)
    if suffix == ".pkl" and not zipfile.is_zipfile(io.BytesIO(data)):  # torch's files are zips, under any name
        return _ArrayUnpickler(io.BytesIO(data), encoding="latin1").load()
    return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)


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
