"""The middle of an inverted residual block, fused. On a CPU, PyTorch spends half a training step on these layers."""

from typing import Any

import torch
from torch import nn
from torch.autograd.function import once_differentiable

from rsd2.ops import native

_VECTOR_WIDTH = 16  # the kernel takes so many channels at a time


def can_fuse(conv: nn.Conv2d) -> bool:
    """Tell whether the kernel can run `conv`: depthwise, 3x3 or 5x5, with no bias or dilation."""
    depthwise = conv.groups == conv.in_channels == conv.out_channels and conv.groups % _VECTOR_WIDTH == 0
    plain = conv.bias is None and conv.dilation == (1, 1) and conv.padding_mode == "zeros"
    return depthwise and plain and conv.kernel_size in ((3, 3), (5, 5)) and conv.stride in ((1, 1), (2, 2))


def normed_depthwise(
    x: torch.Tensor, before: nn.BatchNorm2d, conv: nn.Conv2d, after: nn.BatchNorm2d, corner: tuple[int, int]
) -> torch.Tensor:
    """relu6(after(conv(relu6(before(x))))), for a `conv` that `can_fuse` and x that `native.runs_eagerly`.

    `corner` is the padding above and to the left. The result is (B, C, H / stride, W / stride), rounded up.
    """
    if x.shape[1] != conv.groups or not all(0 <= pad < conv.kernel_size[0] for pad in corner):
        raise ValueError(f"{conv} cannot take {tuple(x.shape)} with a padding of {corner}")
    inputs = x, conv.weight, before.weight, before.bias, after.weight, after.bias
    for_backward = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
    return _Chain.apply(*inputs, (before, after), conv.stride[0], corner, for_backward)


class _Chain(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: torch.Tensor, weight: torch.Tensor, *rest: Any) -> torch.Tensor:
        *affines, norms, stride, corner, for_backward = rest
        x = x.contiguous(memory_format=torch.channels_last)
        weight = weight.contiguous()
        out = _empty(x, *(-(-side // stride) for side in x.shape[2:]))
        # The kernel overwrites these with the batch's own, for a norm in training mode.
        statistics = torch.stack([values for norm in norms for values in (norm.running_mean, norm.running_var)])
        packed = [
            native.norm(*affines[2 * i : 2 * i + 2], *statistics[2 * i : 2 * i + 2], norm.eps, norm.training)
            for i, norm in enumerate(norms)
        ]
        ctx.layer = native.depthwise(weight, stride, corner, x.dtype, *packed)
        raw = torch.empty_like(out) if for_backward or any(norm.training for norm in norms) else None
        native.call(
            "depthwise", x, ctx.layer, native.images(x), None if raw is None else native.images(raw), native.images(out)
        )
        for norm, (mean, variance), source in zip(norms, statistics.split(2), (x, out), strict=True):
            if norm.training:
                _track(norm, mean, variance, source.numel() // source.shape[1])
        ctx.save_for_backward(x, raw, weight, statistics, *affines)  # `ctx.layer` points into the last of these
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        x, raw, weight, *_ = ctx.saved_tensors
        gradient = gradient.contiguous(memory_format=torch.channels_last)
        x_gradient = _empty(x, *x.shape[2:])
        weight_gradient = weight.new_empty(weight.shape)
        norm_gradients = weight.new_empty(4, len(weight))
        images = map(native.images, (x, raw, gradient, x_gradient))
        native.call("depthwise_backward", x, ctx.layer, *images, weight_gradient.data_ptr(), norm_gradients.data_ptr())
        return x_gradient, weight_gradient, *norm_gradients, None, None, None, None


def _empty(like: torch.Tensor, height: int, width: int) -> torch.Tensor:
    return like.new_empty(len(like), height, width, like.shape[1]).permute(0, 3, 1, 2)


def _track(norm: Any, mean: torch.Tensor, variance: torch.Tensor, count: int) -> None:
    norm.num_batches_tracked += 1
    share = norm.momentum if norm.momentum is not None else 1 / int(norm.num_batches_tracked)
    norm.running_mean.lerp_(mean, share)
    norm.running_var.lerp_(variance * (count / max(1, count - 1)), share)
