"""Read each sheet of a survey with a margin of its neighbours' pixels, so that its edge cuts no object."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from typing import NamedTuple

import numpy as np
import shapely
from scipy import ndimage

from rsd2.errors import FileError
from rsd2.io.rasters.georeference import Georeference, fit_affine
from rsd2.io.rasters.ground import Spheres
from rsd2.io.rasters.raster import Raster, Window
from rsd2.io.rasters.sources import Image

_MOST_OPEN = 4  # neighbours. An open JPEG holds all of its pixels
_MOST_FINER = 8  # a neighbour whose pixels are smaller by more is too costly to read
_SLIVER = 0.5  # pixels. Sheets that line up differ by less, from rounding

# How far a pixel is trusted. A patch of white or near black may be a collar that the file does not declare, or a roof.
_MISSING, _DOUBTFUL, _SOUND = range(3)
_JPEG_NOISE = 5
_LEAST_COLLAR = 15  # pixels


class Neighbour(NamedTuple):
    """A sheet that overlaps another, or lies within its margin."""

    number: int  # among the survey's sheets
    image: Image
    place: Georeference
    bounds: tuple[float, ...]  # x1, y1, x2, y2 around it, in the other's pixels


class Surroundings(NamedTuple):
    """What lies around a sheet."""

    margins: tuple[int, ...] = (0, 0, 0, 0)  # pixels to read beyond its left, top, right and bottom edge
    neighbours: tuple[Neighbour, ...] = ()

    def view(self, place: Georeference) -> np.ndarray:
        """Return the sheet with its margins, as x1, y1, x2, y2 in its own pixels."""
        return np.array([0, 0, place.width, place.height]) + np.array(self.margins) * (-1, -1, 1, 1)


def find_surroundings(
    images: Sequence[Image], places: Sequence[Georeference], margins: Sequence[int], surveys: Sequence[int] = ()
) -> list[Surroundings]:
    """Return each sheet's neighbours in its survey, in any CRS.

    It gets its margin, in pixels, on the sides with one.
    """
    spheres = Spheres.of_images(places)
    growth = np.array([1 + 3 * margin / np.hypot(p.width, p.height) for p, margin in zip(places, margins, strict=True)])
    spheres = spheres._replace(radii=spheres.radii * growth)
    near: list[list[int]] = [[] for _ in places]
    for own, other in spheres.touching(spheres).tolist():
        first = places[own]
        second = places[other]
        is_in_one_frame = (first.is_on_earth and second.is_on_earth) or first.crs == second.crs
        if own != other and (not surveys or surveys[own] == surveys[other]) and is_in_one_frame:
            near[own].append(other)

    surroundings = []
    for place, margin, others in zip(places, margins, near, strict=True):
        outlines = {other: places[other].to_other(places[other].outline(), place) for other in others}
        footprints = {other: shapely.Polygon(points) for other, points in outlines.items() if np.isfinite(points).all()}
        reach = np.array([-margin, -margin, place.width + margin, place.height + margin], float)
        footprints = {other: shape for other, shape in footprints.items() if shape.intersects(shapely.box(*reach))}
        beyond = np.tile(reach, (4, 1))  # the strip outside each edge
        beyond[[0, 1, 2, 3], [2, 3, 0, 1]] = -_SLIVER, -_SLIVER, place.width + _SLIVER, place.height + _SLIVER
        is_covered = shapely.intersects(shapely.box(*beyond.T)[:, None], np.array([*footprints.values()], object))
        neighbours = (
            Neighbour(other, images[other], places[other], shape.bounds) for other, shape in footprints.items()
        )
        surroundings.append(Surroundings(tuple((margin * is_covered.any(axis=1)).tolist()), tuple(neighbours)))
    return surroundings


@contextmanager
def with_margins(
    raster: Raster, read: Callable[[Window], np.ndarray], surroundings: Surroundings
) -> Iterator[Callable[[Window], np.ndarray | None]]:
    """Return a reader for windows of the sheet's view, whose origin is that of the margins.

    It gives None for an empty one.

    Args:
        read: for windows of the sheet itself.
    """
    with closing(_Neighbours(raster, surroundings.neighbours)) as neighbours:

        def read_view(window: Window) -> np.ndarray | None:
            window = window._replace(x=window.x - surroundings.margins[0], y=window.y - surroundings.margins[1])
            pixels = np.zeros((window.height, window.width, raster.settings.channels), np.uint8)
            trust = np.full(pixels.shape[:2], _MISSING, np.uint8)
            if own := _clipped(window, raster):
                own_pixels = read(own)
                if not surroundings.neighbours:
                    return None if raster.is_empty(own, own_pixels) else own_pixels
                pixels[_slices(own, window)] = own_pixels
                trust[_slices(own, window)] = _trust(raster, own, own_pixels)
            neighbours.fill(pixels, trust, window)
            return None if (trust == _MISSING).all() else pixels

        yield read_view


class _Neighbours:
    """The neighbours, from which a sheet takes the pixels that it lacks: beyond its edges, and in its collar."""

    def __init__(self, sheet: Raster, neighbours: Sequence[Neighbour]) -> None:
        self._sheet = sheet
        self._neighbours = neighbours
        self._open: dict[int, Raster] = {}

    def fill(self, pixels: np.ndarray, trust: np.ndarray, window: Window) -> None:
        """Replace, in place, those `pixels` of `window` for which a neighbour has some of more `trust`."""
        for neighbour in self._neighbours:
            low = np.maximum(np.floor(neighbour.bounds[:2]), window[:2]).astype(int)
            high = np.minimum(np.ceil(neighbour.bounds[2:]), np.add(window[:2], window[2:])).astype(int)
            part = Window(*low.tolist(), *(high - low).tolist())
            if (high > low).all() and (trust[region := _slices(part, window)] < _SOUND).any():
                with suppress(FileError):  # a damaged neighbour is reported in its own turn
                    self._copy_from(neighbour, part, pixels[region], trust[region])

    def close(self) -> None:
        for raster in self._open.values():
            raster.close()

    def _copy_from(self, neighbour: Neighbour, window: Window, pixels: np.ndarray, trust: np.ndarray) -> None:
        corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * window[2:]
        theirs = self._sheet.georeference.to_other(corners + window[:2], neighbour.place)
        if not np.isfinite(theirs).all() or np.ptp(theirs, axis=0).max() > _MOST_FINER * max(window[2:]):
            return
        low = np.floor(theirs.min(axis=0)).astype(int) - 1
        raster = self._raster(neighbour)
        source = _clipped(Window(*low.tolist(), *(np.ceil(theirs.max(axis=0)).astype(int) + 1 - low).tolist()), raster)
        if source is None:
            return
        values = raster.read(source)
        # SciPy puts whole coordinates at the centres of pixels, and the row before the column.
        matrix = fit_affine(corners - 0.5, theirs - source[:2] - 0.5).round(6)[::-1, [1, 0, 2]]

        def warp(layer: np.ndarray, order: int, mode: str) -> np.ndarray:
            return ndimage.affine_transform(layer, matrix, output_shape=trust.shape, order=order, mode=mode)

        offered = warp(_trust(raster, source, values), 0, "grid-constant")
        taken = offered > trust
        for band in range(values.shape[2]) if taken.any() else ():
            pixels[taken, band] = warp(values[..., band], 1, "nearest")[taken]
        trust[taken] = offered[taken]

    def _raster(self, neighbour: Neighbour) -> Raster:
        if neighbour.number not in self._open:
            if len(self._open) == _MOST_OPEN:
                self._open.pop(next(iter(self._open))).close()
            raster = self._open[neighbour.number] = Raster(neighbour.image, self._sheet.settings)
            if raster.dtype == self._sheet.dtype:  # or the edge would show as a step in brightness
                raster.stretch = self._sheet.stretch
        return self._open[neighbour.number]


def _trust(raster: Raster, window: Window, pixels: np.ndarray) -> np.ndarray:
    """Return (height, width) of _MISSING, _DOUBTFUL and _SOUND, for the `pixels` of a window."""
    trust = np.full(pixels.shape[:2], _SOUND, np.uint8)
    for is_blank in (pixels.min(axis=2) >= 255 - _JPEG_NOISE, pixels.max(axis=2) <= _JPEG_NOISE):
        if np.count_nonzero(is_blank) >= _LEAST_COLLAR:  # most ground has none
            cores = ndimage.minimum_filter(is_blank, _LEAST_COLLAR, mode="nearest")
            # Grown twice as far as they shrank, to take in a collar's pointed corners.
            trust[is_blank & ndimage.maximum_filter(cores, 2 * _LEAST_COLLAR - 1, mode="nearest")] = _DOUBTFUL
    trust[raster.missing(window, pixels)] = _MISSING
    return trust


def _clipped(window: Window, raster: Raster) -> Window | None:
    x = max(window.x, 0)
    y = max(window.y, 0)
    width = min(window.x + window.width, raster.width) - x
    height = min(window.y + window.height, raster.height) - y
    return Window(x, y, width, height) if width > 0 and height > 0 else None


def _slices(part: Window, whole: Window) -> tuple[slice, slice]:
    top = part.y - whole.y
    left = part.x - whole.x
    return slice(top, top + part.height), slice(left, left + part.width)
