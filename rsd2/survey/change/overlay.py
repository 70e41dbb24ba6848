"""Lay the pictures of two dates over each other, block by block, and measure how they differ."""

from typing import NamedTuple

import numpy as np
import shapely
from rasterio.crs import CRS
from scipy import fft, ndimage

from rsd2.io.rasters.georeference import fit_affine
from rsd2.io.rasters.pool import RasterPool
from rsd2.io.rasters.raster import Window
from rsd2.io.survey.imagery import Imagery

# These are in the pixels of a picture, in which an object is at most about 16 across.
BLOCK = 256
MOST_SHIFT = 64
SIDE = BLOCK + 2 * MOST_SHIFT
_CLEAR_PEAK = 6  # standard deviations of the correlation
_NOISE = 0.25  # of a picture's spread
_SLACK = 2  # by which one object may lie apart from the block's shift, as a tall one leans


class Picture(NamedTuple):
    """A square of ground on one date."""

    values: np.ndarray  # (SIDE, SIDE, channels), each with a mean of 0 and a spread of 1, so that light matters little
    shown: np.ndarray  # (SIDE, SIDE) bool

    @classmethod
    def read(cls, imagery: Imagery, rasters: RasterPool, corners: np.ndarray, crs: CRS | None) -> "Picture":
        """Read the square whose `corners` (4, 2) are in `crs`, clockwise from its top left, from all sheets there."""
        assert rasters.settings is not None
        values = np.zeros((SIDE, SIDE, rasters.settings.channels), np.float32)
        shown = np.zeros((SIDE, SIDE), bool)
        square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * SIDE
        for sheet in imagery.near(shapely.multipoints(imagery.from_crs(corners, crs)).envelope):
            pixels = imagery.place(sheet).to_pixels(corners, crs)
            if not np.isfinite(pixels).all():
                continue
            window = Window.around([*pixels.min(axis=0), *pixels.max(axis=0)], 1, sheet.width, sheet.height)
            raster = rasters.open(imagery.file(sheet))
            source = raster.read(window)
            matrix = fit_affine(square, pixels - window[:2])
            places = (
                np.einsum("ij,jyx->iyx", matrix[::-1, 1::-1], np.mgrid[:SIDE, :SIDE] + 0.5)
                + matrix[::-1, 2:, None]
                - 0.5
            )
            is_new = ~shown & ndimage.map_coordinates(
                ~raster.missing(window, source), places, order=0, mode="grid-constant"
            )
            blur = max(1, round(np.hypot(*matrix[:, 0])))
            for band in range(values.shape[2]):
                smooth = ndimage.uniform_filter(source[..., band].astype(np.float32), blur)
                values[is_new, band] = ndimage.map_coordinates(smooth, places[:, is_new], order=1, mode="nearest")
            shown |= is_new
        if shown.any():
            values[shown] = (values[shown] - values[shown].mean(axis=0)) / (values[shown].std(axis=0) + 1)
        return cls(values, ndimage.binary_closing(np.pad(shown, 2, "edge"), np.ones((5, 5)))[2:-2, 2:-2])  # deep shadow

    def shows(self, points: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """Tell (N,) which of the discs around points (N, 2) it shows whole."""
        room = ndimage.distance_transform_edt(np.pad(self.shown, 1))
        x, y = (points + 1).clip(0, SIDE + 1).astype(int).T
        return room[y, x] > radii

    def patch(self, centre: np.ndarray, radius: int) -> np.ndarray:
        """Return the values around x, y, for `radius` each way."""
        x, y = (np.arange(value - radius, value + radius + 1).clip(0, SIDE - 1) for value in centre.astype(int))
        return self.values[y[:, None], x]


def shift_between(before: Picture, after: Picture) -> np.ndarray | None:
    """Return the x, y by which the ground lies further on in `after`, by phase correlation. None if that is unclear."""
    if not (both := before.shown & after.shown).any():
        return None
    fading = ndimage.gaussian_filter(ndimage.minimum_filter(both, 9, mode="constant").astype(np.float32), 2)
    first, second = (fft.rfft2(picture.values.mean(axis=2) * fading) for picture in (before, after))
    product = second * first.conj()
    scores = ndimage.gaussian_filter(fft.fftshift(fft.irfft2(product / (np.abs(product) + 1e-6))), 1)
    scores = scores[BLOCK // 2 : -BLOCK // 2 + 1, BLOCK // 2 : -BLOCK // 2 + 1]
    if scores.max() <= _CLEAR_PEAK * scores.std():
        return None
    return np.array(np.unravel_index(scores.argmax(), scores.shape)[::-1]) - MOST_SHIFT


def difference(before: Picture, after: Picture, centre: np.ndarray, shift: np.ndarray, radius: int) -> float:
    """Return how much the ground around x, y of `before` differs in `after`: 0 for the same, and about 1 for other."""
    own = before.patch(centre, radius)
    others = np.lib.stride_tricks.sliding_window_view(after.patch(centre + shift, radius + _SLACK), own.shape)
    # It is held against the contrast there, so that a dark object counts as much as a bright one.
    contrast = max(patch.std(axis=(0, 1)).mean() for patch in (own, after.patch(centre + shift, radius)))
    return float(np.abs(others - own).mean(axis=(-3, -2, -1)).min() / (_NOISE + contrast))
