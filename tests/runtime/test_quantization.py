import logging

import numpy as np
import onnx
import pytest
import torch
from torch.testing import assert_close

from rsd2.modeling.pixels import grey_of, interleaved, rescaled_pixels
from rsd2.runtime.export import trace_graph
from rsd2.runtime.onnx import Session
from rsd2.runtime.quantization import measure_ranges, quantize
from tests.modeling.tiny import tiny_model


def smooth_images(bands, count=4):
    coarse = torch.rand(count, bands, 16, 16, generator=torch.Generator().manual_seed(0))
    return (torch.nn.functional.interpolate(coarse, (64, 64), mode="bilinear") * 255).byte()


def settled_model(network, mean):
    """With random weights, and norms that know their inputs, so that its outputs depend on the image."""
    opts = "MODEL.TIMM.NAME", network, "MODEL.PIXEL_MEAN", mean, "MODEL.PIXEL_STD", [40.0 + m / 4 for m in mean]
    model = tiny_model("CoarseToFine/cpu.yaml", *opts)
    images = (smooth_images(len(mean)) - model.pixel_mean) / model.pixel_std
    with torch.no_grad():
        for _ in range(40):
            model.infer(images)
    return model.eval(), images


@pytest.mark.parametrize(
    ("network", "mean"),
    [
        ("resnet18", [135.0, 116.0, 95.0]),
        ("resnet18", [120.0, 110.0, 100.0, 90.0, 130.0]),
        ("tf_efficientnet_lite0", [127.0]),
        ("test_efficientnet", [127.0] * 3),  # its SiLU stays in floats
    ],
)
def test_int8_gives_about_what_float32_gives_from_the_raw_pixels(network, mean, caplog):
    model, images = settled_model(network, mean)
    graph = trace_graph(model, type(model).infer, len(mean), {})
    handlers = list(logging.root.handlers)
    quantized = quantize(
        graph,
        measure_ranges(graph, [images.numpy()]),
        *(x.flatten().numpy() for x in (model.pixel_mean, model.pixel_std)),
    )
    assert not caplog.records and logging.root.handlers == handlers

    sizes = dict.fromkeys((onnx.TensorProto.INT8, onnx.TensorProto.FLOAT), 0)
    for tensor in onnx.load_from_string(quantized).graph.initializer:
        sizes[tensor.data_type] = sizes.get(tensor.data_type, 0) + np.prod(tensor.dims)
    assert sizes[onnx.TensorProto.INT8] > 20 * sizes[onnx.TensorProto.FLOAT]

    pixels, _ = rescaled_pixels(interleaved(smooth_images(len(mean))[0]), 1, 8, grey_of(model.pixel_mean))
    with torch.no_grad():
        wanted, other = model.infer(images[:2])["boxes"]
    error = (Session(quantized)(pixels)["boxes"][0] - wanted).abs().median()
    assert error < 0.25 * (other - wanted).abs().median()


def test_ranges_of_another_graph_leave_it_in_float32():
    model, _ = settled_model("test_efficientnet", [127.0] * 3)
    graph = trace_graph(model, type(model).infer, 3, {})
    assert not Session(quantize(graph, [["unknown", 0, 1]], np.zeros(3), np.ones(3))).takes_pixels


@pytest.mark.parametrize("scale", [0.3, 0.8, 1.0, 1.7])
@pytest.mark.parametrize("bands", [1, 3, 6])
def test_bytes_are_resized_and_padded_as_floats_are(scale, bands):
    image = smooth_images(bands)[0]
    pixels, (height, width) = rescaled_pixels(interleaved(image)[:, 5:50, 3:], scale, 8, 117)
    assert (height, width) == (round(45 * scale), round(61 * scale))
    wanted = torch.nn.functional.interpolate(
        image[None, :, 5:50, 3:].float(), (height, width), mode="bilinear", antialias=scale < 0.5
    )
    assert_close(pixels[:, :height, :width, :bands].float(), wanted.permute(0, 2, 3, 1), atol=1.01, rtol=0)
    assert pixels.shape[1] % 8 == pixels.shape[2] % 8 == 0
    assert (pixels[:, height:] == 117).all() and (pixels[:, :, width:] == 117).all()
