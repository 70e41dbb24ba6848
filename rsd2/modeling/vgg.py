"""VGG-16 as SSD uses it (Liu et al. 2016), and as RECNN does."""

import torch
import torchvision
from detectron2.config import CfgNode
from detectron2.layers import ShapeSpec
from detectron2.modeling import BACKBONE_REGISTRY, Backbone
from torch import nn
from torch.nn import functional as F

_CONV4_3_END = 23


def _convolutions(in_channels: int) -> nn.Sequential:
    """All of VGG-16 before its last pooling, under torchvision's numbers."""
    layers = torchvision.models.vgg.make_layers(torchvision.models.vgg.cfgs["D"])[:-1]
    layers[0] = nn.Conv2d(in_channels, 64, 3, padding=1)
    return layers


def _initialise(network: nn.Module) -> None:
    for module in network.modules():
        if isinstance(module, nn.Conv2d):
            nn.init.kaiming_normal_(module.weight)


class TruncatedVGG16(Backbone):
    """Gives "s8", conv4_3, and "s16", conv5_3. "indices1" to "indices4" say where each pooling found its maxima."""

    def __init__(self, in_channels: int = 3) -> None:
        super().__init__()
        self.features = _convolutions(in_channels)
        _initialise(self)
        self._out_features = ["s8", "s16"]
        self._out_feature_strides = {"s8": 8, "s16": 16}
        self._out_feature_channels = {"s8": 512, "s16": 512}

    @property
    def size_divisibility(self) -> int:
        return 32  # so that a decoder can mirror all five poolings

    def forward(self, x: torch.Tensor) -> dict[str, torch.Tensor]:
        indices: dict[str, torch.Tensor] = {}
        for layer in self.features:
            if isinstance(layer, nn.MaxPool2d):
                fine = x
                x, indices[f"indices{len(indices) + 1}"] = F.max_pool2d(x, 2, return_indices=True)
            else:
                x = layer(x)
        return {"s8": fine, "s16": x, **indices}


class VGG16(Backbone):
    """Gives "s8", conv4_3 normalised to a learned length, and "s16", from fc6 and fc7 as convolutions."""

    def __init__(self, in_channels: int = 3) -> None:
        super().__init__()
        self.features = _convolutions(in_channels).append(nn.MaxPool2d(3, 1, 1))
        self.fc6 = nn.Conv2d(512, 1024, 3, padding=6, dilation=6)
        self.fc7 = nn.Conv2d(1024, 1024, 1)
        self.length = nn.Parameter(torch.full((512,), 20.0))
        _initialise(self)
        self._out_features = ["s8", "s16"]
        self._out_feature_strides = {"s8": 8, "s16": 16}
        self._out_feature_channels = {"s8": 512, "s16": 1024}

    def forward(self, images: torch.Tensor) -> dict[str, torch.Tensor]:
        fine = self.features[:_CONV4_3_END](images)
        coarse = self.fc7(self.fc6(self.features[_CONV4_3_END:](fine)).relu()).relu()
        return {"s8": F.normalize(fine, dim=1) * self.length.view(-1, 1, 1), "s16": coarse}

    def translate(self, tensors: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        """From torchvision's classifier or timm's. Every fourth unit of fc6 and fc7 is kept, and every third tap."""
        result = tensors | {"length": self.length.detach()}
        for fc6, fc7 in (("classifier.0", "classifier.3"), ("pre_logits.fc1", "pre_logits.fc2")):
            if f"{fc7}.bias" in result:
                result["fc6.weight"] = result.pop(f"{fc6}.weight").view(4096, 512, 7, 7)[::4, :, ::3, ::3]
                result["fc7.weight"] = result.pop(f"{fc7}.weight").view(4096, 4096, 1, 1)[::4, ::4]
                result["fc6.bias"] = result.pop(f"{fc6}.bias")[::4]
                result["fc7.bias"] = result.pop(f"{fc7}.bias")[::4]
        return result


@BACKBONE_REGISTRY.register()
def build_vgg16_backbone(cfg: CfgNode, input_shape: ShapeSpec) -> Backbone:
    """SSD's VGG-16, with fc6 and fc7 as convolutions."""
    return VGG16(input_shape.channels)


@BACKBONE_REGISTRY.register()
def build_truncated_vgg16_backbone(cfg: CfgNode, input_shape: ShapeSpec) -> Backbone:
    """RECNN's VGG-16, which ends at conv5_3."""
    return TruncatedVGG16(input_shape.channels)
