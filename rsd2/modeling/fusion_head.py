"""The fusion modules and predictors of Zhuang et al. 2019 (figures 4 and 5)."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import nn
from torch.nn import functional as F


def conv_block(in_channels: int, out_channels: int, size: int, dilation: int = 1) -> nn.Sequential:
    """A convolution that keeps the map's size, batch norm, and Darknet's leaky ReLU."""
    return nn.Sequential(
        nn.Conv2d(in_channels, out_channels, size, padding=size // 2 * dilation, dilation=dilation, bias=False),
        nn.BatchNorm2d(out_channels),
        nn.LeakyReLU(0.1, inplace=True),
    )


class FusionHead(nn.Module):
    """From coarse to fine, each scale is reduced, enlarged and concatenated with the next. Lists are fine to coarse."""

    def __init__(
        self,
        *,
        in_channels: Sequence[int],
        widths: Sequence[int],
        expansion: int,
        num_convs: int,
        out_channels: int,
        dilation: int = 1,
    ) -> None:
        super().__init__()
        self.reducers = nn.ModuleList(conv_block(coarse, fine, 1) for fine, coarse in pairwise(widths))
        self.trunks = nn.ModuleList()
        self.towers = nn.ModuleList()
        self.predictors = nn.ModuleList()
        for level, (channels, width) in enumerate(zip(in_channels, widths, strict=True)):
            wide = width * expansion
            layers = [conv_block(channels + (width if level < len(self.reducers) else 0), width, 1)]
            for _ in range((num_convs - 3) // 2):
                layers += [conv_block(width, wide, 3, dilation if level == 0 else 1), conv_block(wide, width, 1)]
            self.trunks.append(nn.Sequential(*layers))
            self.towers.append(conv_block(width, wide, 3))
            self.predictors.append(nn.Conv2d(wide, out_channels, 1))

    def forward(self, features: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        """One (B, out_channels, H, W) map for each of `features`."""
        return self.predict(self.hidden(features))

    def hidden(self, features: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        """The maps that the predictors read."""
        fused = [self.trunks[-1](features[-1])]
        for level in reversed(range(len(self.reducers))):
            above = F.interpolate(self.reducers[level](fused[0]), size=features[level].shape[2:])
            fused.insert(0, self.trunks[level](torch.cat([features[level], above], dim=1)))
        return [tower(x) for tower, x in zip(self.towers, fused, strict=True)]

    def predict(self, hidden: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        """The raw outputs, from the `hidden` maps."""
        return [predictor(x) for predictor, x in zip(self.predictors, hidden, strict=True)]
