"""Describe what ground looks like, with no model: its colour, its texture, and how much of it is small blobs."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from rsd2.io.rasters.raster import Raster, Window

CELL = 16  # pixels
_COLLAR = 1e4  # as a share of nodata, so that one such cell rules out any plot
_BLOB_SIGMAS = 1.5, 3.0, 6.0  # in pixels of half the resolution. They suit objects of about 8 to 40 px


class Appearance(NamedTuple):
    """Measures of a window, for each cell of it. The last row and column of cells may be cut short."""

    window: Window
    measures: np.ndarray  # (rows, columns, 8): three colours, two textures, and last three sizes of blobs
    missing: np.ndarray  # (rows, columns): the share of nodata

    @classmethod
    def of(cls, raster: Raster, window: Window) -> "Appearance":
        """Read and measure a window of a raster that gives three channels."""
        pixels = raster.read(window)
        missing = raster.missing(window, pixels)
        padding = (0, -window.height % CELL), (0, -window.width % CELL)
        half = _pooled(np.pad(pixels, (*padding, (0, 0)), "edge").astype(np.float32), 2)
        red, green, blue = np.moveaxis(half, 2, 0)
        grey = (red + green + blue) / 3
        smooth = [ndimage.gaussian_filter(grey, sigma, truncate=2.5) for sigma in _BLOB_SIGMAS]
        maps = [grey, red - green, green - blue, np.abs(grey - smooth[0]), np.abs(smooth[0] - smooth[1])]
        maps += map(_blobs, smooth, _BLOB_SIGMAS)
        missing_cells = _pooled(np.pad(missing, padding, "edge").astype(np.float32)[..., None], CELL)[..., 0]
        missing_cells[ndimage.maximum_filter(missing_cells, 3) == 1] = _COLLAR  # a collar's edge lies in one of these
        return cls(window, _pooled(np.dstack(maps), CELL // 2), missing_cells)

    def within(self, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean measures (N, 8) and the share of nodata (N,) in boxes (N, 4) of the image's pixels."""
        sums = np.pad(np.dstack([self.measures, self.missing]).cumsum(0, float).cumsum(1), ((1, 0), (1, 0), (0, 0)))
        cells = (bounds - self.window[:2] * 2) / CELL
        x1, y1 = np.floor(cells[:, :2]).astype(int).T
        x2, y2 = np.ceil(cells[:, 2:]).astype(int).T
        means = (sums[y2, x2] - sums[y1, x2] - sums[y2, x1] + sums[y1, x1]) / ((x2 - x1) * (y2 - y1))[:, None]
        return means[:, :-1], means[:, -1]


def blobbiness(measures: np.ndarray) -> np.ndarray:
    """Return how much (N,) ground with these measures (N, 8) is covered by compact things that stand out."""
    return measures[:, -len(_BLOB_SIGMAS) :].sum(axis=1)


def _blobs(smooth: np.ndarray, sigma: float) -> np.ndarray:
    """Return the Hessian's weaker curvature where both have one sign, which an edge or a line lacks."""
    down, across = np.gradient(smooth)
    yy, xy = np.gradient(down)
    xx = np.gradient(across, axis=1)
    weaker = np.abs(xx + yy) / 2 - np.hypot((xx - yy) / 2, xy)
    return (sigma**2 * weaker.clip(min=0)) ** 2


def _pooled(values: np.ndarray, side: int) -> np.ndarray:
    """Average (H, W, C) over squares."""
    rows = np.sum([values[start::side] for start in range(side)], axis=0)
    return np.mean([rows[:, start::side] for start in range(side)], axis=0) / side
