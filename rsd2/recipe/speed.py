"""Measure how fast a model that has just been trained will map ground."""

import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from rsd2.io.rasters.raster import Raster, spread_sample
from rsd2.runtime.model import ModelFile
from rsd2.scene.detector import TileOptions
from rsd2.scene.jobs import Setup
from rsd2.structures.labels import LabelledImage

_SECONDS = 2.0  # after which no further image is begun
_TILE = 1536  # pixels, so that one tile is soon done


def expected_speed(model: Path, images: Sequence[LabelledImage]) -> str:
    """Return a sentence on the speed of `predict`, timed on some of the images. It leaves the model's export cached."""
    detector = Setup(ModelFile(model), options=TileOptions(_TILE)).load()
    pixels = square_metres = 0.0
    started = time.perf_counter()
    for image in spread_sample(images):
        with Raster(image.path, detector.pixels) as raster:
            tiling = detector.tiling(raster.path, raster.georeference)
            numbers = tiling.covering(image.area)
            width, height = raster.georeference.pixel_size or (0, 0)
            with closing(detector.detect_tiles(raster, numbers[:2])) as tiles:
                for _, number in zip(tiles, numbers, strict=False):
                    window = tiling.window(number)
                    pixels += window.width * window.height
                    square_metres += window.width * width * window.height * height
        if time.perf_counter() - started > _SECONDS:
            break
    seconds = time.perf_counter() - started
    ground = f", or {_rounded(square_metres / 1e6 * 3600 / seconds)} km² an hour" if square_metres else ""
    speed = f"{_rounded(pixels / 1e6 / seconds)} megapixels a second{ground}"
    return f"Expected speed of `predict` on this machine, on ground like this: {speed}"


def _rounded(value: float) -> str:
    """To two digits, which is all that so short a trial can tell."""
    return f"{float(f'{value:.2g}'):,g}"
