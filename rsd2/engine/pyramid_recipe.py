"""Fit a detector that runs on a pyramid to the sizes and shapes of a user's objects."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np
from detectron2.config import CfgNode

from rsd2.structures.labels import Label, LabelledImage
from rsd2.structures.pyramid import Pyramid

# The sides of objects at the finest level, in network pixels.
_MEDIAN_SIDES = 32, 64
_LEAST_QUARTILE = 26
_SCALES = 0.125, 3.0
_COMMON = 0.05  # a class with a smaller share of the objects does not set the scale
_OVERLAPS = 96, 1024


def fit_pyramid(cfg: CfgNode, images: Sequence[LabelledImage], fixed: Collection[str]) -> None:
    """Choose the scale, the levels, the crops' turns and the tiles' overlap, but for the keys in `fixed`."""
    labels = [label for image in images for label in image.labels if not label.crowd]
    boxes = defaultdict(list)
    for label in labels:
        boxes[label.name].append(label.box)
    sizes = [np.array(of_class)[:, 2:] - np.array(of_class)[:, :2] for of_class in boxes.values()]  # (N, 2) each
    sides = [np.sqrt(of_class.prod(axis=1)) for of_class in sizes]

    if "INPUT.SCALE" not in fixed:
        fewest = min(_COMMON * len(labels), np.median([len(of_class) for of_class in sides]))
        scale = max(_scale_for(of_class) for of_class in sides if len(of_class) >= fewest)
        cfg.INPUT.SCALE = round(float(np.clip(scale, *_SCALES)), 2)
    if "INPUT.PYRAMID.LEVELS" not in fixed:
        pyramid = Pyramid.from_config(cfg)
        largest = cfg.INPUT.SCALE * max(np.percentile(of_class, 90) for of_class in sides)
        # Two at least, since level 1 says where to look.
        cfg.INPUT.PYRAMID.LEVELS = 1 + max(1, math.ceil(math.log(largest / pyramid.sides[1], pyramid.step)))
    if "TEST.OVERLAP" not in fixed:
        longest = cfg.INPUT.SCALE * max(np.percentile(of_class.max(axis=1), 98) for of_class in sizes)
        cfg.TEST.OVERLAP = round(np.clip(1.25 * longest, *_OVERLAPS))
    if "INPUT.SAMPLER.ROTATION_STEP" not in fixed and cfg.INPUT.SAMPLER.ROTATION_STEP in (0, 90):
        # Only an outline tells what an object's box becomes at any angle.
        is_outlined = np.mean([isinstance(label.outline, list) for label in labels]) > 0.9
        is_outlined &= np.mean([_shows_shape(label) for label in labels]) > 0.25
        cfg.INPUT.SAMPLER.ROTATION_STEP = 0.0 if is_outlined else 90.0


def _scale_for(sides: np.ndarray) -> float:
    """The scale at which one class's typical object is of a good size, and its small ones are not too small."""
    quartile, median = np.percentile(sides, (25, 50))
    return float(max(np.clip(median, *_MEDIAN_SIDES) / median, _LEAST_QUARTILE / quartile))


def _shows_shape(label: Label) -> bool:
    """Whether its outline is more than a copy of its box."""
    return isinstance(label.outline, list) and (label.is_rotated or max(map(len, label.outline)) > 10)
