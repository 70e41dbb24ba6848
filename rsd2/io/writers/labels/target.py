"""Where labels are written, and in which format."""

import re
from dataclasses import dataclass
from pathlib import Path

from rsd2.errors import FileError, require_choice
from rsd2.io.outputs import OutputFile, OutputFolder
from rsd2.io.writers import geopackage
from rsd2.io.writers.geopackage import OutputLayers
from rsd2.io.writers.labels import folders, maps, tables
from rsd2.io.writers.labels.record import Labels

_BY_SUFFIX = {".csv": "csv", ".json": "coco", ".geojson": "geojson", ".gpkg": "geopackage", ".parquet": "geoparquet"}
_FOLDERS = {"yolo": folders.write_yolo, "dota": folders.write_dota}
_TABLES = {"csv": tables.write_csv, "coco": tables.write_coco}
_DEFAULT_LAYER = "labels"


@dataclass(frozen=True)
class Target:
    """A file or a folder to write."""

    path: Path
    format: str
    layer: str
    overwrite: bool = False

    @classmethod
    def of(cls, path: Path, format: str | None = None, layer: str | None = None, overwrite: bool = False) -> "Target":
        """By default a file's suffix gives the format, or a word in a folder's name."""
        by_suffix = _BY_SUFFIX.get(path.suffix.lower())
        by_name = [name for name in _FOLDERS if re.search(name, path.name, re.IGNORECASE)]
        format = format or by_suffix or (by_name[0] if len(by_name) == 1 and not path.suffix else None)
        if format is None:
            raise FileError(path, f"the output must end in one of {', '.join(_BY_SUFFIX)}, or have --to yolo or dota")
        require_choice("the format to write", format, [*_BY_SUFFIX.values(), *_FOLDERS])
        if by_suffix != (None if format in _FOLDERS else format) or (by_suffix and path.is_dir()):
            suffix = next((suffix for suffix, name in _BY_SUFFIX.items() if name == format), None)
            raise FileError(path, f"{format} is written as {f'a {suffix} file' if suffix else 'a folder'}")
        if layer is not None and format not in ("geojson", "geopackage"):
            raise FileError(path, "has no layers; --layer is for .gpkg and .geojson")
        layer = _DEFAULT_LAYER if layer is None else layer
        geopackage.check_layer_name(layer)
        return cls(path, format, layer, overwrite)

    def output(self, kind: str) -> OutputFile | OutputFolder | OutputLayers:
        """What is written, as an output of this kind."""
        if self.format == "geopackage":
            return OutputLayers(self.path, self.layer, kind, self.overwrite)
        return (OutputFolder if self.format in _FOLDERS else OutputFile)(self.path, kind, self.overwrite)

    def write(self, labels: Labels) -> list[str]:
        """Returns what could not be held. A failure leaves what was there."""
        output = self.output(labels.kind)
        try:
            if isinstance(output, OutputFolder):
                return self._write_folder(output, labels)
            if isinstance(output, OutputFile) and self.format in _TABLES:
                with output.writing(labels.names) as scratch:
                    return _TABLES[self.format](scratch, labels)
            return maps.write_map(output, labels, self.layer)
        except OSError as error:
            raise FileError(self.path, f"cannot be written: {error.strerror or error}") from error

    def _write_folder(self, output: OutputFolder, labels: Labels) -> list[str]:
        if any(image.path.resolve().is_relative_to(self.path.resolve()) for image in labels.images):
            raise FileError(self.path, "holds the input, which would be overwritten; choose another name")
        if not any(image.labels for image in labels.images) and any(image.points for image in labels.images):
            raise FileError(
                self.path, "cannot hold points, and the labels are nothing else; use .csv, .geojson or .gpkg"
            )
        with output.writing() as folder:
            return _FOLDERS[self.format](folder, labels)
