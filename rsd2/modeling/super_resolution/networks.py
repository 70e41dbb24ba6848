"""ESRGAN's generator and the edge-enhancement network of Rabbi et al. 2020 (figures 3 to 5). They enlarge by 4."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from detectron2.config import CfgNode, configurable
from torch import nn
from torch.nn import functional as F

from rsd2.errors import Rsd2Error, require_choice
from rsd2.modeling.contract import Model
from rsd2.ops import laplacian

FACTOR = 4
_SLOPE = 0.2  # of every leaky ReLU, and of each PReLU at the start
_RESIDUAL_SCALE = 0.2


class Enlarged(NamedTuple):
    """A generator's two images, each (B, C, 4H, 4W) in about [0, 1]."""

    intermediate: torch.Tensor  # the paper's ISR
    final: torch.Tensor  # its SR


class Enlarger(Model):
    """A meta-architecture that super-resolves. Subclasses give `infer` and `device`."""

    runtime: Any = None  # stands in for `infer`

    def infer(self, images: torch.Tensor) -> dict[str, torch.Tensor]:
        """The "sr_image" and any other maps, for a batch (B, C, H, W) in [0, 255]."""
        raise NotImplementedError

    def enlarge(self, image: torch.Tensor) -> dict[str, torch.Tensor]:
        """`infer` for one image (C, H, W)."""
        results = (self.runtime or self.infer)(image[None].to(self.device).float())  # type: ignore[arg-type]
        return {key: value[0] for key, value in results.items()}


def conv(in_channels: int, out_channels: int, stride: int = 1) -> nn.Conv2d:
    """A 3x3 convolution with a bias, padded so that only its stride changes the map's size."""
    return nn.Conv2d(in_channels, out_channels, 3, stride, 1)


def activate(x: torch.Tensor) -> torch.Tensor:
    """The leaky ReLU, in place."""
    return F.leaky_relu(x, _SLOPE, inplace=True)


def bicubic(images: torch.Tensor) -> torch.Tensor:
    """MATLAB's kernel (a = -0.5), as a convolution for each of the 16 phases, which ONNX can express."""
    distance = ((torch.arange(FACTOR)[:, None] + 0.5) / FACTOR - 0.5 - torch.arange(-2, 3)).abs().to(images.device)
    near = (1.5 * distance - 2.5) * distance**2 + 1
    far = ((2.5 - 0.5 * distance) * distance - 4) * distance + 2
    taps = near.where(distance <= 1, far * (distance < 2))
    kernels = (taps[:, None, :, None] * taps[None, :, None, :]).reshape(FACTOR**2, 1, 5, 5)
    planes = images.float().flatten(0, 1)[:, None]
    with torch.autocast(images.device.type, enabled=False):
        phases = F.conv2d(planes, kernels, padding=2) / F.conv2d(torch.ones_like(planes[:1]), kernels, padding=2)
    return F.pixel_shuffle(phases.reshape(images.shape[0], -1, images.shape[2], images.shape[3]), FACTOR)


def stack_images(inputs: list[dict[str, Any]], key: str, device: torch.device) -> torch.Tensor:
    """The samples' images under `key`, as (B, C, H, W) in [0, 1]."""
    if key not in inputs[0]:
        raise Rsd2Error(f"the samples have no {key}: training for super-resolution needs INPUT.LOW_RES.FACTOR 4")
    images = torch.stack([item[key] for item in inputs]).to(device) / 255
    return images.contiguous(memory_format=torch.channels_last)


class Chain(nn.ModuleList):
    """Activated convolutions through the given widths. Those whose numbers are in `halving` have a stride of 2."""

    def __init__(self, widths: Sequence[int], halving: Sequence[int] = ()) -> None:
        super().__init__(conv(*pair, 2 if number in halving else 1) for number, pair in enumerate(pairwise(widths)))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        for layer in self:
            x = activate(layer(x))
        return x


class DenseBlock(nn.Module):
    """Five convolutions, each of which sees all before it, added to the input at a fifth of their strength."""

    def __init__(self, width: int, growth: int, prelu: bool) -> None:
        super().__init__()
        self.convs = nn.ModuleList(conv(width + i * growth, growth if i < 4 else width) for i in range(5))
        self.activations = nn.ModuleList(
            nn.PReLU(init=_SLOPE) if prelu else nn.LeakyReLU(_SLOPE, True) for _ in range(4)
        )

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        features = x
        for layer, activation in zip(self.convs, self.activations, strict=False):
            features = torch.cat([features, activation(layer(features))], dim=1)
        return x.add(self.convs[4](features), alpha=_RESIDUAL_SCALE)


class Trunk(nn.Module):
    """A convolution, then groups of three dense blocks under one long skip. `nested` makes each group an RRDB."""

    def __init__(self, in_channels: int, *, width: int, growth: int, groups: int, nested: bool, prelu: bool) -> None:
        super().__init__()
        self.nested = nested
        self.first = conv(in_channels, width)
        self.groups = nn.ModuleList(
            nn.Sequential(*(DenseBlock(width, growth, prelu) for _ in range(3))) for _ in range(groups)
        )
        self.last = conv(width, width)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        skip = self.first(x)
        x = skip
        for group in self.groups:
            x = x.add(group(x), alpha=_RESIDUAL_SCALE) if self.nested else group(x)
        return skip + self.last(x)


class Upsampler(nn.ModuleList):
    """Four convolutions through five widths. The first two follow a nearest x2, and the last is not activated."""

    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__(conv(*pair) for pair in pairwise(widths))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        for number in (0, 1):
            x = activate(self[number](F.interpolate(x, scale_factor=2.0)))
        return self[3](activate(self[2](x)))


