"""The compiled kernels, called through their C interface (csrc/api.h)."""

import ctypes
import functools
import warnings
from contextlib import nullcontext
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

import torch

_ABI_VERSION = 1
METHODS = ("hard", "linear", "gaussian")  # in the order of the C enum

_int, _real, _pointer = ctypes.c_int64, ctypes.c_double, ctypes.c_void_p


class _Context(ctypes.Structure):
    _fields_ = (("is_double", _int), ("threads", _int), ("device", _int), ("stream", _pointer))


class _Images(ctypes.Structure):
    _fields_ = (("data", _pointer), ("size", _int * 4), ("stride", _int * 4))


class NmsOptions(ctypes.Structure):
    _fields_ = (
        ("method", _int),
        ("iou_threshold", _real),
        ("sigma", _real),
        ("score_threshold", _real),
        ("max_detections", _int),
    )


_context, _images = ctypes.POINTER(_Context), ctypes.POINTER(_Images)
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "describe": (),
    "laplacian": (_context, _images, _images, _int),
    "consistency": (_context, _images, _images, _pointer),
    "consistency_backward": (_context, _images, _images, _pointer, _images),
    "soft_nms": (_context, _pointer, _pointer, _pointer, _int, ctypes.POINTER(NmsOptions)),
}


def open_library(path: Path) -> ctypes.CDLL:
    library = ctypes.CDLL(str(path))
    if library.rsd2_abi_version() != _ABI_VERSION:
        raise OSError(f"{path.name} is from another version of rsd2; install rsd2 again")
    for name, arguments in _SIGNATURES.items():
        function = getattr(library, f"rsd2_{name}")
        function.argtypes, function.restype = arguments, ctypes.c_char_p
    return library


@functools.cache
def _library(device_type: str) -> ctypes.CDLL | str:
    """The kernels for a type of device, or why there are none."""
    for suffix in EXTENSION_SUFFIXES:
        path = Path(__file__).with_name(f"_{device_type}{suffix}")
        if path.exists():
            try:
                return open_library(path)
            except OSError as error:
                return str(error)
    return "they were not built"


def describe(device_type: str) -> str:
    library = _library(device_type)
    return f"absent: {library}" if isinstance(library, str) else f"loaded ({library.rsd2_describe().decode()})"


def is_loaded(device_type: str) -> bool:
    return not isinstance(_library(device_type), str)


@torch.compiler.assume_constant_result
def use_kernels(device_type: str) -> bool:
    """Whether the device has kernels. If not, says so once."""
    if not is_loaded(device_type):
        _warn_once(device_type)
    return is_loaded(device_type)


@functools.cache
def _warn_once(device_type: str) -> None:
    message = f"rsd2's {device_type} kernels are {describe(device_type)}. The slower PyTorch reference runs instead."
    warnings.warn(message, stacklevel=5)


def images(tensor: torch.Tensor) -> _Images:
    return _Images(tensor.data_ptr(), tuple(tensor.shape), tensor.stride())


def call(name: str, like: torch.Tensor, *arguments: Any) -> None:
    """Run a kernel for the type and device of `like`: on the current stream, or within torch's thread limit."""
    context = _Context(like.dtype == torch.float64, torch.get_num_threads())
    if like.is_cuda:
        context.device, context.stream = like.device.index, torch.cuda.current_stream(like.device).cuda_stream
    with torch.cuda.device(like.device) if like.is_cuda else nullcontext():
        error = getattr(_library(like.device.type), f"rsd2_{name}")(context, *arguments)
    if error:
        raise RuntimeError(f"rsd2's {name} kernel failed: {error.decode()}")
