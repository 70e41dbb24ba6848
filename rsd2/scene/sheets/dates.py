"""Tell which of a run's images are sheets of one survey, and which show the same ground at another time."""

import functools
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from rsd2.errors import FileError
from rsd2.io.rasters.footprints import Footprints
from rsd2.io.rasters.georeference import Georeference
from rsd2.io.rasters.raster import PixelSettings, Raster, Window
from rsd2.io.rasters.sources import Image
from rsd2.progress_bar import progress_bar

_MOSTLY = 0.51  # chips at a stride of half their side are sheets
_ALL = 0.99
_ACROSS = 7  # places along each side at which two images are compared
_PATCH = 8  # pixels
_SAME_PICTURE = 2.0  # the mean difference, in levels of 255, that compression and resampling leave


def survey_numbers(images: Sequence[Image], places: Sequence[Georeference], settings: PixelSettings) -> list[int]:
    """Return a number for each image, from 0.

    Two that cover mostly the same ground differ, and a drone photo has its own.

    An image joins the survey, of those that it can, whose last image has the most similar name.
    """
    pairs, shares = Footprints.of([None if place.is_rough else place for place in places]).overlaps()
    share_of = dict(zip(map(tuple, pairs.tolist()), shares.tolist(), strict=True))
    rivals = defaultdict(set)
    covered = [
        pair
        for pair, share in share_of.items()
        if share > _MOSTLY and (share, pair) > (share_of.get(pair[::-1], 0), pair[::-1])
    ]

    @functools.cache
    def shown(number: int) -> np.ndarray:
        with Raster(images[number], settings) as raster:
            return np.isfinite(_colours_at(raster, _grid(raster), _PATCH)[:, 0])

    def are_rivals(own: int, other: int) -> bool:
        if share_of.get((other, own), 0) <= _ALL:
            return _are_two_pictures(images[own], images[other], settings)
        # Many dates share one frame, so each is read once. Sheets in one frame have collars that fit together.
        return bool(2 * (shown(own) & shown(other)).sum() >= min(shown(own).sum(), shown(other).sum()))

    for own, other in progress_bar(covered, "comparing", unit="pair", leave=False):
        with suppress(FileError):  # a damaged image is reported in its own turn
            if are_rivals(own, other):
                rivals[max(own, other)].add(min(own, other))

    numbers: list[int] = []
    last_words: dict[int, set[str]] = {}
    count = 0
    for own, (image, place) in enumerate(zip(images, places, strict=True)):
        words = set(re.findall(r"\d+|[^\W\d_]+", str(image)))
        free = [] if place.is_rough else sorted(last_words.keys() - {numbers[other] for other in rivals[own]})
        numbers.append(max(free, key=lambda number: len(last_words[number] & words), default=count))
        count = max(count, numbers[-1] + 1)
        if not place.is_rough:
            last_words[numbers[-1]] = words
    return numbers


def _are_two_pictures(image: Image, other: Image, settings: PixelSettings) -> bool:
    """Tell whether `other` shows most of what `image` shows, in pixels of its own.

    Tiles that were cut from one picture may overlap by any share, and so may sheets with collars of nodata.
    """
    with Raster(image, settings) as ours, Raster(other, settings) as theirs:
        if ours.dtype == theirs.dtype:
            theirs.stretch = ours.stretch
        points = _grid(ours)
        side = _PATCH * max(1, round(_pixel_side(theirs) / _pixel_side(ours)))
        first = _colours_at(ours, points, side)
        moved = ours.georeference.to_other(points, theirs.georeference)
        second = _colours_at(theirs, moved, round(side * _pixel_side(ours) / _pixel_side(theirs)))
    differences = np.abs(first - second).mean(axis=1)
    is_shared = np.isfinite(differences)
    if is_shared.sum() <= np.isfinite(first[:, 0]).sum() / 2:
        return False
    return bool(differences[is_shared].mean() > _SAME_PICTURE)


def _grid(raster: Raster) -> np.ndarray:
    """Return whole pixels (N, 2) from all over it, from the top."""
    steps = (np.arange(_ACROSS) + 0.5) / _ACROSS
    return (np.array([(x, y) for y in steps for x in steps]) * (raster.width, raster.height)).round()


def _pixel_side(raster: Raster) -> float:
    return float(np.prod(raster.georeference.pixel_size or 1) ** 0.5)


def _colours_at(raster: Raster, points: np.ndarray, side: int) -> np.ndarray:
    """Return the mean colour (N, channels) around each of the points (N, 2), or NaN where the image shows nothing."""
    colours = np.full((len(points), raster.settings.channels), np.nan)
    corners = (points - side / 2).round()
    for row in np.flatnonzero(((corners >= 0) & (corners + side <= (raster.width, raster.height))).all(axis=1)):
        window = Window(int(corners[row, 0]), int(corners[row, 1]), side, side)
        pixels = raster.read(window)
        if not raster.missing(window, pixels).all() and pixels.min() < 255:
            colours[row] = pixels.mean(axis=(0, 1))
    return colours
