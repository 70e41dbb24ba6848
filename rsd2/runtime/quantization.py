"""Turn a network's ONNX graph into one that computes in 8-bit integers, from the pixels' own bytes on."""

import logging
import tempfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from rsd2.modeling.pixels import grey_of, padded_bands

Ranges = Sequence[Sequence[Any]]  # for each tensor that is quantized: its name, its least value and its largest

_LAYERS = ("Conv", "Relu", "LeakyRelu", "Clip", "Add", "MaxPool", "Resize", "Concat")
_LARGEST_WEIGHT = 64  # of the library's 7 bits
_INPUT = "images"
_PIXELS = "pixels"


def measure_ranges(graph: bytes, batches: Iterable[np.ndarray]) -> list[list[Any]]:
    """Return the ranges of the hidden maps, over `batches` of normalised images (B, C, H, W)."""
    import onnx
    import onnxruntime

    model = _simplified(graph)
    names = _hidden_maps(model.graph.node)
    model.graph.output.extend(onnx.ValueInfoProto(name=name) for name in names)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])
    extremes = [[(x.min(), x.max()) for x in session.run(names, {_INPUT: batch})] for batch in batches]
    # The mean of each batch's extremes, since one rare value would cost all the others their precision.
    return [[name, *pair.tolist()] for name, pair in zip(names, np.mean(extremes, axis=0), strict=True)]


def quantize(graph: bytes, ranges: Ranges, mean: np.ndarray, std: np.ndarray) -> bytes:
    """Return the graph with those layers in INT8 whose outputs have `ranges`.

    Its input is then as `rsd2.modeling.pixels` gives it, in place of images normalised by `mean` and `std` (C,).
    """
    from onnxruntime import quantization

    class OneImage(quantization.CalibrationDataReader):
        """The library must measure something, although the stored ranges replace what it finds."""

        images = iter([{_PIXELS: np.zeros((1, 64, 64, padded_bands(len(mean))), np.uint8)}])

        def get_next(self) -> Any:
            return next(self.images, None)

    model = _simplified(graph)
    limits = {name: (low, high) for name, low, high in ranges}
    layers = [node for node in model.graph.node if node.op_type in _LAYERS and node.output[0] in limits]
    if not layers:  # another exporter has named them otherwise
        return graph
    limits = {name: limits[name] for node in layers for name in (*node.input, *node.output) if name in limits}
    limits[_INPUT] = -grey_of(mean), 255 - grey_of(mean)
    _take_pixels(model.graph, mean, std)
    _round_weights(model.graph, {node.input[1] for node in layers if node.op_type == "Conv"})
    overrides = {name: [{"rmin": np.float32(low), "rmax": np.float32(high)}] for name, (low, high) in limits.items()}
    with tempfile.TemporaryDirectory() as folder, _without_advice():
        source, target = Path(folder, "float.onnx"), Path(folder, "int8.onnx")
        source.write_bytes(model.SerializeToString())
        quantization.quantize_static(
            source,
            target,
            OneImage(),
            per_channel=True,
            reduce_range=True,  # weights of 7 bits, whose sums cannot overflow on a CPU with no VNNI
            activation_type=quantization.QuantType.QUInt8,
            nodes_to_quantize=[node.name for node in layers],
            extra_options={"TensorQuantOverrides": overrides},
        )
        return target.read_bytes()


def _simplified(graph: bytes) -> Any:
    """Return the model with its constants folded, and its padding within the convolutions."""
    import onnx
    import onnxruntime

    with tempfile.TemporaryDirectory() as folder:
        options = onnxruntime.SessionOptions()
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
        options.optimized_model_filepath = str(path := Path(folder, "simple.onnx"))
        onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
        return onnx.load_from_string(path.read_bytes())


