"""The Laplacian, and EESRGAN's consistency loss (equations 7 and 8 of Rabbi et al. 2020)."""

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
    if native.use_kernels(x.device.type):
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
    loss = torch.ops.rsd2.consistency_loss if native.use_kernels(sr.device.type) else reference.consistency_loss
    return loss(sr.to(dtype), hr.to(dtype))


def _check(**images: torch.Tensor) -> torch.dtype:
    dtype = compute_type(**images)
    first, *others = images.values()
    if first.ndim != 4 or any(other.shape != first.shape for other in others):
        shapes = " and ".join(f"{name} is {tuple(image.shape)}" for name, image in images.items())
        raise Rsd2Error(f"expected one shape (batch, channels, height, width), but {shapes}")
    if first.shape[2] < 2 or first.shape[3] < 2:
        raise Rsd2Error(f"reflect padding needs at least 2 x 2 pixels, but the shape is {tuple(first.shape)}")
    return dtype


def _check_for_kernel(**images: torch.Tensor) -> None:
    """The operators can be called directly, and the kernels trust what they are given."""
    dtype = _check(**images)
    if any(image.dtype != dtype for image in images.values()):
        raise TypeError(f"expected all float32 or all float64, but got {[image.dtype for image in images.values()]}")


def _empty_like(x: torch.Tensor) -> torch.Tensor:
    last = x.is_contiguous(memory_format=torch.channels_last) and not x.is_contiguous()
    return torch.empty_like(x, memory_format=torch.channels_last if last else torch.contiguous_format)


@torch.library.custom_op("rsd2::laplacian", mutates_args=())
def _laplacian(x: torch.Tensor, adjoint: bool) -> torch.Tensor:
    _check_for_kernel(x=x)
    edges = _empty_like(x)
    if x.numel():
        native.call("laplacian", x, native.images(x), native.images(edges), adjoint)
    return edges


@torch.library.custom_op("rsd2::consistency_loss", mutates_args=())
def _consistency_loss(sr: torch.Tensor, hr: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    _check_for_kernel(sr=sr, hr=hr)
    sums = sr.new_zeros(2, dtype=torch.float64)
    if sr.numel():
        native.call("consistency", sr, native.images(sr), native.images(hr), sums.data_ptr())
    image, edge = sums.div_(sr.numel())
    return image.to(sr.dtype, copy=True), edge.to(sr.dtype, copy=True)


@torch.library.custom_op("rsd2::consistency_loss_backward", mutates_args=())
def _consistency_gradient(sr: torch.Tensor, hr: torch.Tensor, image: torch.Tensor, edge: torch.Tensor) -> torch.Tensor:
    _check_for_kernel(sr=sr, hr=hr)
    weights, gradient = torch.stack([image, edge]).to(sr).view(2), _empty_like(sr)
    if sr.numel():
        pair = native.images(sr), native.images(hr)
        native.call("consistency_backward", sr, *pair, weights.data_ptr(), native.images(gradient))
    return gradient


def _remember_direction(ctx: Any, inputs: tuple[torch.Tensor, bool], output: torch.Tensor) -> None:
    ctx.adjoint = inputs[1]


def _laplacian_backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None]:
    return _laplacian(gradient, not ctx.adjoint), None


def _remember_images(ctx: Any, inputs: tuple[torch.Tensor, torch.Tensor], output: Any) -> None:
    ctx.save_for_backward(*inputs)


def _consistency_backward(
    ctx: Any, image: torch.Tensor, edge: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor | None]:
    gradient = _consistency_gradient(*ctx.saved_tensors, image, edge)
    return gradient, -gradient if ctx.needs_input_grad[1] else None


_laplacian.register_fake(lambda x, adjoint: _empty_like(x))
_laplacian.register_autograd(_laplacian_backward, setup_context=_remember_direction)
_consistency_loss.register_fake(lambda sr, hr: (sr.new_empty(()), sr.new_empty(())))
_consistency_loss.register_autograd(_consistency_backward, setup_context=_remember_images)
_consistency_gradient.register_fake(lambda sr, hr, image, edge: _empty_like(sr))
