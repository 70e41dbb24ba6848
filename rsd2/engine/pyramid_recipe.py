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
# Up to this scale the network sees few pixels, so there is time for a second view and a closer look at more ground.
_MOST_FOR_THOROUGH = 1.4
_TWO_VIEWS = 0.8, 1.25
_THOROUGH_THRESHOLD = 0.02
_POINT_JITTER = 1.1
_OVERLAPS = 96, 1024
_CROP_SIDES = 144, 256
_CROP_STEP = 16
_QUARTILES_ACROSS = 4.5
_FEWEST_CROPS = 8  # to a step; four lost 8 points on NWPU VHR-10


def fit_pyramid(cfg: CfgNode, images: Sequence[LabelledImage], fixed: Collection[str]) -> None:
    """Choose the scales, the levels, the crops and the tiles' overlap, but for the keys in `fixed`."""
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
    _fit_crops(cfg, cfg.INPUT.SCALE * np.percentile(np.concatenate(sides), 25), fixed)
    if "INPUT.PYRAMID.LEVELS" not in fixed:
        pyramid = Pyramid.from_config(cfg)
        largest = cfg.INPUT.SCALE * max(np.percentile(of_class, 90) for of_class in sides)
        # Two at least, since level 1 says where to look.
        cfg.INPUT.PYRAMID.LEVELS = 1 + max(1, math.ceil(math.log(largest / pyramid.sides[1], pyramid.step)))
    if cfg.INPUT.SCALE <= _MOST_FOR_THOROUGH:
        if "MODEL.FUSION.TEST_SCALES" not in fixed:
            cfg.MODEL.FUSION.TEST_SCALES = list(_TWO_VIEWS)
        if "MODEL.CLOSER_THRESHOLD" not in fixed:
            cfg.MODEL.CLOSER_THRESHOLD = _THOROUGH_THRESHOLD
    if any(label.kind == "point" for label in labels):  # its square has no edges in the image that could show a zoom
        if "MODEL.FUSION.TEST_SCALES" not in fixed:
            cfg.MODEL.FUSION.TEST_SCALES = [1.0]
        if "INPUT.SAMPLER.SCALE_JITTER" not in fixed:
            cfg.INPUT.SAMPLER.SCALE_JITTER = min(cfg.INPUT.SAMPLER.SCALE_JITTER, _POINT_JITTER)
    if "TEST.OVERLAP" not in fixed:
        longest = cfg.INPUT.SCALE * max(np.percentile(of_class.max(axis=1), 98) for of_class in sizes)
        cfg.TEST.OVERLAP = round(np.clip(1.25 * longest, *_OVERLAPS))
    if "INPUT.SAMPLER.ROTATION_STEP" not in fixed and cfg.INPUT.SAMPLER.ROTATION_STEP in (0, 90):
        cfg.INPUT.SAMPLER.ROTATION_STEP = 0.0 if _can_turn_freely(labels, cfg.MODEL.GEOMETRY) else 90.0


def _can_turn_freely(labels: Sequence[Label], geometry: str) -> bool:
    """Only an outline tells what an object's upright box becomes at any angle. Other shapes turn with the image."""
    if geometry != "upright":
        return True
    is_outlined = np.mean([isinstance(label.outline, list) for label in labels]) > 0.9
    return bool(is_outlined and np.mean([_shows_shape(label) for label in labels]) > 0.25)


def _fit_crops(cfg: CfgNode, quartile: float, fixed: Collection[str]) -> None:
    """Where even the small objects are large, so are the crops, and the objects that a level answers for."""
    size = _CROP_STEP * round(np.clip(_QUARTILES_ACROSS * quartile, *_CROP_SIDES) / _CROP_STEP)
    growth = size / _CROP_SIDES[0]
    if "INPUT.PYRAMID.SIDES" not in fixed:
        cfg.INPUT.PYRAMID.SIDES = [float(round(side * growth)) for side in Pyramid.sides]
    if "MODEL.FUSION.ANCHORS" not in fixed and not cfg.MODEL.WEIGHTS:  # else its own
        cfg.MODEL.FUSION.ANCHORS = [[size // 4 * 2**number] * 2 for number in range(len(cfg.MODEL.FUSION.ANCHORS))]
    if "INPUT.SAMPLER.SIZE" not in fixed:
        resize_crops(cfg, size, fixed)


def resize_crops(cfg: CfgNode, size: int, fixed: Collection[str]) -> None:
    """Set the crops' size, and keep about as many pixels to a step, in a number of crops that processes can share."""
    pixels = cfg.SOLVER.IMS_PER_BATCH * cfg.INPUT.SAMPLER.SIZE**2
    cfg.INPUT.SAMPLER.SIZE = size
    if "SOLVER.IMS_PER_BATCH" not in fixed:
        cfg.SOLVER.IMS_PER_BATCH = max(4 * round(pixels / size**2 / 4), min(cfg.SOLVER.IMS_PER_BATCH, _FEWEST_CROPS))


def _scale_for(sides: np.ndarray) -> float:
    """The scale at which one class's typical object is of a good size, and its small ones are not too small."""
    quartile, median = np.percentile(sides, (25, 50))
    return float(max(np.clip(median, *_MEDIAN_SIDES) / median, _LEAST_QUARTILE / quartile))


def _shows_shape(label: Label) -> bool:
    """Whether its outline is more than a copy of its box."""
    return isinstance(label.outline, list) and (label.is_rotated or max(map(len, label.outline)) > 10)