def _take_pixels(graph: Any, mean: np.ndarray, std: np.ndarray) -> None:
    """Fold the normalisation into the first convolution, which then reads the pixels less their grey."""
    from onnx import TensorProto, helper, numpy_helper

    bands = padded_bands(len(mean))
    first = next(node for node in graph.node if node.op_type == "Conv")
    stored = {tensor.name: tensor for tensor in graph.initializer}
    weight = numpy_helper.to_array(stored[first.input[1]]) / std[:, None, None]
    bias = numpy_helper.to_array(stored[first.input[2]]) if len(first.input) > 2 else 0
    values = {
        "first.weight": np.pad(weight, [(0, 0), (0, bands - len(mean)), (0, 0), (0, 0)]),
        "first.bias": bias + weight.sum(axis=(2, 3)) @ (grey_of(mean) - mean),
        "one": np.float32(1),
        "grey": np.uint8(grey_of(mean)),
    }
    graph.initializer.extend(numpy_helper.from_array(np.asarray(value), name) for name, value in values.items())
    first.input[1:] = "first.weight", "first.bias"
    for name in stored.keys() - {name for node in graph.node for name in node.input}:  # or the runtime would warn
        graph.initializer.remove(stored[name])
    graph.input[0].CopyFrom(helper.make_tensor_value_info(_PIXELS, TensorProto.UINT8, ["batch", "y", "x", bands]))
    graph.node.insert(0, helper.make_node("Transpose", [_PIXELS], ["bands"], perm=[0, 3, 1, 2]))
    graph.node.insert(1, helper.make_node("DequantizeLinear", ["bands", "one", "grey"], [_INPUT]))


def _round_weights(graph: Any, names: Collection[str]) -> None:
    """Round each kernel so that its sum stays as it is, as in SQuant (Guo et al. 2022).

    Neighbouring pixels are alike, so the errors then cancel. The library would round each weight by itself.
    """
    from onnx import numpy_helper

    for tensor in (tensor for tensor in graph.initializer if tensor.name in names):
        weight = numpy_helper.to_array(tensor)
        kernels = weight.reshape(len(weight), *((1, -1) if weight.shape[2:] == (1, 1) else (weight.shape[1], -1)))
        steps = abs(kernels).max(axis=(1, 2), keepdims=True).clip(min=1e-12) / _LARGEST_WEIGHT
        exact = kernels / steps
        whole = np.floor(exact + 1e-4)
        raised = (exact - whole).sum(axis=2, keepdims=True).round()
        whole += (whole - exact).argsort(axis=2).argsort(axis=2) < raised  # those nearest to the next whole number
        tensor.CopyFrom(numpy_helper.from_array((whole * steps).reshape(weight.shape), tensor.name))


def _hidden_maps(nodes: Sequence[Any]) -> list[str]:
    """Return what the layers read and write, on the ways from the input to a convolution.

    Predictors and decoding need their precision. Another kind of layer, such as SiLU, stays in floats between two maps.
    """
    maps = {_INPUT}
    for node in nodes:
        if node.op_type != "Shape" and not maps.isdisjoint(node.input):
            maps.update(node.output)
    needed: set[str] = set()
    for node in reversed(nodes):
        if node.op_type == "Conv" or not needed.isdisjoint(node.output):
            needed.update(node.input)
    layers = [node for node in nodes if node.op_type in _LAYERS and node.output[0] in maps & needed]
    names = dict.fromkeys(name for node in layers for name in (*node.input, *node.output))
    return [name for name in names if name in maps - {_INPUT}]


@contextmanager
def _without_advice() -> Iterator[None]:
    """The library logs its advice to the root logger, and so would also give the caller's program a handler."""
    root = logging.getLogger()
    handler = logging.NullHandler()

    def is_others(record: logging.LogRecord) -> bool:
        return "onnxruntime" not in record.pathname

    root.addHandler(handler)
    root.addFilter(is_others)
    try:
        yield
    finally:
        root.removeFilter(is_others)
        root.removeHandler(handler)
