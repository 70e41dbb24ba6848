"""GeoPackage: every layer of features, each in its own CRS.

The layers that rsd2 wrote are left out, unless the file has no others and the user named it.
"""

from pathlib import Path

from rsd2.io.archives import local_file
from rsd2.io.labels.layers import Layer, read_with_gdal
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import TextReader
from rsd2.io.writers.geopackage import holds_only_own_layers, own_layers

_START = rb"SQLite format 3\0"


def find(reading: Reading) -> list[Path]:
    """Those that hold more than rsd2's own layers, and the one that the user named."""
    named = getattr(reading, "named_file", None)
    files = reading.with_suffix(".gpkg")
    return [path for path in files if path == named or not holds_only_own_layers(local_file(path))]


def layers(path: Path, text: TextReader) -> list[Layer]:
    """The user's layers or, if there are none, rsd2's."""
    own = own_layers(local_file(path))
    return read_with_gdal(path, _START, lambda names: [name for name in names if name not in own] or names)


def named_layer(path: Path, name: str) -> list[Layer]:
    """One layer, whoever wrote it, or none if there is no such layer."""
    return read_with_gdal(path, _START, lambda names: [other for other in names if other.lower() == name.lower()])
