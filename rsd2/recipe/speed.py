"""Measure how fast a model that has just been trained will map ground."""

import math
import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from rsd2.io.rasters.raster import Raster
from rsd2.runtime.model import ModelFile
from rsd2.scene.jobs import Setup
from rsd2.structures.labels import LabelledImage

_SECONDS = 3.0  # after which no further image is begun
_MOST_TILES = 6  # of one image


def expected_speed(model: Path, images: Sequence[LabelledImage]) -> str:
    """Return a sentence on the speed of `predict`, timed on some of the images. It leaves the model's export cached.

    The tiles are `predict`'s own, and are drawn at random, since busy ground takes several times as long as empty.
    """
    detector = Setup(ModelFile(model)).load()
    random = np.random.default_rng(0)
    pixels = square_metres = 0.0
    started = time.perf_counter()
    for index in random.permutation(len(images)):
        with Raster(images[index].path, detector.pixels) as raster:
            tiling = detector.tiling(raster.path, raster.georeference)
            numbers = sorted(random.permutation(tiling.covering(images[index].area))[:_MOST_TILES].tolist())
            with closing(detector.detect_tiles(raster, numbers)) as tiles:
                detector.merge(tiling, dict(zip(numbers, tiles, strict=True)))
            areas = (tiling.bounds[:, 2:] - tiling.bounds[:, :2]).prod(axis=1)
            mapped = raster.width * raster.height * areas[numbers].sum() / areas.sum()  # an overlap counts once
            pixels += mapped
            square_metres += mapped * math.prod(raster.georeference.pixel_size or (0, 0))
        if time.perf_counter() - started > _SECONDS:
            break
    seconds = time.perf_counter() - started
    ground = f", or {_rounded(square_metres / 1e6 * 3600 / seconds)} km² an hour" if square_metres else ""
    speed = f"{_rounded(pixels / 1e6 / seconds)} megapixels a second{ground}"
    return f"Expected speed of `predict` on this machine, on ground like this: {speed}"


def _rounded(value: float) -> str:
    """To two digits, which is all that so short a trial can tell."""
    return f"{float(f'{value:.2g}'):,g}"
