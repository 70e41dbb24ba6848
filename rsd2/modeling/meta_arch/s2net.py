"""S²Net: super-resolution and segmentation in one network (Lei et al., IGARSS 2019), and its baselines."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import torch
from detectron2.config import CfgNode, configurable
from detectron2.modeling import META_ARCH_REGISTRY
from torch import nn
from torch.nn import functional as F

from rsd2.errors import Rsd2Error, require_choice
from rsd2.modeling.contract import Contract
from rsd2.modeling.stock_trainer import refuse_default_trainer
from rsd2.modeling.super_resolution.networks import FACTOR, Enlarger, bicubic, conv, stack_images

_IGNORE = 255
_SEGMENTING = ("s2net", "seg8")


def _plain(*widths: int) -> nn.Sequential:
    """Convolutions through the widths, with a ReLU after all but the last."""
    return nn.Sequential(*[layer for pair in pairwise(widths) for layer in (conv(*pair), nn.ReLU(inplace=True))][:-1])


class ResidualBlock(nn.Module):
    """Two convolutions with a ReLU between them and no norm, added to the input."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.layers = _plain(width, width, width)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return x + self.layers(x)


class Segmenter(nn.Module):
    """Table 1, with the doubling that it lacks at the end: (B, C, H, W) to logits (B, 1, H, W)."""

    def __init__(self, channels: int, width: int) -> None:
        super().__init__()

        def normed(layer: nn.Module) -> nn.Sequential:
            return nn.Sequential(layer, nn.BatchNorm2d(width), nn.ReLU(inplace=True))

        self.down = nn.ModuleList(normed(conv(before, width, 2)) for before in (channels, width, width, width))
        self.middle = normed(conv(width, width))
        self.up = nn.ModuleList(normed(nn.ConvTranspose2d(n * width, width, 3, 2, 1, 1)) for n in (1, 2, 2))
        self.logits = conv(2 * width, 1)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        skips = []
        for layer in self.down:
            x = layer(x)
            skips.append(x)
        x = self.middle(skips.pop())
        for layer, skip in zip(self.up, reversed(skips), strict=True):
            x = torch.cat([skip, layer(x)[..., : skip.shape[2], : skip.shape[3]]], dim=1)
        return F.interpolate(self.logits(x), scale_factor=2.0, mode="bilinear")


