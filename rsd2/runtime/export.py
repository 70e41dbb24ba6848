"""Export networks as ONNX graphs."""

import copy
import io
import json
import warnings
from collections.abc import Callable
from typing import Any

import torch
from detectron2.config import CfgNode
from timm.layers import Conv2dSame
from torch import nn

from rsd2.io.outputs import OutputFile
from rsd2.modeling.contract import contract_of, onnx_metadata, thresholds_of

EXPORT_VERSION = 1
Outputs = Callable[[Any, torch.Tensor], dict[str, torch.Tensor]]


class _Graph(nn.Module):
    def __init__(self, model: nn.Module, outputs: Outputs) -> None:
        super().__init__()
        self.model = copy.deepcopy(model).cpu().eval()
        self.outputs = outputs
        # With sides that halve evenly, TensorFlow's padding is a constant, which a runtime folds into the layer.
        for name, layer in list(self.model.named_modules()):
            if isinstance(layer, Conv2dSame):
                total = layer.dilation[0] * (layer.kernel_size[0] - 1) + 1 - layer.stride[0]
                layer.__class__ = nn.Conv2d  # type: ignore[assignment]
                self.model.set_submodule(name, nn.Sequential(nn.ZeroPad2d((total // 2, total - total // 2) * 2), layer))

    def forward(self, images: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return tuple(self.outputs(self.model, images).values())


def trace_graph(model: nn.Module, outputs: Outputs, channels: int, metadata: dict[str, Any]) -> bytes:
    """Return the graph of `outputs(model, images)`, for any batch and size."""
    import onnx

    graph = _Graph(model, outputs).eval()
    example = torch.zeros(2, channels, 64, 96)
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the tracer's, about Python values that do not depend on the input
        ranks = {name: value.ndim for name, value in outputs(graph.model, example).items()}
        axes = {
            name: {0: "batch", **({1: "anchors"} if rank == 3 else {2: "rows", 3: "columns"})}
            for name, rank in ranks.items()
        }
        traced: Any = io.BytesIO()  # neither library takes every path
        torch.onnx.export(
            graph,
            (example,),
            traced,
            input_names=["images"],
            output_names=list(ranks),
            dynamic_axes={"images": {0: "batch", 2: "height", 3: "width"}, **axes},
            opset_version=18,
            dynamo=False,  # the newer exporter takes several times as long, and `rsd2 predict` waits for it
        )
    content = onnx.load_from_string(traced.getvalue())
    onnx.helper.set_model_props(content, {"rsd2": json.dumps({"version": EXPORT_VERSION, **metadata})})
    return content.SerializeToString()


def export_model(cfg: CfgNode, model: Any, output: OutputFile) -> None:
    """Write the whole model as ONNX. docs/prediction.md describes the graph."""
    contract = contract_of(cfg)
    metadata = {"classes": list(cfg.MODEL.CLASS_NAMES), "format": cfg.INPUT.FORMAT, **onnx_metadata(model)}
    if "instances" in contract.gives:
        metadata |= {"thresholds": thresholds_of(cfg), "geometry": contract.geometry.name}
    graph = trace_graph(model, type(model).onnx_outputs, len(cfg.MODEL.PIXEL_MEAN), metadata)
    with output.writing() as scratch:
        scratch.write_bytes(graph)
