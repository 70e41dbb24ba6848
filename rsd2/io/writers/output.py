"""The one file of detections that a prediction writes."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from rsd2.errors import FileError
from rsd2.io.outputs import OutputFile
from rsd2.io.provenance import DETECTIONS, Groups
from rsd2.io.rasters.georeference import Georeference
from rsd2.io.survey.file import SurveyFile, note_prediction
from rsd2.io.survey.imagery import Imagery, exists
from rsd2.io.survey.notes import is_survey, relative_name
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

    def check_image(self, name: object, place: Georeference, *, are_all_photos: bool = False) -> None:
        """Refuse an image that this format cannot place. A GeoPackage of photos alone is in their pixels."""
        if (survey := self._survey) and survey.crs is None:
            if place.is_placed and place.crs:
                raise FileError(str(name), f"has a CRS, but the survey {self.path} has none")
        elif self._suffix == ".gpkg" and are_all_photos and not survey:
            pass
        elif self.is_map and not (place.is_placed and place.crs):
            lack = "no CRS in its georeference, nor a .prj with one" if place.is_placed else "no georeference"
            raise FileError(str(name), f"has {lack}, which {self.path.suffix} needs; .csv and .json give pixels")
        if self._suffix == ".geojson" and not place.is_on_earth:
            raise FileError(str(name), "has no longitude and latitude in its CRS, which .geojson needs; use .gpkg")

    def write(self, images: Sequence[ImageDetections], searched: Groups = (), model: Path | None = None) -> None:
        """Write the detections. A failure, or a kill, leaves the file as it was.

        Args:
            searched: the names of the images that were searched whole.
            model: the file that found them. A GeoPackage notes it, and the images, so that it can open as a survey.
        """
        output = self._output
        try:
            if self.is_map:
                self._write_map(images, searched, model)
            else:
                assert isinstance(output, OutputFile)
                with output.writing(searched) as scratch:
                    _IN_PIXELS[self._suffix](scratch, images)
        except OSError as error:
            raise FileError(self.path, f"cannot be written: {error.strerror or error}") from error

    def _write_map(self, images: Sequence[ImageDetections], searched: Groups, model: Path | None) -> None:
        output = self._output
        files = [image.name for image in images if exists(Path(image.name))] if isinstance(output, OutputLayers) else []
        names = {name: relative_name(Path(name), self.path) for name in files}
        if survey := self._survey:
            images = [image._replace(name=names.get(image.name, image.name)) for image in images]
            searched = [[names.get(name, name) for name in group] for group in searched]
            names = {name: name for name in names.values()}
        parts = [part._replace(georeference=part.georeference.as_drawn) for image in images for part in image.parts()]
        kind = images[0].detections.shapes.map_type
        layers.write_map(output, parts, self.layer, searched, geometry_type=kind, crs=survey.crs if survey else None)
        if isinstance(output, OutputLayers) and self.layer == DEFAULT_LAYER:
            note_prediction(self.path, names, model)

    @cached_property
    def _survey(self) -> Imagery | None:
        """The imagery of the survey that this file is, if it is one."""
        return SurveyFile(self.path).imagery if is_survey(self.path) else None

    @property
    def _output(self) -> OutputFile | OutputLayers:
        path = self.path.resolve() if self.path.is_symlink() else self.path  # the user named this link
        if self._suffix == ".gpkg":
            return OutputLayers(path, self.layer, DETECTIONS, self.overwrite)
        return OutputFile(path, DETECTIONS, self.overwrite)

    @property
    def _suffix(self) -> str:
        return self.path.suffix.lower()
