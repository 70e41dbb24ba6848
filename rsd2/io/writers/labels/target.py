"""Where labels are written, and in which format."""

import re
from dataclasses import dataclass
from pathlib import Path

from rsd2.errors import FileError, require_choice
from rsd2.io.files import remove_partial_files
from rsd2.io.writers import geopackage
from rsd2.io.writers.labels import folders, maps, tables
from rsd2.io.writers.labels.record import Labels

_BY_SUFFIX = {".csv": "csv", ".json": "coco", ".geojson": "geojson", ".gpkg": "geopackage"}
_FOLDERS = {"yolo": folders.write_yolo, "dota": folders.write_dota}
_IN_PIXELS = {"csv": tables.write_csv, "coco": tables.write_coco, **_FOLDERS}
_DEFAULT_LAYER = "labels"


@dataclass(frozen=True)
class Target:
    """A file or a folder to write."""

    path: Path
    format: str
    layer: str

    @classmethod
    def of(cls, path: Path, format: str | None = None, layer: str | None = None) -> "Target":
        """By default a file's suffix gives the format, or a word in a folder's name. Fails before any work is done."""
        by_suffix = _BY_SUFFIX.get(path.suffix.lower())
        by_name = [name for name in _FOLDERS if re.search(name, path.name, re.IGNORECASE)]
        format = format or by_suffix or (by_name[0] if len(by_name) == 1 and not path.suffix else None)
        if format is None:
            raise FileError(path, f"the output must end in one of {', '.join(_BY_SUFFIX)}, or have --to yolo or dota")
        require_choice("the format to write", format, [*_BY_SUFFIX.values(), *_FOLDERS])
        if by_suffix != (None if format in _FOLDERS else format) or (by_suffix and path.is_dir()):
            suffix = next((suffix for suffix, name in _BY_SUFFIX.items() if name == format), None)
            raise FileError(path, f"{format} is written as {f'a {suffix} file' if suffix else 'a folder'}")
        if layer is not None and format in _IN_PIXELS:
            raise FileError(path, "has no layers; --layer is for .gpkg and .geojson")
        layer = _DEFAULT_LAYER if layer is None else layer
        geopackage.check_layer_name(layer)
        if format in _FOLDERS:
            folders.check_folder(path)
        elif format == "geopackage":
            geopackage.check_geopackage(path, layer, maps.FIELDS)
        return cls(path, format, layer)

    def write(self, labels: Labels) -> list[str]:
        """Returns what could not be held. A failure leaves what was there."""
        if self.format in _FOLDERS and labels.root.resolve().is_relative_to(self.path.resolve()):
            raise FileError(self.path, "holds the input, which would be overwritten; choose another name")
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            remove_partial_files(self.path.parent, self.path)
            if self.format in _IN_PIXELS:
                return _IN_PIXELS[self.format](self.path, labels)
            return maps.write_map(self.path, labels, self.layer)
        except OSError as error:
            raise FileError(self.path, f"cannot be written: {error.strerror or error}") from error
