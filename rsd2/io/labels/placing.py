"""Lay a layer's shapes over the rasters that they touch, wherever on Earth and in whatever CRS each of them is."""

import functools
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import shapely
from rasterio.crs import CRS

from rsd2.errors import FileError
from rsd2.io.rasters.georeference import LONGITUDE_LATITUDE, Georeference, geocentric, reproject
from rsd2.io.rasters.ground import Spheres

_EDGE = 1e-3  # pixels. A shape that reaches no further into an image only touches it
_FEW_IMAGES = 4  # for so few, a search costs more to import than it saves

Placed = tuple[Path, np.ndarray, np.ndarray]  # an image, the indices of the shapes on it, and those in its pixels


class Atlas:
    """Some images, and where they lie."""

    def __init__(self, places: Mapping[Path, Georeference]) -> None:
        self.places = places

    def place(self, shapes: np.ndarray, crs: CRS | None, source: Path) -> Iterator[Placed]:
        """Each image that any of the shapes lies on. With no `crs`, they are in each image's own coordinates."""
        if not len(shapes):
            return
        on_earth, others = self._by_frame(crs, source)
        corners = shapely.bounds(shapes).reshape(-1, 2)
        if on_earth:
            check_on_earth(corners, crs, source)
        for paths in (on_earth, others):
            for path, indices in self._near(paths, corners, crs if paths is on_earth else None):
                place = self.places[path]
                to_pixels = functools.partial(place.to_pixels, crs=crs if paths is on_earth else None)
                in_pixels = _transformed(shapes[indices], to_pixels)
                if (is_on := lie_on(in_pixels, place.width, place.height)).any():
                    yield path, indices[is_on], in_pixels[is_on]

    def _by_frame(self, crs: CRS | None, source: Path) -> tuple[list[Path], list[Path]]:
        """The images to which `crs` can be brought, and those in whose own coordinates the shapes are."""
        on_earth = []
        others = []
        for path, place in self.places.items():
            if crs and place.is_on_earth:
                on_earth.append(path)
            elif crs is None or crs == place.crs:
                others.append(path)
            elif len(self.places) == 1 or not place.crs:
                raise FileError(source, f"is in {crs}, but {path.name} has no CRS that it can be brought to")
        return on_earth, others

    def _near(self, paths: list[Path], corners: np.ndarray, crs: CRS | None) -> Iterator[tuple[Path, np.ndarray]]:
        """Each image, with the shapes that may touch it. `corners` (2N, 2) are two opposite ones of each shape."""
        if not paths:
            return
        if crs:
            footprints = self._on_earth
            points = geocentric(reproject(corners, crs, LONGITUDE_LATITUDE))
        else:
            outlines = np.array([self.places[path].to_map(self.places[path].outline()) for path in paths])
            footprints = Spheres.around(np.pad(outlines, ((0, 0), (0, 0), (0, 1))))
            points = np.pad(corners, ((0, 0), (0, 1)))
        spheres = Spheres.around(points.reshape(-1, 2, 3))
        if len(paths) <= _FEW_IMAGES:
            distances = np.linalg.norm(footprints.centers[:, None] - spheres.centers, axis=2)
            pairs = np.argwhere(distances <= footprints.radii[:, None] + spheres.radii)
        else:
            pairs = footprints.touching(spheres)
        for rows in np.split(pairs, np.flatnonzero(np.diff(pairs[:, 0])) + 1) if len(pairs) else ():
            yield paths[rows[0, 0]], rows[:, 1]

    @functools.cached_property
    def _on_earth(self) -> Spheres:
        return Spheres.of_images([place for place in self.places.values() if place.is_on_earth])


def lie_on(shapes: np.ndarray, width: int, height: int) -> np.ndarray:
    """(N,) bool: which shapes, in pixels, lie on an image. A point on the edge between two lies on just one."""
    x1, y1, x2, y2 = shapely.bounds(shapes).T
    is_on = (x1 >= 0) & (y1 >= 0) & (x2 < width) & (y2 < height)
    doubtful = ~is_on & (x2 > 0) & (y2 > 0) & (x1 < width) & (y1 < height)
    is_on[doubtful] = shapely.intersects(shapely.box(_EDGE, _EDGE, width - _EDGE, height - _EDGE), shapes[doubtful])
    is_sliver = (x2 > x1) & (y2 > y1) & ((x2 < _EDGE) | (y2 < _EDGE) | (x1 > width - _EDGE) | (y1 > height - _EDGE))
    return is_on & ~is_sliver


def centred_on(boxes: np.ndarray, width: int, height: int) -> np.ndarray:
    """(N,) bool: which boxes (N, 4) have their centre on an image. One on the edge between two has it on just one."""
    centers = (boxes[:, :2] + boxes[:, 2:]) / 2 + _EDGE
    return np.asarray(((centers >= 0) & (centers < (width, height))).all(axis=1))


def rows_downwards(shapes: np.ndarray) -> np.ndarray:
    """Shapes on a plain image, in its pixels. QGIS draws such an image below the x axis, with y as minus the row."""
    return shapely.transform(shapes, lambda points: points * (1, -1)) if are_below_the_axis(shapes) else shapes


def are_below_the_axis(shapes: np.ndarray) -> bool:
    """Tell whether most have a positive x and a negative y, and they are not just a place south of the equator."""
    boxes = shapely.bounds(shapes).reshape(-1, 4)
    x, y = boxes[np.isfinite(boxes).all(axis=1)].reshape(-1, 2).T
    return bool(len(x) and np.median(x) > 0 > np.median(y) and (max(np.ptp(x), np.ptp(y)) >= 1 or y.min() < -90))


def _transformed(shapes: np.ndarray, to_pixels: functools.partial[np.ndarray]) -> np.ndarray:
    """None for a shape that the image's CRS does not reach."""
    points, owners = shapely.get_coordinates(shapes, return_index=True)
    pixels = to_pixels(points)
    is_lost = ~np.isfinite(pixels).all(axis=1)
    moved = shapely.set_coordinates(shapes.copy(), np.where(is_lost[:, None], 0, pixels))
    moved[owners[is_lost]] = None
    return moved


def check_on_earth(corners: np.ndarray, crs: CRS | None, source: Path) -> None:
    """Raise if a file's points (N, 2) cannot be in the CRS that it states."""
    sample = corners[:: len(corners) // 1000 + 1]
    if not (np.abs(reproject(sample, crs, LONGITUDE_LATITUDE)[:, 1]) <= 90).any():
        raise FileError(source, f"its coordinates lie nowhere on Earth in the CRS that it states, {crs}")
