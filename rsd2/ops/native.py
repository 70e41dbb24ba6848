"""The compiled kernels, called through their C interface (csrc/api.h)."""

import ctypes
import functools
import struct
import warnings
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

import torch

_ABI_VERSION = 3
METHODS = ("hard", "linear", "gaussian")  # in the order of the C enum

# The C structs, as bytes: packing them is several times as quick as filling ctypes' own.
_CONTEXT = struct.Struct("qqqP")
_IMAGES = struct.Struct("P4q4q")
_NMS_OPTIONS = struct.Struct("qdddq")
_NORM = struct.Struct("4Pdq")
_DEPTHWISE = struct.Struct("P5q")
_int = ctypes.c_int64
_pointer = ctypes.c_void_p
_struct = ctypes.c_char_p
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "describe": (),
    "laplacian": (_struct, _struct, _struct, _int),
    "consistency": (_struct, _struct, _struct, _pointer, _pointer, _pointer),
    "consistency_backward": (_struct, _struct, _struct, _pointer, _pointer, _struct),
    "soft_nms": (_struct, _pointer, _int, _pointer, _pointer, _int, _struct),
    "rotated_iou": (_struct, _pointer, _int, _pointer, _int, _int, _pointer),
}
_CPU_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "depthwise": (_struct,) * 5,
    "depthwise_backward": (*(_struct,) * 6, _pointer, _pointer),
}


def open_library(path: Path) -> ctypes.CDLL:
    """A library of kernels, with its functions typed. Raises OSError if it is absent or of another version."""
    library = ctypes.CDLL(str(path))
    if library.rsd2_abi_version() != _ABI_VERSION:
        raise OSError(f"{path.name} is from another version of rsd2; install rsd2 again")
    for name, arguments in (_SIGNATURES | (_CPU_SIGNATURES if hasattr(library, "rsd2_depthwise") else {})).items():
        function = getattr(library, f"rsd2_{name}")
        function.argtypes = arguments
        function.restype = ctypes.c_char_p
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
    """Which kernels a type of device ("cpu" or "cuda") has, or why it has none, for `rsd2 doctor`."""
    library = _library(device_type)
    return f"absent: {library}" if isinstance(library, str) else f"loaded ({library.rsd2_describe().decode()})"


def is_loaded(device_type: str) -> bool:
    """Tell whether a type of device has kernels."""
    return not isinstance(_library(device_type), str)


def beside_kernels(*tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
    """Boxes as they are, or on the CPU if their device has no kernels. Copying them costs far less than a loop does."""
    return tensors if is_loaded(tensors[0].device.type) else tuple(tensor.cpu() for tensor in tensors)


@torch.compiler.assume_constant_result
def use_kernels(device_type: str) -> bool:
    """Tell whether the device has kernels. If not, says so once."""
    if not is_loaded(device_type):
        _warn_once(device_type)
    return is_loaded(device_type)


@functools.cache
def _warn_once(device_type: str) -> None:
    message = f"rsd2's {device_type} kernels are {describe(device_type)}. The slower PyTorch reference runs instead."
    warnings.warn(message, stacklevel=5)


def runs_eagerly(x: torch.Tensor) -> bool:
    """Tell whether the CPU-only kernels may take x. Tracers cannot see into them, so they get PyTorch's own layers."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    has_type = x.dtype in (torch.float32, torch.bfloat16)
    return x.is_cpu and has_type and x.numel() > 0 and hasattr(_library("cpu"), "rsd2_depthwise")


def images(tensor: torch.Tensor) -> bytes:
    """The C struct for a tensor (B, C, H, W): its address, shape and strides. It does not keep the tensor alive."""
    return _IMAGES.pack(tensor.data_ptr(), *tensor.shape, *tensor.stride())


def nms_options(method: str, iou_threshold: float, sigma: float, score_threshold: float, max_detections: int) -> bytes:
    """The C struct of soft-NMS's settings."""
    return _NMS_OPTIONS.pack(METHODS.index(method), iou_threshold, sigma, score_threshold, max_detections)


def norm(*fields: Any) -> bytes:
    """The C struct of a batch norm: weight, bias, mean, variance, epsilon, and whether it is training."""
    return _NORM.pack(*(tensor.data_ptr() for tensor in fields[:4]), *fields[4:])


def depthwise(
    weight: torch.Tensor, stride: int, corner: tuple[int, int], dtype: torch.dtype, before: bytes, after: bytes
) -> bytes:
    """The C struct of a depthwise convolution on images of `dtype`, with the `norm` before it and the one after."""
    layer = _DEPTHWISE.pack(weight.data_ptr(), weight.shape[2], stride, *corner, dtype == torch.bfloat16)
    return layer + before + after


def call(name: str, like: torch.Tensor, *arguments: Any) -> None:
    """Run a kernel for the type and device of `like`: within torch's thread limit, or on the current stream."""
    kernel = getattr(_library("cpu" if like.is_cpu else like.device.type), f"rsd2_{name}")
    is_double = like.dtype == torch.float64
    if like.is_cpu:
        error = kernel(_CONTEXT.pack(is_double, torch.get_num_threads(), 0, 0), *arguments)
    else:
        with torch.cuda.device(like.device):
            error = kernel(
                _CONTEXT.pack(is_double, 0, like.device.index, torch.cuda.current_stream().cuda_stream), *arguments
            )
    if error:
        raise RuntimeError(f"rsd2's {name} kernel failed: {error.decode()}")
