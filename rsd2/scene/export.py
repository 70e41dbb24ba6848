"""Networks as ONNX graphs."""

import copy
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from timm.layers import Conv2dSame
from torch import nn

from rsd2.errors import Rsd2Error
from rsd2.io.files import atomic_path
from rsd2.modeling.meta_arch.s2net import S2Net
from rsd2.modeling.meta_arch.single_stage import SingleStageDetector
from rsd2.modeling.meta_arch.super_resolution import SuperResolutionDetector
from rsd2.modeling.super_resolution.networks import FACTOR
from rsd2.scene.detector import Detector

EXPORT_VERSION = 1
Outputs = Callable[[Any, torch.Tensor], dict[str, torch.Tensor]]


class _Graph(nn.Module):
    def __init__(self, model: nn.Module, outputs: Outputs) -> None:
        super().__init__()
        self.model, self.outputs = copy.deepcopy(model).cpu().eval(), outputs
        # With sides that halve evenly, TensorFlow's padding is a constant, which a runtime folds into the layer.
        for name, layer in list(self.model.named_modules()):
            if isinstance(layer, Conv2dSame):
                total = layer.dilation[0] * (layer.kernel_size[0] - 1) + 1 - layer.stride[0]
                layer.__class__ = nn.Conv2d  # type: ignore[assignment]
                self.model.set_submodule(name, nn.Sequential(nn.ZeroPad2d((total // 2, total - total // 2) * 2), layer))

    def forward(self, images: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return tuple(self.outputs(self.model, images).values())


def write_graph(path: Path, model: nn.Module, outputs: Outputs, channels: int, metadata: dict[str, Any]) -> None:
    """The graph of `outputs(model, images)`, for any batch and size."""
    import onnx

    graph, example = _Graph(model, outputs).eval(), torch.zeros(2, channels, 64, 96)
    with atomic_path(path) as scratch, torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the tracer's, about Python values that do not depend on the input
        shapes = {name: value.ndim for name, value in outputs(graph.model, example).items()}
        axes = {
            name: {0: "batch", **({1: "anchors"} if rank == 3 else {2: "rows", 3: "columns"})}
            for name, rank in shapes.items()
        }
        torch.onnx.export(
            graph,
            (example,),
            scratch,
            input_names=["images"],
            output_names=list(shapes),
            dynamic_axes={"images": {0: "batch", 2: "height", 3: "width"}, **axes},
            opset_version=18,
            dynamo=False,  # the newer exporter takes several times as long, and `rsd2 predict` waits for it
        )
        content = onnx.load(scratch)
        onnx.helper.set_model_props(content, {"rsd2": json.dumps({"version": EXPORT_VERSION, **metadata})})
        onnx.save(content, scratch, "protobuf")


def export_model(detector: Detector, path: Path) -> None:
    """docs/prediction.md describes the graph."""
    model, inner = detector.model, getattr(detector.model, "detector", detector.model)
    if not isinstance(model, SingleStageDetector | SuperResolutionDetector | S2Net):
        raise Rsd2Error(
            f"a {type(model).__name__} cannot be exported: only single-stage detectors and super-resolution can"
        )
    metadata: dict[str, Any] = {"classes": detector.classes, "format": detector.image_format, "size_multiple": 1}
    if isinstance(inner, SingleStageDetector):
        multiple = inner.size_divisibility // (FACTOR if getattr(model, "enlargement", 1) > 1 else 1)
        metadata |= {"size_multiple": multiple, "scale": inner.scale, "suppression": inner.suppression.settings}
        metadata["test_scales"] = list(inner.test_scales)
    write_graph(path, model, _whole_model, detector.pixels.channels, metadata)


def _whole_model(model: Any, images: torch.Tensor) -> dict[str, torch.Tensor]:
    if isinstance(model, S2Net):
        return model.infer(images)
    if isinstance(model, SingleStageDetector):
        return model.infer((images - model.pixel_mean) / model.pixel_std)
    enlarged, found = model.infer(images)["sr_image"], {}
    if isinstance(model.detector, SingleStageDetector):
        found = _whole_model(model.detector, enlarged)
        found["boxes"] = found["boxes"] / model.enlargement
    return {"sr_image": enlarged.clamp(0, 255)} | found
