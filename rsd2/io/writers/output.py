"""The one file of detections that a prediction writes."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rsd2.errors import FileError
from rsd2.io.files import remove_partial_files
from rsd2.io.rasters.georeference import Georeference
from rsd2.io.writers import dota, geopackage, layers, tables
from rsd2.io.writers.geopackage import DEFAULT_LAYER, DETECTIONS_TITLE, MEASURED_TITLE
from rsd2.io.writers.record import ImageDetections
from rsd2.structures.geometry import Geometry
from rsd2.structures.oriented import OrientedBoxes
from rsd2.structures.points import Points

_IN_PIXELS = {".csv": tables.write_csv, ".json": tables.write_coco, ".zip": dota.write_submission}
_ON_THE_MAP = (".geojson", ".gpkg")


@dataclass(frozen=True)
class Output:
    """A file, whose suffix picks its format, and the name of rsd2's layer in it."""

    path: Path
    layer: str = DEFAULT_LAYER

    @property
    def is_map(self) -> bool:
        """Whether it holds map coordinates, and not each image's pixels."""
        return self._suffix in _ON_THE_MAP

    def check(self) -> None:
        """Fail before the work, not after it."""
        if self._suffix not in (*_IN_PIXELS, *_ON_THE_MAP) or self.path.is_dir():
            suffixes = ", ".join([*_IN_PIXELS, *_ON_THE_MAP])
            raise FileError(self.path, f"the output must be a file that ends in one of {suffixes}")
        geopackage.check_layer_name(self.layer)
        if self.layer != DEFAULT_LAYER and not self.is_map:
            raise FileError(self.path, "has no layers; --layer is for .gpkg and .geojson")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if self._suffix == ".gpkg":
            geopackage.check_geopackage(self.path, self.layer)

    def check_detections(self, images: Sequence[Any], geometry: type[Geometry]) -> None:
        """Refuse images or shapes that this format could not tell apart or hold."""
        if self._suffix == ".zip":
            dota.check_submission(self.path, images, geometry)

    def check_image(self, name: object, place: Georeference) -> None:
        """Refuse an image that this format cannot place."""
        if self.is_map and not (place.is_placed and place.crs):
            lack = "no CRS in its georeference, nor a .prj with one" if place.is_placed else "no georeference"
            raise FileError(str(name), f"has {lack}, which {self.path.suffix} needs; .csv and .json give pixels")
        if self._suffix == ".geojson" and not place.is_on_earth:
            raise FileError(str(name), "has no longitude and latitude in its CRS, which .geojson needs; use .gpkg")

    def write(self, images: Sequence[ImageDetections]) -> None:
        """A failure, or a kill, leaves the file as it was."""
        path = self.path.resolve() if self.path.is_symlink() else self.path  # the user named this link
        try:
            remove_partial_files(path.parent, path)
            if self.is_map:
                self._write_map(path, [part for image in images for part in image.parts()])
            else:
                _IN_PIXELS[self._suffix](path, images)
        except OSError as error:
            raise FileError(self.path, f"cannot be written: {error.strerror or error}") from error

    def _write_map(self, path: Path, parts: Sequence[ImageDetections]) -> None:
        shapes = parts[0].detections.shapes
        title = MEASURED_TITLE if isinstance(shapes, OrientedBoxes) else DETECTIONS_TITLE
        if self._suffix == ".geojson":
            layers.write_geojson(path, parts, self.layer, title)
        else:
            layers.write_geopackage(
                path, parts, self.layer, title, "Point" if isinstance(shapes, Points) else "Polygon"
            )

    @property
    def _suffix(self) -> str:
        return self.path.suffix.lower()
