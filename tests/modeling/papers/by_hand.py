"""The papers' building blocks in plain NumPy, slow and obvious. No expected value comes from rsd2's own code."""

import json
from functools import reduce

import numpy as np
import torch

from rsd2.engine.solver import LearningRate
from rsd2.engine.stages import build_stages


def array(tensor):
    return tensor.detach().double().numpy()


def assert_near(tensor, expected):
    np.testing.assert_allclose(array(tensor), expected, rtol=1e-4, atol=1e-4)


def numbers(losses):
    return {name: loss.item() for name, loss in losses.items()}


def randomised(module):
    """`module` in eval mode, with no weight, bias or statistic left at a value that could hide a mistake."""
    torch.manual_seed(0)
    for name, tensor in module.state_dict().items():
        if tensor.ndim == 1 and name.endswith(("running_var", "weight")):
            tensor.uniform_(0.7, 1.4)  # near 1, or the input would fade over many layers
        elif tensor.is_floating_point():
            tensor.normal_(0, 1.4 / tensor[0].numel() ** 0.5 if tensor.ndim > 1 else 0.5)
    return module.eval()


def sigmoid(x):
    return 1 / (1 + np.exp(-x))


def softmax(x, axis=-1):
    return np.exp(x) / np.exp(x).sum(axis=axis, keepdims=True)


def relu(x, slope=0.0):
    return np.where(x > 0, x, slope * x)


def smooth_l1(x):
    return np.where(abs(x) < 1, 0.5 * x**2, abs(x) - 0.5)


def iou(a, b):
    shared = max(0, min(a[2], b[2]) - max(a[0], b[0])) * max(0, min(a[3], b[3]) - max(a[1], b[1]))
    return shared / ((a[2] - a[0]) * (a[3] - a[1]) + (b[2] - b[0]) * (b[3] - b[1]) - shared)


def box_around(x, y, width, height):
    return [x - width / 2, y - height / 2, x + width / 2, y + height / 2]


def center_and_size(box):
    return (box[0] + box[2]) / 2, (box[1] + box[3]) / 2, box[2] - box[0], box[3] - box[1]


def deltas_to(box, anchor):
    """The box coding of Fast R-CNN and SSD, over its usual deviations of 0.1 and 0.2."""
    x, y, width, height = center_and_size(box)
    anchor_x, anchor_y, anchor_width, anchor_height = center_and_size(anchor)
    shifts = np.array([(x - anchor_x) / anchor_width, (y - anchor_y) / anchor_height])
    return np.concatenate([shifts / 0.1, np.log([width / anchor_width, height / anchor_height]) / 0.2])


# Layers take one image (C, H, W), and read nothing but the weights of the PyTorch layer that they are given.


def conv(x, layer, stride=1):
    weight = array(layer.weight)
    size = weight.shape[2]
    padded = np.pad(x, [(0, 0)] + [((size - 1) // 2,) * 2] * 2)
    windows = np.lib.stride_tricks.sliding_window_view(padded, (size, size), axis=(1, 2))[:, ::stride, ::stride]
    return np.einsum("cyxij,ocij->oyx", windows, weight) + _bias(layer)


def deconv(x, layer):
    """To twice the size: each pixel stamps its kernel, two pixels on from the last."""
    weight = array(layer.weight)
    size = weight.shape[2]
    _, height, width = x.shape
    stamped = np.zeros((weight.shape[1], 2 * height + size, 2 * width + size))
    for row, column in np.ndindex(height, width):
        stamp = np.einsum("c,coij->oij", x[:, row, column], weight)
        stamped[:, 2 * row : 2 * row + size, 2 * column : 2 * column + size] += stamp
    start = (size - 1) // 2
    return stamped[:, start : start + 2 * height, start : start + 2 * width] + _bias(layer)


def norm(x, layer):
    mean, variance, weight = (array(v)[:, None, None] for v in (layer.running_mean, layer.running_var, layer.weight))
    return (x - mean) / np.sqrt(variance + 1e-5) * weight + _bias(layer)


def doubled(x):
    return x.repeat(2, axis=1).repeat(2, axis=2)


def _bias(layer):
    return 0 if layer.bias is None else array(layer.bias)[:, None, None]


# What a recipe does, to compare with the numbers in a paper.


def settings(cfg, keys):
    return {key: json.loads(json.dumps(reduce(getattr, key.split("."), cfg))) for key in keys}  # tuples as lists


def rates(cfg, stage_name, steps):
    """The learning rates of a stage, so many `steps` into it."""
    (stage,) = (stage for stage in build_stages(cfg) if stage.name == stage_name)
    return [LearningRate(cfg).at(stage.steps[step], stage) for step in steps]