class EdgeEnhancer(nn.Module):
    """From the Laplacian of an image to cleaner edges. The paper's `width` is 64."""

    def __init__(self, channels: int, *, width: int, **trunk: Any) -> None:
        super().__init__()
        self.stem = Chain([channels, width, width, 2 * width, 2 * width, 4 * width, width], halving=(2, 4))
        self.trunk = Trunk(width, width=width, **trunk)
        self.dense = Chain([width, width, 4 * width])
        self.mask = Chain([width, width, 2 * width, 4 * width])
        self.upsampler = Upsampler([4 * width, 2 * width, 2 * width, width, channels])

    def forward(self, edges: torch.Tensor) -> torch.Tensor:
        x = self.stem(edges)
        return self.upsampler(self.dense(self.trunk(x)) * (1 + self.mask(x).sigmoid()))


class Generator(nn.Module):
    """EESRGAN; with no edge groups ESRGAN, and with no nesting EEGAN."""

    mean: torch.Tensor
    std: torch.Tensor

    @configurable
    def __init__(
        self,
        *,
        channels: int = 3,
        width: int = 64,
        groups: int = 23,
        edge_width: int = 64,
        edge_groups: int = 5,
        nested: bool = True,
        prelu: bool = True,
        residual: bool = False,
    ) -> None:
        """MODEL.SR in `rsd2.config.keys` explains the arguments. Each dense layer adds half a width of channels."""
        super().__init__()
        blocks: dict[str, Any] = {"nested": nested, "prelu": prelu}
        self.residual = residual
        self.trunk = Trunk(channels, width=width, growth=width // 2, groups=groups, **blocks)
        self.upsampler = Upsampler([width] * 4 + [channels])
        self.edges = None
        if edge_groups:
            self.edges = EdgeEnhancer(channels, width=edge_width, growth=edge_width // 2, groups=edge_groups, **blocks)
        # Saved with the weights: the authors' files expect standardised images, and ESRGAN's do not.
        self.register_buffer("mean", torch.full((channels, 1, 1), 0.5 if residual else 0.0))
        self.register_buffer("std", torch.full((channels, 1, 1), 0.25 if residual else 1.0))
        self._initialise()

    @classmethod
    def from_config(cls, cfg: CfgNode) -> dict[str, Any]:
        settings = cfg.MODEL.SR
        require_choice("MODEL.SR.ACTIVATION", settings.ACTIVATION, ("prelu", "leaky_relu"))
        if min(settings.WIDTH, settings.EDGE_WIDTH) < 2:
            raise Rsd2Error("MODEL.SR.WIDTH and MODEL.SR.EDGE_WIDTH must be at least 2")
        return {
            "channels": len(cfg.MODEL.PIXEL_MEAN),
            "width": settings.WIDTH,
            "groups": settings.BLOCKS,
            "edge_width": settings.EDGE_WIDTH,
            "edge_groups": 0 if settings.NETWORK == "esrgan" else settings.EDGE_BLOCKS,
            "nested": settings.NETWORK != "eegan",
            "prelu": settings.ACTIVATION == "prelu",
            "residual": settings.RESIDUAL,
        }

    def forward(self, images: torch.Tensor) -> Enlarged:
        """`images` (B, C, H, W) and both results (B, C, 4H, 4W) are in about [0, 1]."""
        x = ((images - self.mean) / self.std).contiguous(memory_format=torch.channels_last)
        intermediate = self.upsampler(self.trunk(x))
        if self.residual:
            intermediate = intermediate + bicubic(x)
        final = intermediate
        if self.edges:
            edges = laplacian(intermediate)
            final = intermediate + (self.edges(edges) if self.residual else self.edges(edges) - edges)
        return Enlarged(intermediate * self.std + self.mean, final * self.std + self.mean)

    def _initialise(self) -> None:
        """He's rule, so that a signal survives the long plain chains; a tenth of it on each residual branch."""
        dense_blocks = [module for module in self.modules() if isinstance(module, DenseBlock)]
        for module in self.modules():
            if isinstance(module, nn.Conv2d) and module.bias is not None:
                nn.init.kaiming_normal_(module.weight, _SLOPE)
                nn.init.zeros_(module.bias)
        outputs = [module[3] for module in self.modules() if isinstance(module, Upsampler)]
        trunk_ends = [module.last for module in self.modules() if isinstance(module, Trunk)]
        with torch.no_grad():
            for layer in (*(block.convs[4] for block in dense_blocks), *trunk_ends):
                layer.get_parameter("weight").mul_(0.1)
            # A correction starts near nothing. A whole image must not, or the edge network would have no input.
            for layer in outputs:
                layer.get_parameter("weight").mul_(0.01 if self.residual else 0.5)


class Interpolation(nn.Module):
    """The baselines with nothing to learn: bicubic, or the input as it is."""

    def __init__(self, enlarge: bool) -> None:
        super().__init__()
        self.enlarge = enlarge

    def forward(self, images: torch.Tensor) -> Enlarged:
        result = bicubic(images) if self.enlarge else images
        return Enlarged(result, result)


def build_generator(cfg: CfgNode) -> nn.Module:
    """The network of MODEL.SR.NETWORK."""
    name = cfg.MODEL.SR.NETWORK
    require_choice("MODEL.SR.NETWORK", name, ("eesrgan", "esrgan", "eegan", "bicubic", "none"))
    return Interpolation(name == "bicubic") if name in ("bicubic", "none") else Generator(cfg)
