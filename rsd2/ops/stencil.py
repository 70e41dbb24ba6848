"""The Laplacian, and EESRGAN's consistency loss (equations 7 and 8 of Rabbi et al. 2020)."""

from collections.abc import Callable
from typing import Any

import torch

from rsd2.errors import Rsd2Error
from rsd2.ops import native, reference
from rsd2.ops.checks import compute_type


def laplacian(x: torch.Tensor) -> torch.Tensor:
    """Eight ones around -8, over 16, on each channel, with reflect padding.

    Args:
        x: (B, C, H, W), with H and W at least 2.

    Returns:
        The edges, of the same shape and type.
    """
    dtype = _check(x=x)
    if native.use_kernels(x.device.type) and not torch.jit.is_tracing():  # an exported graph has no such operator
        return torch.ops.rsd2.laplacian(x.to(dtype), False).to(x.dtype)
    return reference.laplacian(x.to(dtype)).to(x.dtype)


def consistency_loss(sr: torch.Tensor, hr: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """The mean Charbonnier penalties, sqrt(d² + 1e-6), of sr - hr and of its Laplacian.

    Args:
        sr, hr: (B, C, H, W), with H and W at least 2. Either may require a gradient.

    Returns:
        The image term and the edge term: scalars in float32, or float64 if an input is.
    """
    dtype = _check(sr=sr, hr=hr)
    loss = torch.ops.rsd2.consistency_loss.default if native.use_kernels(sr.device.type) else reference.consistency_loss
    return loss(sr, hr) if sr.dtype == hr.dtype == dtype else loss(sr.to(dtype), hr.to(dtype))


def _check(**images: torch.Tensor) -> torch.dtype:
    dtype = compute_type(**images)
    first, *others = images.values()
    if first.ndim != 4 or any(other.shape != first.shape for other in others):
        shapes = " and ".join(f"{name} is {tuple(image.shape)}" for name, image in images.items())
        raise Rsd2Error(f"expected one shape (batch, channels, height, width), but {shapes}")
    if first.shape[2] < 2 or first.shape[3] < 2:
        raise Rsd2Error(f"reflect padding needs at least 2 x 2 pixels, but the shape is {tuple(first.shape)}")
    return dtype


def _check_for_kernel(first: torch.Tensor, second: torch.Tensor) -> None:
    """The operators can be called directly, and the kernels trust what they are given. This is the quick form."""
    shape = first.shape
    dtype = first.dtype
    alike = (shape, dtype, first.device) == (second.shape, second.dtype, second.device)
    if not (alike and len(shape) == 4 and min(shape[2], shape[3]) >= 2 and dtype in (torch.float32, torch.float64)):
        _check(first=first, second=second)
        raise TypeError(f"expected all float32 or all float64, but got {dtype} and {second.dtype}")


def _empty_like(x: torch.Tensor) -> torch.Tensor:
    last = x.is_contiguous(memory_format=torch.channels_last) and not x.is_contiguous()
    return torch.empty_like(x, memory_format=torch.channels_last if last else torch.contiguous_format)


def _laplacian(x: torch.Tensor, adjoint: bool) -> torch.Tensor:
    _check_for_kernel(x, x)
    edges = _empty_like(x)
    if x.numel():
        native.call("laplacian", x, native.images(x), native.images(edges), adjoint)
    return edges


def _consistency_loss(sr: torch.Tensor, hr: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    _check_for_kernel(sr, hr)
    if not sr.numel():
        return sr.mean(), sr.mean()
    image = sr.new_empty(())
    edge = sr.new_empty(())
    sums = _scratch_for_sums(sr)
    outputs = image.data_ptr(), edge.data_ptr(), 0 if sums is None else sums.data_ptr()
    native.call("consistency", sr, native.images(sr), native.images(hr), *outputs)
    return image, edge


def _scratch_for_sums(sr: torch.Tensor) -> torch.Tensor | None:
    return None if sr.is_cpu else sr.new_empty(2, dtype=torch.float64)


def _consistency_gradient(sr: torch.Tensor, hr: torch.Tensor, image: torch.Tensor, edge: torch.Tensor) -> torch.Tensor:
    _check_for_kernel(sr, hr)
    if any((weight.numel(), weight.dtype, weight.device) != (1, sr.dtype, sr.device) for weight in (image, edge)):
        raise TypeError(f"the weights must be scalars like sr, but are {image} and {edge}")
    gradient = _empty_like(sr)
    if sr.numel():
        inputs = native.images(sr), native.images(hr), image.data_ptr(), edge.data_ptr()
        native.call("consistency_backward", sr, *inputs, native.images(gradient))
    return gradient


def _remember_direction(ctx: Any, inputs: tuple[torch.Tensor, bool], output: torch.Tensor) -> None:
    ctx.adjoint = inputs[1]


def _laplacian_backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None]:
    return torch.ops.rsd2.laplacian(gradient, not ctx.adjoint), None


def _remember_images(ctx: Any, inputs: tuple[torch.Tensor, torch.Tensor], output: Any) -> None:
    ctx.save_for_backward(*inputs)


def _consistency_backward(
    ctx: Any, image: torch.Tensor, edge: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor | None]:
    if torch.is_grad_enabled():
        raise Rsd2Error("consistency_loss has no second derivative")
    gradient = torch.ops.rsd2.consistency_loss_backward.default(*ctx.saved_tensors, image, edge)
    return gradient, -gradient if ctx.needs_input_grad[1] else None


def _register(schema: str, kernel: Callable[..., Any], fake: Callable[..., Any]) -> None:
    """Not through `torch.library.custom_op`, whose checks on each call take a good part of these kernels' time."""
    name = _LIBRARY.define(schema, tags=(torch.Tag.pt2_compliant_tag,))
    _LIBRARY.impl(name, kernel, "CompositeExplicitAutograd")
    torch.library.register_fake(f"rsd2::{name}", fake)


_LIBRARY = torch.library.Library("rsd2", "FRAGMENT")
_register("laplacian(Tensor x, bool adjoint) -> Tensor", _laplacian, lambda x, adjoint: _empty_like(x))
_register(
    "consistency_loss(Tensor sr, Tensor hr) -> (Tensor, Tensor)",
    _consistency_loss,
    lambda sr, hr: (sr.new_empty(()), sr.new_empty(())),
)
_register(
    "consistency_loss_backward(Tensor sr, Tensor hr, Tensor image, Tensor edge) -> Tensor",
    _consistency_gradient,
    lambda sr, hr, image, edge: _empty_like(sr),
)
torch.library.register_autograd("rsd2::laplacian", _laplacian_backward, setup_context=_remember_direction)
torch.library.register_autograd("rsd2::consistency_loss", _consistency_backward, setup_context=_remember_images)
