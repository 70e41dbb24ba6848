"""The ground that images cover, and how much of it they share."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from rsd2.errors import FileError
from rsd2.io.archives import local_file
from rsd2.io.rasters.drone import read_shot
from rsd2.io.rasters.georeference import Georeference
from rsd2.io.rasters.ground import Spheres
from rsd2.io.rasters.raster import Raster
from rsd2.io.rasters.sidecars import find_sidecar, world_file

SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])  # an image's corners, in shares of its sides
_EDGE = 0.5  # pixels. Sheets that only abut overlap by less, from rounding


class Footprints(NamedTuple):
    """Where each of N images lies. One with no place has NaN for its corners."""

    corners: np.ndarray  # (N, 4, 3) in the order of `SQUARE`, in the space of `Georeference.to_space`
    sizes: np.ndarray  # (N, 2): each image's width and height in pixels
    frames: np.ndarray  # (N,) of text. Only images of one frame compare: the Earth, a site's grid, or a scene's pixels

    @classmethod
    def of(cls, places: Sequence[Georeference | None]) -> "Footprints":
        """From each image's georeference."""
        sizes = np.array([(place.width, place.height) if place else (1, 1) for place in places]).reshape(-1, 2)
        corners = np.full((len(places), 4, 3), np.nan)
        frames = np.full(len(places), "", object)
        for number, place in enumerate(places):
            if place and place.is_placed:
                corners[number] = place.to_space(SQUARE * sizes[number])
                frames[number] = "" if place.is_on_earth else f"grid {place.crs}"
        return cls(corners, sizes, frames)

    def overlaps(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs (M, 2) that share ground, in both orders, and the share (M,) of the first under the second."""
        spheres = Spheres.around(self.corners)
        # Each frame gets a height of its own, or the tiles of all scenes would be compared.
        frames = np.unique(self.frames.astype(str), return_inverse=True)[1]
        spheres.centers[:, 2] += frames * 1e9
        pairs = spheres.touching(spheres)
        pairs = pairs[pairs[:, 0] != pairs[:, 1]]
        sizes = self.sizes[pairs[:, 0]]
        theirs = shapely.polygons(self.to_pixels(self.corners[pairs[:, 1]], pairs[:, 0]))
        inner = shapely.box(_EDGE, _EDGE, *(sizes - _EDGE).T)
        shared = shapely.area(shapely.intersection(shapely.convex_hull(theirs), inner))
        return pairs[shared > 0], shared[shared > 0] / shapely.area(inner[shared > 0])

    def to_pixels(self, points: np.ndarray, images: np.ndarray) -> np.ndarray:
        """Points (M, K, 3) as x, y (M, K, 2), each row in the pixels of one of the `images` (M,)."""
        origins = self.corners[images, :1]
        axes = self.corners[images][:, [1, 3]] - origins
        return (points - origins) @ np.linalg.pinv(axes) * self.sizes[images, None]

    def carry(self, shape: shapely.Geometry, source: int, target: int) -> shapely.Geometry:
        """A shape in the pixels of one image, in those of another."""
        origin = self.corners[source, 0]
        axes = (self.corners[source, [1, 3]] - origin) / self.sizes[source, :, None]
        return shapely.transform(
            shape, lambda pixels: self.to_pixels((origin + pixels @ axes)[None], np.array([target]))[0]
        )


def read_place(path: Path) -> Georeference | None:
    """An image's georeference, or None if it has none or cannot be read. A plain JPEG or PNG is not even opened."""
    file = local_file(path)
    suffix = file.suffix.lower()
    if suffix in (".jpg", ".jpeg", ".png"):
        has_sidecar = world_file(file) or find_sidecar(file, ".aux.xml", ".rpb", "_rpc.txt")
        if not (has_sidecar or (suffix != ".png" and read_shot(file))):
            return None
    try:
        with Raster(path) as raster:
            return raster.georeference if raster.georeference.is_placed else None
    except FileError:
        return None
