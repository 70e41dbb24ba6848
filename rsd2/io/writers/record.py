"""What every writer is given."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import shapely
from rasterio.crs import CRS

from rsd2.io.rasters.georeference import Georeference
from rsd2.structures.detections import Detections

_PART = 20_000  # detections


class ImageDetections(NamedTuple):
    """The detections in one image, in its pixels."""

    name: str  # of the image, as the user gave it
    georeference: Georeference
    class_names: Sequence[str]
    detections: Detections

    def parts(self) -> Iterator["ImageDetections"]:
        """One or more records of a few detections each, since Python's objects for a million would fill the memory."""
        count = len(self.detections.scores)
        for first in range(0, max(1, count), _PART):
            yield self._replace(detections=self.detections.select(np.arange(first, min(first + _PART, count))))

    def fields(self) -> dict[str, np.ndarray]:
        """The attributes of a map layer. A name's bytes that are not UTF-8 are spelled out, as \\xe9."""
        name = self.name.encode(errors="surrogateescape").decode(errors="backslashreplace")
        return {
            "label": np.array(self.class_names, object)[self.detections.classes],
            "score": self.detections.scores.round(7),
            "image_path": np.array([name] * len(self.detections.scores), object),
        }

    def polygons(self, crs: CRS | None = None) -> np.ndarray:
        """shapely's polygons, counter-clockwise, in the image's CRS or in `crs`. With no georeference, in pixels."""
        corners = self.georeference.to_map(self.detections.shapes.corners.reshape(-1, 2), crs).reshape(-1, 4, 2)
        if crs is not None and crs.is_geographic:  # a shape on the date line must not reach around the Earth
            corners[..., 0] -= 360 * np.round((corners[..., 0] - corners[:, :1, 0]) / 360)
        is_clockwise = ~shapely.is_ccw(shapely.linearrings(corners))
        corners[is_clockwise] = corners[is_clockwise, ::-1]
        return shapely.polygons(corners)
