"""Measure what a model remembers of the imagery that it was trained on: its stretch, and the size of its pixels."""

import logging
import math
import statistics
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from detectron2.config import CfgNode

from rsd2.data.dicts import annotation_boxes
from rsd2.data.sampling.ground import read_pixel_size, training_zoom
from rsd2.data.settings import pixel_settings
from rsd2.io.rasters.ground import Zoom
from rsd2.io.rasters.raster import fit_limits, spread_sample
from rsd2.progress_bar import progress_bar
from rsd2.structures.labels import LabelledImage
from rsd2.structures.upright import UprightBoxes

logger = logging.getLogger(__name__)

# A class is counted down to this many pixels across, as the shipped model's cars are, and in any case in pixels that
# are this many times the model's own.
_FEWEST_PIXELS = 10
_COARSER = 1.5


def describe_imagery(cfg: CfgNode, records: list[dict[str, Any]]) -> None:
    """Fill in the stretch and the pixel size where `cfg` has none, and how coarse a scene each class allows."""
    paths = [record["file_name"] for record in records]
    if cfg.INPUT.STRETCH.FIT and not cfg.INPUT.STRETCH.LIMITS:
        cfg.INPUT.STRETCH.LIMITS = [list(pair) for pair in fit_limits(spread_sample(paths), pixel_settings(cfg)).limits]
    cfg.INPUT.PIXEL_SIZE = cfg.INPUT.PIXEL_SIZE or typical_pixel_size(paths) * cfg.INPUT.LOW_RES.FACTOR
    if pixel_size := cfg.INPUT.PIXEL_SIZE / cfg.INPUT.LOW_RES.FACTOR:
        zooms = [training_zoom(path, pixel_size) for path in progress_bar(paths, "pixel sizes", unit="image")]
        if count := sum(zoom != (1, 1) for zoom in zooms):
            logger.info("%d of %d images are resampled to pixels of %.3g m", count, len(paths), pixel_size)
        sizes = _coarsest_pixel_sizes(records, zooms, len(cfg.MODEL.CLASS_NAMES))
        cfg.MODEL.COARSEST_PIXEL_SIZES = [
            round(max(size * pixel_size, _COARSER * cfg.INPUT.PIXEL_SIZE), 4) for size in sizes
        ]


def _coarsest_pixel_sizes(records: list[dict[str, Any]], zooms: list[Zoom], class_count: int) -> list[float]:
    """Return the pixel size at which each class's median box is `_FEWEST_PIXELS` across, in the model's pixels."""
    sides: list[list[float]] = [[] for _ in range(class_count)]
    for record, zoom in zip(records, zooms, strict=True):
        annotations = [item for item in record.get("annotations", []) if not item.get("iscrowd")]
        for item, area in zip(annotations, UprightBoxes(annotation_boxes(annotations)).areas, strict=True):
            sides[item["category_id"]].append(math.sqrt(area * math.prod(zoom)))
    return [statistics.median(values or [0]) / _FEWEST_PIXELS for values in sides]


def typical_pixel_size(paths: Sequence[str | Path]) -> float:
    """Return the median side of a pixel in metres, as one of the images has it. 0 if most of them do not tell."""
    sizes = [read_pixel_size(path) for path in spread_sample(paths)]
    sides = [math.sqrt(math.prod(size)) for size in sizes if size]
    return statistics.median_low(sides) if 2 * len(sides) > len(sizes) else 0.0


def as_resampled(images: Sequence[LabelledImage], pixel_size: float) -> list[LabelledImage]:
    """Return the images' sizes and boxes as they are with pixels of `pixel_size` metres. With 0, as they are."""

    def resample(image: LabelledImage) -> LabelledImage:
        x, y = training_zoom(image.path, pixel_size)
        if x == y == 1:
            return image
        labels, points = (
            [label._replace(box=tuple(np.multiply(label.box, (x, y, x, y)))) for label in kind]
            for kind in (image.labels, image.points)
        )
        return replace(
            image, width=round(image.width * x), height=round(image.height * y), labels=labels, points=points
        )

    return [resample(image) for image in images] if pixel_size else list(images)
