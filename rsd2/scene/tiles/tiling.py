"""Cover a scene with overlapping windows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from rsd2.errors import Rsd2Error
from rsd2.io.rasters.raster import Window


@dataclass(frozen=True)
class Tiling:
    """Tiles are numbered row by row. The last of a row or column is cut short, so only neighbours overlap."""

    width: int
    height: int
    side: int
    overlap: int

    def __post_init__(self) -> None:
        if self.side < 1 or not 0 <= 2 * self.overlap <= self.side:
            raise Rsd2Error(
                f"the overlap must be within 0 and half of the tile, but they are {self.overlap} and {self.side}"
            )

    @property
    def columns(self) -> int:
        """How many tiles a row has."""
        return len(self._starts(self.width))

    def __len__(self) -> int:
        return len(self.bounds)

    @cached_property
    def bounds(self) -> np.ndarray:
        """(tiles, 4) as x1, y1, x2, y2."""
        corners = np.stack(np.meshgrid(self._starts(self.width), self._starts(self.height)), axis=2).reshape(-1, 2)
        return np.hstack([corners, np.minimum(corners + self.side, (self.width, self.height))])

    def window(self, number: int) -> Window:
        """Return the pixels of one tile."""
        x1, y1, x2, y2 = self.bounds[number].tolist()
        return Window(x1, y1, x2 - x1, y2 - y1)

    def covering(self, area: shapely.Geometry | None) -> list[int]:
        """Return the numbers of the tiles that share ground with `area`, which is in pixels; with None, of all."""
        if area is None:
            return list(range(len(self)))
        shapely.prepare(area)
        inner = self.bounds + np.array([1, 1, -1, -1]) * 1e-3  # so that a touch does not count
        return np.flatnonzero(shapely.intersects(area, shapely.box(*inner.T))).tolist()

    def _starts(self, length: int) -> np.ndarray:
        return np.arange(0, max(1, length - self.overlap), self.side - self.overlap)
