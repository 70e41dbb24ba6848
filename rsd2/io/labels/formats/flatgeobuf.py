"""FlatGeobuf: one layer with its CRS, in a .fgb. With a spatial index, the features come in its order."""

from pathlib import Path

from rsd2.io.labels import features
from rsd2.io.labels.layers import Layer, read_with_gdal
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import TextReader

_START = rb"fgb\x03fgb....\0"  # the patch level, then the size of the header, which is under 16 MB


def find(reading: Reading) -> list[Path]:
    """The files that could be in this format."""
    return reading.folder.with_suffix(".fgb")


def read(reading: Reading, files: list[Path]) -> None:
    """Lay the files' features over the images."""
    features.read(reading, files, layers)


def layers(path: Path, text: TextReader) -> list[Layer]:
    """The file's one layer."""
    return [layer._replace(name="") for layer in read_with_gdal(path, _START)]
