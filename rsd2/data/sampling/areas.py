"""Crops from the labelled part of an image. What lies outside it is blanked, so no model can take it for background."""

import numpy as np
import shapely
from rasterio import Affine, features

from rsd2.data.augmentations.transforms import AffineTransform
from rsd2.io.rasters.raster import Window

BLANK = 127  # as beyond an image's edge
_TRIES = 64


class LabelledArea:
    """The polygons of one image, in its pixels."""

    def __init__(self, shape: shapely.Geometry) -> None:
        self.shape = shape
        self._parts = shapely.get_parts(shape)
        self._tree = shapely.STRtree(self._parts)

    def random_point(self) -> np.ndarray:
        """(2,), evenly from all of the area, by NumPy's global generator."""
        sizes = shapely.area(self._parts)
        part = self._parts[np.random.choice(len(sizes), p=sizes / sizes.sum())]
        points = np.random.uniform(part.bounds[:2], part.bounds[2:], (_TRIES, 2))
        inside = points[shapely.contains_xy(part, *points.T)]
        return inside[0] if len(inside) else shapely.get_coordinates(part.point_on_surface())[0]

    def bounds_near(self, point: np.ndarray) -> np.ndarray:
        """(2, 2): the least and the greatest corner of the nearest polygon."""
        return np.reshape(self._parts[self._tree.nearest(shapely.Point(point))].bounds, (2, 2))

    def outside(self, window: Window, factor: int = 1) -> np.ndarray:
        """(height, width) bool: the pixels whose centre lies outside, in a window of the image reduced by `factor`."""
        x, y, width, height = (factor * value for value in window)
        to_image = Affine(factor, 0, x, 0, factor, y)
        return self._outside((x, y, x + width, y + height), to_image, (window.height, window.width))

    def outside_crop(self, transform: AffineTransform) -> np.ndarray:
        """(size, size) bool: the same for a finished crop."""
        to_image = ~Affine(*transform.matrix.ravel().tolist())
        x, y = to_image @ (np.array([0, 0, 1, 1]) * transform.size, np.array([0, 1, 0, 1]) * transform.size)
        return self._outside((x.min(), y.min(), x.max(), y.max()), to_image, (transform.size, transform.size))

    def _outside(self, bounds: tuple[float, ...], to_image: Affine, shape: tuple[int, int]) -> np.ndarray:
        box = shapely.box(*bounds)
        near = self._parts[self._tree.query(box)]
        shapely.prepare(near)
        if shapely.covers(near, box).any():
            return np.zeros(shape, bool)
        pieces = [piece for piece in shapely.clip_by_rect(near, *bounds) if piece.area]
        return features.geometry_mask(pieces, shape, to_image) if pieces else np.ones(shape, bool)
