"""The one file of detections that a prediction writes."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rsd2.errors import FileError
from rsd2.io.outputs import OutputFile
from rsd2.io.provenance import DETECTIONS, Groups
from rsd2.io.rasters.georeference import Georeference
from rsd2.io.writers import dota, layers, tables
from rsd2.io.writers.geopackage import DEFAULT_LAYER, OutputLayers, check_layer_name
from rsd2.io.writers.record import ImageDetections
from rsd2.structures.geometry import Geometry

_IN_PIXELS = {".csv": tables.write_csv, ".json": tables.write_coco, ".zip": dota.write_submission}
_ON_THE_MAP = (".geojson", ".gpkg", ".parquet")


@dataclass(frozen=True)
class Output:
    """A file, whose suffix picks its format, and the name of rsd2's layer in it."""

    path: Path
    layer: str = DEFAULT_LAYER
    overwrite: bool = False

    def __post_init__(self) -> None:
        if self._suffix not in (*_IN_PIXELS, *_ON_THE_MAP) or self.path.is_dir():
            suffixes = ", ".join([*_IN_PIXELS, *_ON_THE_MAP])
            raise FileError(self.path, f"the output must be a file that ends in one of {suffixes}")
        check_layer_name(self.layer)
        if self.layer != DEFAULT_LAYER and self._suffix not in (".gpkg", ".geojson"):
            raise FileError(self.path, "has no layers; --layer is for .gpkg and .geojson")

    @property
    def is_map(self) -> bool:
        """Whether it holds map coordinates, and not each image's pixels."""
        return self._suffix in _ON_THE_MAP

    def claimed(self) -> AbstractContextManager[None]:
        """Around the work: fail before it and not after it, and keep other runs out."""
        return self._output.claimed()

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

    def write(self, images: Sequence[ImageDetections], searched: Groups = ()) -> None:
        """A failure, or a kill, leaves the file as it was. `searched` names the images that were searched whole."""
        output = self._output
        try:
            if self.is_map:
                kind = images[0].detections.shapes.map_type
                parts = [part for image in images for part in image.parts()]
                layers.write_map(output, parts, self.layer, searched, geometry_type=kind)
            else:
                assert isinstance(output, OutputFile)
                with output.writing(searched) as scratch:
                    _IN_PIXELS[self._suffix](scratch, images)
        except OSError as error:
            raise FileError(self.path, f"cannot be written: {error.strerror or error}") from error

    @property
    def _output(self) -> OutputFile | OutputLayers:
        path = self.path.resolve() if self.path.is_symlink() else self.path  # the user named this link
        if self._suffix == ".gpkg":
            return OutputLayers(path, self.layer, DETECTIONS, self.overwrite)
        return OutputFile(path, DETECTIONS, self.overwrite)

    @property
    def _suffix(self) -> str:
        return self.path.suffix.lower()
