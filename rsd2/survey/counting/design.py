"""Decide how likely each cell of ground is to be drawn. docs/counting.md explains the rule."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

_ANY = 0.1  # the variance that even a sure detection has
_NEAR = 0.4  # the variance that it spreads over its own and the eight nearest cells, since misses lie near finds
_GLANCE = 10  # what looking over a plot costs, in objects
_EVEN = 0.2  # the share of all chance that is spread evenly


class Doubt(NamedTuple):
    """What each of N detections, faint ones too, says of the error to be expected around it."""

    counted: np.ndarray  # (N,) bool: whether it reached its threshold
    own: np.ndarray  # (N,) the variance of its own cell's error
    near: np.ndarray  # (N,) the variance that it spreads around

    @classmethod
    def of(cls, odds: np.ndarray, counted: np.ndarray) -> "Doubt":
        """`odds` (N,) are the scores over their classes' thresholds."""
        weights = np.where(counted, 1, odds.clip(max=1) / 2)
        return cls(counted, np.where(counted, _ANY + 1 / (1 + odds**4), weights), _NEAR * weights)


def edges(width: int, height: int, side: int) -> list[np.ndarray]:
    """Return the x and the y of the lines that cut a sheet into equal cells of about `side`."""
    return [np.linspace(0, length, max(1, round(length / side)) + 1).round() for length in (width, height)]


def sizes_of(grids: list[np.ndarray], cells: np.ndarray, doubt: Doubt) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's chance of being drawn first, and the variance that each detection adds to one draw.

    Args:
        grids: for each sheet, (rows, columns) bool: the cells that hold ground. Cells are numbered through all grids.
        cells: (N,) the cell of each detection.
    """
    is_ground = np.concatenate([grid.ravel() for grid in grids])
    starts = np.cumsum([grid.size for grid in grids])[:-1]

    def total(weights: np.ndarray) -> np.ndarray:
        return np.bincount(cells, weights, len(is_ground)).astype(float)

    def spread(values: np.ndarray) -> np.ndarray:
        parts = (part.reshape(grid.shape) for part, grid in zip(np.split(values, starts), grids, strict=True))
        return np.concatenate([uniform_filter(part, 3, mode="constant").ravel() for part in parts]).clip(min=0)

    # Neyman's allocation: in proportion to the expected error, over the root of the work.
    sizes = is_ground * np.sqrt((total(doubt.own) + spread(total(doubt.near))) / (_GLANCE + total(doubt.counted)))
    sizes = (1 - _EVEN) * sizes / max(sizes.sum(), 1e-12) + _EVEN * is_ground / is_ground.sum()
    sizes /= sizes.sum()
    inverse = np.divide(1, sizes, np.zeros_like(sizes), where=is_ground)
    return sizes, doubt.own * inverse[cells] + doubt.near * spread(inverse)[cells]


def draw(sizes: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draw cells one after another, none twice. Return them, and the sum of the sizes that were left for each draw."""
    free = np.flatnonzero(sizes)
    cells = free[np.argsort(rng.exponential(size=len(free)) / sizes[free])[:count]]
    return cells, np.maximum(sizes.sum() - sizes[cells].cumsum(), 0) + sizes[cells]
