"""Shapefile: a .shp with its .shx, the attributes in its .dbf and the CRS in its .prj. They may be zipped."""

from pathlib import Path

from rsd2.errors import FileError
from rsd2.io.archives import local_file
from rsd2.io.labels import features
from rsd2.io.labels.layers import Layer, read_with_gdal
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import TextReader
from rsd2.structures.labels import Problem

_START = rb"\0\0\x27\x0a"


def find(reading: Reading) -> list[Path]:
    """The files that could be in this format."""
    return reading.folder.with_suffix(".shp")


def read(reading: Reading, files: list[Path]) -> None:
    """Lay the files' features over the images."""
    features.read(reading, files, layers)


def layers(path: Path, text: TextReader) -> list[Layer]:
    """The file's one layer."""
    try:
        found = read_with_gdal(path, _START)
    except FileError as error:
        if _has_sidecar(path, ".shx"):
            raise
        raise FileError(path, "has no .shx beside it; a Shapefile is several files, which belong together") from error
    if not _has_sidecar(path, ".dbf"):
        text.report(Problem("no class", "it has no .dbf beside it, which would hold the classes", path))
    return [layer._replace(name="") for layer in found]


def _has_sidecar(path: Path, suffix: str) -> bool:
    return any(local_file(path).with_suffix(spelling).exists() for spelling in (suffix, suffix.upper()))
