"""The one ground frame: how an image is resampled for a model, and which things lie near each other."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rsd2.errors import FileError
from rsd2.io.rasters.georeference import Georeference

Zoom = tuple[float, float]  # factors along x and y

_LEAST_ZOOM = 1 / 32  # beyond these, a difference in pixel size is taken for a mistake
_MOST_ZOOM = 8
_SAME_SIZE = 0.05


def ground_zoom(name: object, pixel_size: tuple[float, float] | None, wanted: float, remedy: str) -> Zoom:
    """The factors that give an image square pixels of `wanted` metres, in training and in prediction alike.

    Args:
        pixel_size: the image's, along x and y. With None, it stays as it is.
        wanted: the model's. With 0, pixels become square and keep their area.
        remedy: what the user can do if the two are absurdly far apart.
    """
    if pixel_size is None:
        return 1.0, 1.0
    side = math.sqrt(math.prod(pixel_size))
    x, y = (size / (wanted or side) for size in pixel_size)
    if not _LEAST_ZOOM <= min(x, y) <= max(x, y) <= _MOST_ZOOM:
        own = f"{side:.3g}" if is_same_size(*pixel_size) else f"{pixel_size[0]:.3g} by {pixel_size[1]:.3g}"
        needed = f"the model's are {wanted:.3g} m" if wanted else "the model's are square"
        raise FileError(str(name), f"its pixels are {own} m, but {needed}; {remedy}")
    if is_same_size(x, y):
        x = y = side / (wanted or side)
    return (1.0, 1.0) if is_same_size(x, 1) and is_same_size(y, 1) else (x, y)


def is_same_size(first: float, second: float) -> bool:
    """Tell whether two sizes are too alike to resample for."""
    return abs(first / second - 1) < _SAME_SIZE


class Spheres(NamedTuple):
    """Rough outlines of things in the space of `Georeference.to_space`, to find those that may touch."""

    centers: np.ndarray  # (N, 3)
    radii: np.ndarray  # (N,); NaN for a thing that has no place

    @classmethod
    def around(cls, points: np.ndarray) -> "Spheres":
        """Around each thing's points (N, points, 3)."""
        centers = points.mean(axis=1)
        return cls(centers, np.linalg.norm(points - centers[:, None], axis=2).max(axis=1))

    @classmethod
    def of_images(cls, places: Sequence[Georeference]) -> "Spheres":
        """Around each image, with some room to spare."""
        spheres = cls.around(np.array([place.to_space(_grid(place)) for place in places]).reshape(-1, 9, 3))
        return spheres._replace(radii=1.1 * spheres.radii)

    def touching(self, other: "Spheres") -> np.ndarray:
        """(pairs, 2): the index here and in `other` of each two that touch, in time that grows with their number."""
        pairs = np.vstack([self._reach(other), other._reach(self)[:, ::-1]])
        pairs = np.unique(pairs, axis=0)
        distances = np.linalg.norm(self.centers[pairs[:, 0]] - other.centers[pairs[:, 1]], axis=1)
        return pairs[distances <= self.radii[pairs[:, 0]] + other.radii[pairs[:, 1]]]

    def _reach(self, other: "Spheres") -> np.ndarray:
        """The pairs within twice our radius. Of two that touch, the larger finds the other so."""
        from scipy.spatial import KDTree  # slow to import

        theirs = np.flatnonzero(np.isfinite(other.radii))
        ours = np.flatnonzero(self.radii >= other.radii[theirs].min(initial=np.inf))
        if not len(ours):
            return np.zeros((0, 2), int)
        near = KDTree(other.centers[theirs]).query_ball_point(self.centers[ours], 2 * self.radii[ours])
        return np.column_stack([ours.repeat([len(rows) for rows in near]), theirs[np.concatenate(near).astype(int)]])


def _grid(place: Georeference) -> np.ndarray:
    return np.array([(x * place.width, y * place.height) for x in (0, 0.5, 1) for y in (0, 0.5, 1)])
