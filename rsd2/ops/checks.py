"""Checks that the operators share."""

import math

import torch

from rsd2.errors import Rsd2Error

_FLOATS = (torch.float16, torch.bfloat16, torch.float32, torch.float64)


def compute_type(**tensors: torch.Tensor) -> torch.dtype:
    """The type to compute in, with half types promoted. All must be floating-point tensors on one device."""
    require_one_device(**tensors)
    for name, tensor in tensors.items():
        if tensor.dtype not in _FLOATS:
            raise TypeError(f"{name} must be floating point, but is {tensor.dtype}")
    return torch.float64 if any(tensor.dtype == torch.float64 for tensor in tensors.values()) else torch.float32


def require_one_device(**tensors: torch.Tensor) -> None:
    """Raise an error that names the argument, unless all are tensors on one device."""
    for name, tensor in tensors.items():
        if not isinstance(tensor, torch.Tensor):
            raise TypeError(f"{name} must be a tensor, but is a {type(tensor).__name__}")
    first, *others = tensors.values()
    if any(tensor.device != first.device for tensor in others):
        places = ", ".join(f"{name} on {tensor.device}" for name, tensor in tensors.items())
        raise Rsd2Error(f"the inputs must be on one device, but got {places}")


def require_finite(**tensors: torch.Tensor) -> None:
    """Raise an error that shows the first row with a NaN or an infinity. No tensor may be empty."""
    for name, values in tensors.items():
        if not all(math.isfinite(extreme) for extreme in values.aminmax()):
            row = int((~values.isfinite()).nonzero()[0, 0])
            raise Rsd2Error(f"{name} must be finite, but {name}[{row}] is {values[row].tolist()}")
