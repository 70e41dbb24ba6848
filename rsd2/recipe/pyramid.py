"""Fit a detector that runs on a pyramid to the sizes and shapes of a user's objects."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import shapely
from detectron2.config import CfgNode

from rsd2.config.overrides import Draft
from rsd2.io.rasters.raster import spread_sample
from rsd2.modeling.contract import contract_of
from rsd2.structures.geometries import GEOMETRIES
from rsd2.structures.labels import Label, LabelledImage
from rsd2.structures.oriented import OrientedBoxes
from rsd2.structures.pyramid import Pyramid

# Lengths and scales are for a network whose finest map has this stride. They grow with a coarser one, as `_unit` says.
_STRIDE = 4
_MEDIAN_SIDES = 18, 40  # of the objects at the finest level, in network pixels
_LEAST_QUARTILE = 16
_SCALES = 0.08, 1.8
_LEVEL_SIDES = 20, 64  # of the objects that a level detects, in the smallest crops
# From this scale level 1 has most of a scene's pixels, so it is made coarser, unless it must show large objects well.
_LEAST_FOR_WIDE_STEP = 1.2
_WIDE_STEP = 4
_NARROW_HEAD = [32, 64]  # the recipe's, which is enough for one class
_WIDE_HEAD = [48, 96]
_COMMON = 0.05  # a class with a smaller share of the objects does not set the scale
# Where three quarters of each class are this large, in the images' pixels, the network sees few pixels for an object.
# There is then time for a second view and a closer look at more ground.
_LEAST_FOR_THOROUGH = 19
_TWO_VIEWS = 0.8, 1.25
_THOROUGH_THRESHOLD = 0.02
_MOST_ASPECT = 8.0
_POINT_JITTER = 1.1
_OVERLAPS = 64, 1024
_CROP_SIDES = 88, 160
_CROP_STEP = 8
_QUARTILES_ACROSS = 4.5
_FEWEST_CROPS = 8  # to a step; four lost 8 points on NWPU VHR-10


def fit_pyramid(draft: Draft, images: Sequence[LabelledImage]) -> None:
    """Choose the scales, the levels, the crops and the tiles' overlap."""
    cfg = draft.cfg
    labels = [label for image in images for label in image.labels if not label.crowd]
    boxes = defaultdict(list)
    for label in labels:
        boxes[label.name].append(label.box)
    sizes = [np.array(of_class)[:, 2:] - np.array(of_class)[:, :2] for of_class in boxes.values()]  # (N, 2) each
    sides = [np.sqrt(of_class.prod(axis=1)) for of_class in sizes]

    fewest = min(_COMMON * len(labels), np.median([len(of_class) for of_class in sides]))
    common = [of_class for of_class in sides if len(of_class) >= fewest]
    scale = max(map(_scale_for, common))
    unit = _unit(cfg)
    draft.choose("INPUT.SCALE", round(unit * float(np.clip(scale, *_SCALES)), 2))
    scale = cfg.INPUT.SCALE / unit
    largest = cfg.INPUT.SCALE * max(np.percentile(of_class, 90) for of_class in sides)
    is_wide = scale >= _LEAST_FOR_WIDE_STEP and largest <= 1.5 * unit * _LEVEL_SIDES[1]
    if not draft.is_users("INPUT.PYRAMID.SIDES"):
        draft.choose("INPUT.PYRAMID.STEP", _WIDE_STEP if is_wide else Pyramid.step)
    _fit_crops(draft, unit, scale * np.percentile(np.concatenate(sides), 25))
    if len(boxes) > 1 and cfg.MODEL.FUSION.WIDTHS == _NARROW_HEAD and not cfg.MODEL.WEIGHTS:  # which have their own
        draft.choose("MODEL.FUSION.WIDTHS", list(_WIDE_HEAD))

    pyramid = Pyramid.from_config(cfg)
    # It needs two levels at least, since level 1 says where to look.
    draft.choose("INPUT.PYRAMID.LEVELS", 1 + max(1, math.ceil(math.log(largest / pyramid.sides[1], pyramid.step))))
    if all(np.percentile(of_class, 25) >= _LEAST_FOR_THOROUGH for of_class in common):
        draft.choose("MODEL.FUSION.TEST_SCALES", list(_TWO_VIEWS))
        draft.choose("MODEL.CLOSER_THRESHOLD", _THOROUGH_THRESHOLD)
    if any(label.kind == "point" for label in labels):  # its square has no edges in the image that could show a zoom
        draft.choose("MODEL.FUSION.TEST_SCALES", [1.0])
        draft.choose("INPUT.SAMPLER.SCALE_JITTER", min(cfg.INPUT.SAMPLER.SCALE_JITTER, _POINT_JITTER))

    longest = cfg.INPUT.SCALE * max(np.percentile(of_class.max(axis=1), 98) for of_class in sizes)
    draft.choose("TEST.OVERLAP", round(np.clip(1.25 * longest, *_OVERLAPS)))
    _fit_aspect(draft, labels)
    if cfg.INPUT.SAMPLER.ROTATION_STEP in (0, 90):
        can_turn = GEOMETRIES[cfg.MODEL.GEOMETRY].turns_exactly or _are_outlined(labels)
        draft.choose("INPUT.SAMPLER.ROTATION_STEP", 0.0 if can_turn else 90.0)


