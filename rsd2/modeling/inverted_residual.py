"""timm's inverted residual block, as in EfficientNet-Lite and MobileNetV2, with a quicker path on a CPU."""

from typing import Any

import torch
from timm.layers import BatchNormAct2d, Conv2dSame
from timm.models._efficientnet_blocks import InvertedResidual
from torch import nn
from torch.nn import functional as F

from rsd2.ops import native
from rsd2.ops.depthwise import can_fuse, normed_depthwise


class FusedInvertedResidual(nn.Module):
    """Takes over the layers of `block`, under the same names."""

    def __init__(self, block: Any) -> None:
        super().__init__()
        self.conv_pw = block.conv_pw
        self.bn1 = block.bn1
        self.conv_dw = block.conv_dw
        self.bn2 = block.bn2
        self.conv_pwl = block.conv_pwl
        self.bn3 = block.bn3
        self.has_skip = block.has_skip

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        wide = _pointwise(self.conv_pw, x)
        unchanged = type(self.bn1) is BatchNormAct2d and isinstance(self.conv_dw, nn.Conv2d)  # either may be swapped
        if unchanged and self.conv_dw.weight.dtype == torch.float32 and native.runs_eagerly(wide):
            wide = normed_depthwise(wide, self.bn1, self.conv_dw, self.bn2, conv_corner(self.conv_dw, wide))
        else:
            wide = self.bn2(self.conv_dw(self.bn1(wide)))
        narrow = self.bn3(_pointwise(self.conv_pwl, wide))
        return narrow + x if self.has_skip else narrow


def _pointwise(conv: nn.Conv2d, x: torch.Tensor) -> torch.Tensor:
    """On one thread, PyTorch gives a small batch to a 1x1 kernel of half oneDNN's speed, unless it is dilated."""
    if conv.kernel_size != (1, 1) or not native.runs_eagerly(x):
        return conv(x)
    return F.conv2d(x, conv.weight, conv.bias, conv.stride, dilation=2, groups=conv.groups)


def conv_corner(conv: Any, x: torch.Tensor) -> tuple[int, int]:
    """The padding that `conv` puts above and to the left of x."""
    if not isinstance(conv, Conv2dSame):
        return conv.padding
    reach = conv.dilation[0] * (conv.kernel_size[0] - 1)
    top, left = ((reach - (side - 1) % conv.stride[0]) // 2 for side in x.shape[2:])  # TensorFlow's rule
    return top, left


def fuse_blocks(network: nn.Module) -> None:
    """Replace, in place, each of `network`'s blocks that the fused kernel can run."""
    for parent in list(network.modules()):
        for name, block in parent.named_children():
            if _is_plain(block):
                parent.add_module(name, FusedInvertedResidual(block))


def _is_plain(block: Any) -> bool:
    if type(block) is not InvertedResidual or type(block.conv_dw) not in (nn.Conv2d, Conv2dSame):
        return False
    used = {name for name, layer in block.named_children() if not isinstance(layer, nn.Identity)}
    return (
        used == {"conv_pw", "bn1", "conv_dw", "bn2", "conv_pwl", "bn3"}
        and all(type(norm) is BatchNormAct2d and isinstance(norm.act, nn.ReLU6) for norm in (block.bn1, block.bn2))
        and (isinstance(block.conv_dw, Conv2dSame) or block.conv_dw.padding[0] == block.conv_dw.kernel_size[0] // 2)
        and can_fuse(block.conv_dw)
    )