@META_ARCH_REGISTRY.register()
class S2Net(Enlarger):
    """A trunk refines the bicubic image. One branch gives the image to view, and another feeds the segmenter.

    Each baseline is this class with some of those parts left out.
    """

    enlargement = FACTOR

    @configurable
    def __init__(
        self,
        *,
        network: str,
        channels: int,
        width: int,
        segmenter_width: int,
        residual: bool,
        loss: Mapping[str, float],
    ) -> None:
        """The arguments are the keys of MODEL.S2NET, which `rsd2.config.keys` explains."""
        super().__init__()
        require_choice("MODEL.S2NET.NETWORK", network, ("s2net", "sr9", "srcnn", "seg8", "bicubic"))
        self.residual = residual
        self.weights = {name.lower(): weight for name, weight in loss.items()}
        self.register_buffer("anchor", torch.zeros(()), persistent=False)  # tells the device, even with no layers
        self.trunk: nn.Module = nn.Identity()
        self.viewing: nn.Sequential | None = None
        self.feeding: nn.Sequential | None = None
        self.segmenter: Segmenter | None = None
        if network in ("s2net", "sr9"):
            self.trunk = nn.Sequential(conv(channels, width), nn.ReLU(), ResidualBlock(width), ResidualBlock(width))
            self.viewing = _plain(width, width, width, width, channels)
        if network == "srcnn":  # Dong et al.'s 9-1-5
            self.viewing = nn.Sequential(
                nn.Conv2d(channels, 64, 9, padding=4),
                nn.ReLU(),
                nn.Conv2d(64, 32, 1),
                nn.ReLU(),
                nn.Conv2d(32, channels, 5, padding=2),
            )
        if network == "s2net":
            self.feeding = _plain(width, width, channels)
        if network in _SEGMENTING:
            self.segmenter = Segmenter(channels, segmenter_width)
        for branch in (self.viewing, self.feeding):
            if branch and residual:
                nn.init.zeros_(branch[-1].get_parameter("weight"))
                nn.init.zeros_(branch[-1].get_parameter("bias"))
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    @classmethod
    def from_config(cls, cfg: CfgNode) -> dict[str, Any]:
        refuse_default_trainer(cfg)
        return {key.lower(): value for key, value in cfg.MODEL.S2NET.items()} | {"channels": len(cfg.MODEL.PIXEL_MEAN)}

    @classmethod
    def contract(cls, cfg: CfgNode) -> Contract:
        gives = ("sr_image", "sem_seg") if cfg.MODEL.S2NET.NETWORK in _SEGMENTING else ("sr_image",)
        return Contract(gives=gives, enlargement=FACTOR, rescales=False, sections=("S2NET",))

    def onnx_metadata(self) -> dict[str, Any]:
        return {"size_multiple": 1}

    def onnx_outputs(self, images: torch.Tensor) -> dict[str, torch.Tensor]:
        return self.infer(images)

    @property
    def device(self) -> torch.device:
        return self.get_buffer("anchor").device

    def forward(self, inputs: list[dict[str, Any]]) -> Any:
        """
        Args:
            inputs: "image" is (C, H, W) in [0, 255], of any size. Training needs images of one size, "hr_image"
                (C, 4H, 4W) and "sem_seg" (4H, 4W): 1 on objects, 0 elsewhere, and 255 where unknown.

        Returns:
            In training, a dict of losses. Otherwise for each image "sr_image" (C, 4H, 4W) in [0, 255], and
            "sem_seg" (2, 4H, 4W), the logits of background and object, where the network segments.
        """
        if self.training:
            return self._losses(inputs)
        return [self.enlarge(item["image"]) for item in inputs]

    def infer(self, images: torch.Tensor) -> dict[str, torch.Tensor]:
        """The results of `forward`, for a batch (B, C, H, W) in [0, 255]."""
        viewed, _, logits = self._run(images / 255)
        masks = {} if logits is None else {"sem_seg": torch.cat([torch.zeros_like(logits), logits], dim=1)}
        return {"sr_image": (viewed * 255).clamp(0, 255)} | masks

    def _run(self, images: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor | None]:
        """The paper's ŷ1 and ŷ2, each bicubic where there is no such branch, and the logits."""
        enlarged = bicubic(images).contiguous(memory_format=torch.channels_last)
        features = self.trunk((enlarged - 0.5) * 4 if self.residual else enlarged)

        def through(branch: nn.Module | None) -> torch.Tensor:
            if branch is None:
                return enlarged
            return enlarged + branch(features) / 4 if self.residual else branch(features)

        viewed = through(self.viewing)
        fed = through(self.feeding)
        return viewed, fed, self.segmenter(fed) if self.segmenter else None

    def _losses(self, inputs: list[dict[str, Any]]) -> dict[str, torch.Tensor]:
        """Equations 1, 3 and 4."""
        viewed, fed, logits = self._run(stack_images(inputs, "image", self.device))
        truth = stack_images(inputs, "hr_image", self.device)
        losses = {}
        for name, branch, image in (("viewing", self.viewing, viewed), ("feeding", self.feeding, fed)):
            if branch:
                losses[name] = F.mse_loss(image, truth)
        if logits is not None:
            if "sem_seg" not in inputs[0]:
                raise Rsd2Error("the samples have no masks: set INPUT.MASKS.SOURCE")
            masks = torch.stack([item["sem_seg"] for item in inputs]).to(self.device)[:, None]
            entropy = F.binary_cross_entropy_with_logits(logits, (masks == 1).float(), reduction="none")
            known = masks != _IGNORE
            losses["segmentation"] = (entropy * known).sum() / known.sum().clamp(min=1)
        return {f"loss_{name}": self.weights[name] * loss for name, loss in losses.items()}