def _unit(cfg: CfgNode) -> float:
    """Return how many times as large this network must see its objects: 1.7 at twice the stride."""
    return (contract_of(cfg).stride / _STRIDE) ** 0.75


def _fit_aspect(draft: Draft, labels: Sequence[Label]) -> None:
    """Have a model of oriented boxes trace its objects, if most are too thin for a network to box."""
    aspect = 0.0
    if contract_of(draft.cfg).geometry is OrientedBoxes:
        some = spread_sample(labels)
        outlines = [shapely.get_coordinates(label.shape) for label in some]
        sides = OrientedBoxes.from_labels(np.array([label.box for label in some]), outlines).rectangles[:, 2:4]
        aspect = np.median(sides.max(axis=1) / sides.min(axis=1).clip(min=1))
    draft.choose("MODEL.MOST_ASPECT", _MOST_ASPECT if aspect >= 2 * _MOST_ASPECT else 0.0)


def _are_outlined(labels: Sequence[Label]) -> bool:
    """Only an outline tells what an object's upright box becomes at any angle."""
    is_outlined = np.mean([label.outline is not None for label in labels]) > 0.9
    return bool(is_outlined and np.mean([_shows_shape(label) for label in labels]) > 0.25)


def _fit_crops(draft: Draft, unit: float, quartile: float) -> None:
    """Where even the small objects are large, enlarge the crops, and the objects that each level detects."""
    step = _CROP_STEP * math.ceil(unit)
    size = step * round(unit * np.clip(_QUARTILES_ACROSS * quartile, *_CROP_SIDES) / step)
    least, largest = (round(side * size / _CROP_SIDES[0]) for side in _LEVEL_SIDES)
    draft.choose("INPUT.PYRAMID.SIDES", [float(min(least, largest // draft.cfg.INPUT.PYRAMID.STEP)), float(largest)])
    if not draft.cfg.MODEL.WEIGHTS:  # which have their own anchors
        count = len(draft.cfg.MODEL.FUSION.ANCHORS)
        draft.choose("MODEL.FUSION.ANCHORS", [[size // 4 * 2**number] * 2 for number in range(count)])
    resize_crops(draft, size)


def resize_crops(draft: Draft, size: int) -> None:
    """Set the crops' size, and keep about as many pixels to a step, in a number of crops that processes can share."""
    crops = draft.cfg.SOLVER.IMS_PER_BATCH
    pixels = crops * draft.cfg.INPUT.SAMPLER.SIZE**2
    if draft.choose("INPUT.SAMPLER.SIZE", size):
        draft.choose("SOLVER.IMS_PER_BATCH", max(4 * round(pixels / size**2 / 4), min(crops, _FEWEST_CROPS)))


def _scale_for(sides: np.ndarray) -> float:
    """Return the scale at which one class's typical object is of a good size, and its small ones are not too small."""
    quartile, median = np.percentile(sides, (25, 50))
    return float(max(np.clip(median, *_MEDIAN_SIDES) / median, _LEAST_QUARTILE / quartile))


def _shows_shape(label: Label) -> bool:
    """Tell whether its outline is more than a copy of its box."""
    return label.is_rotated or any(len(ring) > 10 for ring in label.rings)
