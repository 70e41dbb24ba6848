"""What every writer is given."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import shapely
from rasterio.crs import CRS

from rsd2.io.rasters.georeference import Georeference
from rsd2.structures.detections import Detections
from rsd2.structures.oriented import OrientedBoxes
from rsd2.structures.polygons import Polygons

CSV_COLUMNS = ("image_path", "xmin", "ymin", "xmax", "ymax", "label", "score")
_MEASURE_FIELDS = ("length", "width", "bearing")
_PART = 20_000  # detections


def placed(shapes: np.ndarray, georeference: Georeference, crs: CRS | None) -> np.ndarray:
    """shapely's `shapes`, from an image's pixels to its CRS or to `crs`."""
    pixels, owners = shapely.get_coordinates(shapes, return_index=True)
    points = georeference.to_map(pixels, crs)
    if crs is not None and crs.is_geographic:  # a shape on the date line must not reach around the Earth
        points[:, 0] -= 360 * np.round((points[:, 0] - points[np.searchsorted(owners, owners), 0]) / 360)
    return shapely.set_coordinates(shapes.copy(), points)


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

    def rows(self) -> Iterator[tuple[list[float], float, int, list[float]]]:
        """Each detection's bounds, score, class and the values of its geometry's `table_columns`, rounded for text."""
        for part in self.parts():
            boxes, scores, classes = part.detections
            columns = boxes.round(3), scores.round(7), classes, part.detections.shapes.table_values.round(3)
            yield from zip(*(column.tolist() for column in columns), strict=True)

    def fields(self) -> dict[str, np.ndarray]:
        """The attributes of a map layer. A name's bytes that are not UTF-8 are spelled out, as \\xe9."""
        name = self.name.encode(errors="surrogateescape").decode(errors="backslashreplace")
        fields = {
            "label": np.array(self.class_names, object)[self.detections.classes],
            "score": self.detections.scores.round(7),
            "image_path": np.array([name] * len(self.detections.scores), object),
        }
        shapes = self.detections.shapes
        return fields | (self._measures(shapes) if isinstance(shapes, OrientedBoxes) else {})

    def polygons(self, crs: CRS | None = None) -> np.ndarray:
        """shapely's points, or polygons that run counter-clockwise, in the image's CRS, in `crs`, or else in pixels."""
        if isinstance(self.detections.shapes, Polygons):
            return shapely.orient_polygons(placed(self.detections.shapes.polygons, self.georeference, crs))
        corners = self.georeference.to_map(self.detections.shapes.corners.reshape(-1, 2), crs).reshape(-1, 4, 2)
        if crs is not None and crs.is_geographic:  # a shape on the date line must not reach around the Earth
            corners[..., 0] -= 360 * np.round((corners[..., 0] - corners[:, :1, 0]) / 360)
        is_clockwise = ~shapely.is_ccw(shapely.linearrings(corners))
        corners[is_clockwise] = corners[is_clockwise, ::-1]
        return self.detections.shapes.outlines(corners)

    def _measures(self, shapes: OrientedBoxes) -> dict[str, np.ndarray]:
        """The long and the short axis on the ground, and the long one's degrees clockwise from north, below 180."""
        halves = shapes.axes.reshape(-1, 2) / 2
        centers = shapes.centers.repeat(2, axis=0)
        east, north = self.georeference.ground_steps(centers - halves, centers + halves).T.reshape(2, -1, 2)
        lengths = np.hypot(east, north)
        bearings = np.degrees(np.arctan2(east, north)).round(2) % 180
        bearing = np.where(lengths[:, 0] >= lengths[:, 1], *bearings.T).round(2)
        return dict(
            zip(_MEASURE_FIELDS, (lengths.max(axis=1).round(3), lengths.min(axis=1).round(3), bearing), strict=True)
        )
