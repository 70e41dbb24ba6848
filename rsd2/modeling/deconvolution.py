"""DSSD's deconvolution and prediction modules (Fu et al. 2017), and SegNet's decoder (Badrinarayanan et al. 2017)."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import nn
from torch.nn import functional as F


def _normed(in_channels: int, out_channels: int) -> list[nn.Module]:
    return [nn.Conv2d(in_channels, out_channels, 3, padding=1, bias=False), nn.BatchNorm2d(out_channels)]


class DeconvolutionModule(nn.Module):
    """The product of a map and the enlarged one above it."""

    def __init__(self, fine_channels: int, coarse_channels: int, width: int) -> None:
        super().__init__()
        self.lateral = nn.Sequential(*_normed(fine_channels, width), nn.ReLU(inplace=True), *_normed(width, width))
        self.enlarge = nn.ConvTranspose2d(coarse_channels, width, 2, 2)
        self.gate = nn.Sequential(*_normed(width, width))
        # Near one at first: a product of two random maps would pass on neither.
        nn.init.constant_(self.gate.get_parameter("1.weight"), 0.5)
        nn.init.ones_(self.gate.get_parameter("1.bias"))

    def forward(self, fine: torch.Tensor, coarse: torch.Tensor) -> torch.Tensor:
        """A map of `fine`'s size. `coarse` is half as large, rounded up."""
        enlarged = self.enlarge(coarse)[..., : fine.shape[2], : fine.shape[3]]
        return (self.lateral(fine) * self.gate(enlarged)).relu()


class PredictionModule(nn.Module):
    """A residual block of 1x1 convolutions: DSSD's variant (c), where `width` is 1024."""

    def __init__(self, in_channels: int, width: int) -> None:
        super().__init__()
        narrow = width // 4
        self.block = nn.Sequential(
            nn.Conv2d(in_channels, narrow, 1),
            nn.ReLU(),
            nn.Conv2d(narrow, narrow, 1),
            nn.ReLU(),
            nn.Conv2d(narrow, width, 1),
        )
        self.skip = nn.Conv2d(in_channels, width, 1)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return (self.block(x) + self.skip(x)).relu()


class MultilayerFusion(nn.Module):
    """From coarse to fine, each map is fused with the result above it. Lists are fine to coarse."""

    def __init__(
        self, in_channels: Sequence[int], width: int, prediction_width: int, predictors: nn.ModuleList
    ) -> None:
        super().__init__()
        fused = [width] * (len(in_channels) - 1) + [in_channels[-1]]
        self.deconvolutions = nn.ModuleList(
            DeconvolutionModule(fine, coarse, width) for fine, coarse in zip(in_channels[:-1], fused[1:], strict=True)
        )
        self.predictions = nn.ModuleList(PredictionModule(channels, prediction_width) for channels in fused)
        self.predictors = predictors

    def forward(self, maps: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        """The predictors' raw outputs, one for each of `maps`."""
        fused = [maps[-1]]
        for level in reversed(range(len(self.deconvolutions))):
            fused.insert(0, self.deconvolutions[level](maps[level], fused[0]))
        return [self.predictors[level](self.predictions[level](x)) for level, x in enumerate(fused)]


class Decoder(nn.Module):
    """Each stage doubles the map's size, then goes through its own list of `widths`. It ends in two logits a pixel."""

    def __init__(self, in_channels: int, widths: Sequence[Sequence[int]]) -> None:
        super().__init__()
        self.stages = nn.ModuleList()
        for stage in widths:
            layers = [[*_normed(*pair), nn.ReLU(inplace=True)] for pair in pairwise([in_channels, *stage])]
            self.stages.append(nn.Sequential(*(layer for group in layers for layer in group)))
            in_channels = stage[-1]
        self.classifier = nn.Conv2d(in_channels, 2, 3, padding=1)

    def forward(self, x: torch.Tensor, indices: Sequence[torch.Tensor] = ()) -> torch.Tensor:
        """With the encoder's pooling `indices`, fine to coarse, x is pooled once more and each stage unpools."""
        maxima = list(indices)
        if maxima:
            x, last = F.max_pool2d(x, 2, return_indices=True)
            maxima.append(last)
        for stage in self.stages:
            x = stage(F.max_unpool2d(x, maxima.pop(), (2, 2)) if maxima else F.interpolate(x, scale_factor=2.0))
        return self.classifier(x)
