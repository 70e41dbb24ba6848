"""What `rsd2.predict` returns for each image."""

import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rsd2.errors import FileError
from rsd2.io.rasters.georeference import Georeference
from rsd2.io.rasters.raster import PixelSettings
from rsd2.io.rasters.sources import Image
from rsd2.io.writers.record import ImageDetections
from rsd2.scene.detector import Detector
from rsd2.scene.scenes import Scene
from rsd2.structures.detections import Detections
from rsd2.visualization.pictures import draw_scene

_NOTEBOOK_SIDE = 1600  # pixels


class _Fields(NamedTuple):
    path: Image  # for a URL, an array or a data set in memory, an object that prints as its name
    width: int
    height: int
    crs: Any  # rasterio's, or None
    transform: Any  # from pixels to the CRS. For control points and RPCs, the nearest that is affine
    classes: Sequence[str]  # the model's class names
    found: Detections  # unpacks into boxes (N, 4) in pixels, scores (N,) and class numbers (N,)


class Result(_Fields):
    """The detections in one image, best first. In a notebook it shows as a picture."""

    survey: int  # the counts of results with one number add up. Other dates of a place, and drone photos, have others
    not_counted: dict[str, str]  # the classes that the image is too coarse for, each with the reason
    _place: Georeference
    _pixels: PixelSettings

    @classmethod
    def of(cls, scene: Scene, detector: Detector) -> "Result":
        """The result for a scene that is done."""
        place = scene.place
        assert scene.detections is not None
        result = cls(
            scene.image, place.width, place.height, place.crs, place.transform, detector.classes, scene.detections
        )
        vars(result).update(survey=scene.survey, not_counted=scene.not_counted, _place=place, _pixels=detector.pixels)
        return result

    @property
    def corners(self) -> np.ndarray:
        """(N, 4, 2): the x, y of each detection's corners, in pixels."""
        return self.found.shapes.corners

    @property
    def points(self) -> np.ndarray:
        """(N, 2): the x, y of each detection's centre, in pixels."""
        return self.found.shapes.centers

    def to_geodataframe(self) -> Any:
        """A row for each detection, with `label`, `score`, `image_path` and a polygon or a point in the image's CRS.

        Oriented boxes also have `length`, `width` and `bearing`. With no georeference, all is in pixels.

        Example:
            >>> (result,) = rsd2.predict("scene.tif", model="output/mine/model_final.pth")
            >>> list(result.to_geodataframe().columns)
            ['label', 'score', 'image_path', 'geometry']
        """
        import geopandas  # slow to import

        record = ImageDetections(str(self.path), self._place, self.classes, self.found)
        return geopandas.GeoDataFrame(record.fields(), geometry=record.polygons(), crs=self.crs and self.crs.to_wkt())

    def _replace(self, **fields: Any) -> "Result":  # type: ignore[override]
        result = Result(**(self._asdict() | fields))
        vars(result).update(vars(self))
        return result

    def _repr_png_(self) -> bytes | None:
        try:
            picture = draw_scene(self.path, self._pixels, self.found, self.classes, side=_NOTEBOOK_SIDE)
        except FileError:  # the image is gone, and a notebook shows the text
            return None
        picture.save(png := io.BytesIO(), "PNG")
        return png.getvalue()
