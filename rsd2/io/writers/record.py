"""What every writer is given."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely
from rasterio.crs import CRS

from rsd2.io.rasters.georeference import Georeference
from rsd2.structures.detections import Detections
from rsd2.structures.polygons import mended

CSV_COLUMNS = ("image_path", "xmin", "ymin", "xmax", "ymax", "label", "score")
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
        count = len(self.detections)
        for first in range(0, max(1, count), _PART):
            yield self._replace(detections=self.detections[np.arange(first, min(first + _PART, count))])

    def rows(self) -> Iterator[tuple[list[float], float, int, list[Any]]]:
        """Each detection's bounds, score, class and the values of its geometry's `table_columns`, rounded for text."""
        for part in self.parts():
            boxes, scores, classes = part.detections
            columns = boxes.round(3), scores.round(7), classes, part.detections.shapes.table_values
            yield from zip(*(column.tolist() for column in columns), strict=True)

    def fields(self) -> dict[str, np.ndarray]:
        """The attributes of a map layer. A name's bytes that are not UTF-8 are spelled out, as \\xe9."""
        name = self.name.encode(errors="surrogateescape").decode(errors="backslashreplace")
        fields = {
            "label": np.array(self.class_names, object)[self.detections.classes],
            "score": self.detections.scores.round(7),
            "image_path": np.array([name] * len(self.detections), object),
        }
        measures = self.detections.shapes.measures(self.georeference.ground_steps)
        if self.detections.shapes.is_outline and not self.georeference.pixel_size:  # their names promise metres
            measures = {name: values * np.nan for name, values in measures.items()}
        return fields | measures

    def polygons(self, crs: CRS | None = None) -> np.ndarray:
        """Return points, or polygons that run counter-clockwise: in the image's CRS, in `crs`, or else in pixels."""
        shapes = placed(self.detections.shapes.polygons, self.georeference, crs)
        return shapely.orient_polygons(mended(shapes) if self.detections.shapes.is_outline else shapes)
