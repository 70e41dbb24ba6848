"""What a generator is trained against: equations 3 to 10 of Rabbi et al. 2020."""

from collections.abc import Collection, Mapping
from typing import Any

import torch
import torchvision
from detectron2.config import CfgNode, configurable
from torch import nn
from torch.func import functional_call
from torch.nn import functional as F

from rsd2.errors import Rsd2Error, require_choice
from rsd2.modeling.backbone import TimmBackbone
from rsd2.modeling.super_resolution.networks import Enlarged
from rsd2.ops import consistency_loss

_VGG_LAYOUTS = {"vgg19": "E", "vgg16": "D"}  # torchvision's names


class Discriminator(nn.Sequential):
    """ESRGAN's: (B, C, H, W) to a logit each. It pools to the map of a `size` px image, so it takes any size."""

    def __init__(self, channels: int, width: int, size: int) -> None:
        layers: list[nn.Module] = []
        for wide in (width, 2 * width, 4 * width, 8 * width, 8 * width):
            for kernel, stride in ((3, 1), (4, 2)):
                normalised = bool(layers)
                layers.append(nn.Conv2d(channels, wide, kernel, stride, 1, bias=not normalised))
                layers += [nn.BatchNorm2d(wide)] if normalised else []
                layers.append(nn.LeakyReLU(0.2, inplace=True))
                channels = wide
        side = max(1, size // 32)
        linear = nn.Linear(channels * side**2, 100), nn.LeakyReLU(0.2, inplace=True), nn.Linear(100, 1)
        super().__init__(*layers, nn.AdaptiveAvgPool2d(side), nn.Flatten(), *linear)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        """Small images are padded: five halvings must leave a cell, and batch norm needs more than one."""
        least = 32 if len(images) > 1 else 64
        below, right = (max(0, least - side) for side in images.shape[2:])
        return super().forward(F.pad(images, (0, right, 0, below)) if below or right else images)


class PerceptualFeatures(nn.Module):
    """A VGG's last convolution before its ReLU, or a small network's map at stride 8. Never trained."""

    def __init__(self, name: str, channels: int) -> None:
        super().__init__()
        require_choice("MODEL.SR.PERCEPTUAL.NETWORK", name, (*_VGG_LAYOUTS, "resnet18", "lite0"))
        mean = [0.485, 0.456, 0.406]
        std = [0.229, 0.224, 0.225]
        self.network: nn.Module
        if name in _VGG_LAYOUTS:
            layers = torchvision.models.vgg.make_layers(torchvision.models.vgg.cfgs[_VGG_LAYOUTS[name]])[:-2]
            layers[0] = nn.Conv2d(channels, 64, 3, padding=1)
            self.network = layers
        elif name == "resnet18":
            self.network = TimmBackbone(name=name, out_features=["s8"], in_channels=channels, trim=True)
        else:
            self.network = TimmBackbone(name="tf_efficientnet_lite0", out_features=["s8"], in_channels=channels)
            mean = [127 / 255] * 3
            std = [128 / 255] * 3
        for key, values in (("mean", torch.tensor(mean)), ("std", torch.tensor(std))):
            self.register_buffer(key, (values if channels == 3 else values.mean()).view(-1, 1, 1))
        self.register_buffer("is_pretrained", torch.tensor(False))
        self.requires_grad_(False).eval()

    def train(self, mode: bool = True) -> "PerceptualFeatures":
        """Stays in eval mode, whatever `mode` is."""
        return super().train(False)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        """The feature map of images (B, C, H, W) in [0, 1]."""
        if not self.get_buffer("is_pretrained"):
            raise Rsd2Error("the perceptual loss has no pretrained weights: set MODEL.SR.PERCEPTUAL.WEIGHTS")
        features = self.network((images - self.get_buffer("mean")) / self.get_buffer("std"))
        return features["s8"] if isinstance(features, dict) else features


def relativistic_loss(higher: torch.Tensor, lower: torch.Tensor) -> torch.Tensor:
    """Equation 4 for the logits of (real, fake) images, and equation 3 for (fake, real)."""
    return F.softplus(lower.mean() - higher).mean() + F.softplus(lower - higher.mean()).mean()


class Objective(nn.Module):
    """The generator's losses and the discriminator's. Neither has a gradient for the other's network, so one
    backward pass serves both."""

    @configurable
    def __init__(
        self,
        *,
        weights: Mapping[str, float],
        discriminator: Discriminator | None = None,
        perceptual: PerceptualFeatures | None = None,
    ) -> None:
        """`weights` has "perceptual", "adversarial", "content", "image" and "edge". A loss of weight 0 is left out."""
        super().__init__()
        self.weights = {f"loss_{name}": weight for name, weight in weights.items()}
        self.weights["loss_discriminator"] = float(discriminator is not None)
        self.discriminator = discriminator
        self.perceptual = perceptual

    @classmethod
    def from_config(cls, cfg: CfgNode) -> dict[str, Any]:
        settings = cfg.MODEL.SR
        channels = len(cfg.MODEL.PIXEL_MEAN)
        weights = {name.lower(): weight for name, weight in settings.LOSS.items()}
        if settings.NETWORK != "eesrgan":  # the edge term is EESRGAN's own, and ESRGAN has no edge network at all
            weights["edge"] = 0
        if settings.NETWORK == "esrgan":
            weights["image"] = 0
        arguments: dict[str, Any] = {"weights": weights}
        if weights["adversarial"]:
            arguments["discriminator"] = Discriminator(channels, settings.DISCRIMINATOR_WIDTH, cfg.INPUT.SAMPLER.SIZE)
        if weights["perceptual"]:
            arguments["perceptual"] = PerceptualFeatures(settings.PERCEPTUAL.NETWORK, channels)
        return arguments

    def forward(self, enlarged: Enlarged, truth: torch.Tensor, wanted: Collection[str] = ()) -> dict[str, torch.Tensor]:
        """Images are (B, C, H, W) in [0, 1]. With `wanted`, the costly losses that it does not name are skipped."""
        names = {name for name, weight in self.weights.items() if weight and (name in wanted or not wanted)}
        fake = enlarged.intermediate
        losses = {}
        if "loss_content" in names:
            losses["loss_content"] = F.l1_loss(fake, truth)
        if names & {"loss_image", "loss_edge"}:
            losses["loss_image"], losses["loss_edge"] = consistency_loss(enlarged.final, truth)
        if self.perceptual and "loss_perceptual" in names:
            losses["loss_perceptual"] = F.l1_loss(self.perceptual(fake), self.perceptual(truth))
        if self.discriminator and names & {"loss_adversarial", "loss_discriminator"}:
            real = self.discriminator(truth)
            losses["loss_discriminator"] = relativistic_loss(real, self.discriminator(fake.detach()))
            # The same network with its weights detached, so that the generator's loss does not train it.
            fixed = {name: parameter.detach() for name, parameter in self.discriminator.named_parameters()}
            losses["loss_adversarial"] = relativistic_loss(
                functional_call(self.discriminator, fixed, fake), real.detach()
            )
        # A stage may name a loss that this network does not have, so that one schedule serves them all.
        absent = {name: truth.new_zeros(()) for name in wanted if self.weights.get(name) == 0}
        return {name: self.weights[name] * loss for name, loss in losses.items() if name in names} | absent
