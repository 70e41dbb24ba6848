"""What `rsd2.predict` returns for each image."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rsd2.errors import FileError, Rsd2Error
from rsd2.io.rasters.georeference import Georeference
from rsd2.io.rasters.raster import PixelSettings
from rsd2.io.rasters.sources import Image
from rsd2.io.writers import layers
from rsd2.io.writers.record import ImageDetections
from rsd2.modeling.contract import thresholds_of
from rsd2.scene.detector import Detector
from rsd2.scene.scenes import Scene
from rsd2.structures.detections import Detections
from rsd2.visualization.pictures import draw_scene

_NOTEBOOK_SIDE = 1600  # pixels


@dataclass(frozen=True, eq=False)
class Result:
    """The detections in one image, best first. In a notebook it shows as a picture."""

    path: Image  # for a URL, an array or a data set in memory, an object that prints as its name
    classes: Sequence[str]  # the model's class names
    found: Detections  # unpacks into boxes (N, 4) in pixels, scores (N,) and class numbers (N,)
    survey: int  # the counts of results with one number add up. Other dates of a place, and drone photos, have others
    not_counted: dict[str, str]  # the classes that the image is too coarse for, each with the reason
    kept_classes: Sequence[str] = field(repr=False)  # those of `only`, or else all
    place: Georeference = field(repr=False)
    pixels: PixelSettings = field(repr=False)
    faint: Detections = field(repr=False)  # those below the thresholds, if they were asked for
    thresholds: Sequence[float] = field(repr=False)  # then each class's

    @classmethod
    def of(cls, scene: Scene, detector: Detector, has_faint: bool = False) -> "Result":
        """Return the result of a scene that is done."""
        assert scene.detections is not None
        thresholds = thresholds_of(detector.cfg) if has_faint else [0.0] * len(detector.classes)
        is_sure = scene.detections.scores >= np.array(thresholds)[scene.detections.classes]
        found = scene.image, detector.classes, scene.detections[is_sure], scene.survey, scene.not_counted
        return cls(*found, detector.only, scene.place, detector.pixels, scene.detections[~is_sure], thresholds)

    @property
    def width(self) -> int:
        """The image's, in pixels."""
        return self.place.width

    @property
    def height(self) -> int:
        """The image's, in pixels."""
        return self.place.height

    @property
    def crs(self) -> Any:
        """The image's CRS as rasterio has it, or None."""
        return self.place.crs

    @property
    def transform(self) -> Any:
        """The affine map from pixels to the CRS. For control points and RPCs it is only the nearest one."""
        return self.place.transform

    @property
    def record(self) -> ImageDetections:
        """What the writers take."""
        return ImageDetections(str(self.path), self.place, self.classes, self.found)

    @property
    def corners(self) -> np.ndarray:
        """(N, 4, 2): the x, y of each detection's corners, in pixels."""
        return self.found.shapes.corners

    @property
    def points(self) -> np.ndarray:
        """(N, 2): the x, y of each detection's centre, in pixels."""
        return self.found.shapes.centers

    def to_geodataframe(self) -> Any:
        """Return a row for each detection, with `label`, `score`, `image_path` and a polygon or a point in the image's
        CRS.

        Oriented boxes also have `length`, `width` and `bearing`, and outlines `area_m2` and `perimeter_m`. With no
        georeference, all is in pixels, and those last two are empty.

        Example:
            >>> (result,) = rsd2.predict("scene.tif", model="output/mine/model_final.pth")
            >>> list(result.to_geodataframe().columns)
            ['label', 'score', 'image_path', 'geometry']
        """
        return layers.to_geodataframe([self.record])

    def _repr_png_(self) -> bytes | None:
        try:
            picture = draw_scene(self.path, self.pixels, self.found, self.classes, side=_NOTEBOOK_SIDE)
        except FileError:  # the image is gone, and a notebook shows the text
            return None
        picture.save(png := io.BytesIO(), "PNG")
        return png.getvalue()


class Results(list[Result]):
    """A `Result` for each image."""

    def to_geodataframe(self) -> Any:
        """Return the rows of all images: in the CRS that they share, or else in longitude and latitude."""
        if not self:
            raise Rsd2Error("there are no results, since no image could be searched")
        return layers.to_geodataframe([result.record for result in self])
