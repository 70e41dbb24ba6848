"""Choose the side of a plot, so that a person does one in under a minute."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from rsd2.structures.points import Points, typical_side

FIRST_SIDE = 192  # pixels, while nothing is known of the objects
SIDES = 48, 1024  # pixels
MOST_OBJECTS = 20  # at three seconds each, that is a minute
_OBJECTS_ACROSS = 7.5
_CROWNS = 1.25  # the larger objects under points, against the spacing of all
_FEWEST_CELLS = 200  # so that a small survey still has a sample to draw
_MOST_ASKED = 2000  # points of a sheet whose neighbours are looked up


def plot_side(sides: np.ndarray, points: Sequence[np.ndarray], pixel: float) -> float:
    """Return a side of several of the larger objects. All lengths are in the units of `pixel`, the side of one.

    Args:
        sides: (N,) of the objects, or 0 for points.
        points: their centres (M, 2), image by image.
    """
    spaced = (Points.from_labels(np.tile(own / pixel, 2)) for own in points)
    return _OBJECTS_ACROSS * float(np.percentile(sides, 75) or _CROWNS * pixel * typical_side(spaced))


def cell_side(sides: np.ndarray, points: Sequence[np.ndarray], pixel: float, area: float) -> float:
    """Return the side of the count's plots, on ground of this `area`. The other arguments are as above."""
    side = plot_side(sides, points, pixel) if len(sides) else FIRST_SIDE * pixel
    return min(side, _uncrowded_side(points), np.sqrt(area / _FEWEST_CELLS))


def _uncrowded_side(points: Sequence[np.ndarray]) -> float:
    """Return the side of a square that holds `MOST_OBJECTS` where they are fairly dense. `points` are as above."""
    reaches = [np.full(len(own), np.inf) for own in points]
    for own, reach in zip(points, reaches, strict=True):
        if len(own) > MOST_OBJECTS:
            reach[:] = np.resize(
                KDTree(own).query(own[:: len(own) // _MOST_ASKED + 1], [MOST_OBJECTS], p=np.inf)[0].ravel(), len(own)
            )
    return 2 * float(np.percentile(np.concatenate([[np.inf], *reaches]), 25, method="lower"))


def in_pixels(side: float, pixel: float) -> int:
    """Return such a side in pixels of this size."""
    return round(np.clip(side / pixel, *SIDES))
