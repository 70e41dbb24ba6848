"""GeoParquet: a Parquet table whose `geo` metadata names the column of shapes, which are WKB or GeoArrow.

The CRS is PROJJSON. If its key is missing, the shapes are in longitude and latitude, and if it is null, it is unknown.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from rasterio.crs import CRS

from rsd2.errors import FileError
from rsd2.io import limits
from rsd2.io.archives import local_file
from rsd2.io.labels import features
from rsd2.io.labels.layers import Layer, parse_crs
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import TextReader, check_size, expecting
from rsd2.io.provenance import read_record


def find(reading: Reading) -> list[Path]:
    """The Parquet files that hold shapes."""
    return reading.folder.with_suffix(".geoparquet") + [
        path for path in reading.folder.with_suffix(".parquet") if _has_shapes(path)
    ]


def read(reading: Reading, files: list[Path]) -> None:
    """Lay the files' features over the images."""
    features.read(reading, files, layers)


def layers(path: Path, text: TextReader) -> list[Layer]:
    """The file's one layer."""
    check_size(local_file(path))
    with _open(path) as file, expecting("GeoParquet's `geo` metadata", path):
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        if sum(group.total_byte_size for group in groups) > limits.LABEL_FILE_BYTES:
            raise FileError(path, f"unpacks to over the limit of {limits.LABEL_FILE_BYTES:,} bytes for a label file")
        geo = json.loads((file.metadata.metadata or {})[b"geo"])
        primary = geo["primary_column"]
        column = geo["columns"][primary]
        table = file.read()
        plain = [field.name for field in table.schema if not field.type.num_fields and field.name not in geo["columns"]]
        fields = {name: table[name].to_pylist() for name in plain if not name.startswith("__index_level")}
        return [
            Layer(
                _shapes(table[primary].to_pylist(), column["encoding"]),
                fields,
                _crs(column, path),
                record=read_record(path),
            )
        ]


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    import pyarrow.parquet  # slow to import

    with local_file(path).open("rb") as content:  # pyarrow would take a name for a URL
        try:
            yield pyarrow.parquet.ParquetFile(content)
        except (pyarrow.ArrowException, OSError) as error:
            raise FileError(path, f"cannot be read as Parquet: {error}") from error


def _has_shapes(path: Path) -> bool:
    try:
        with _open(path) as file:
            return b"geo" in (file.metadata.metadata or {})
    except FileError:
        return False


def _crs(column: dict[str, Any], path: Path) -> CRS | None:
    crs = column.get("crs", "OGC:CRS84")
    if not isinstance(crs, dict):
        return parse_crs(crs, path) if crs else None
    if code := crs.get("id"):
        return parse_crs(f"{code['authority']}:{code['code']}", path)
    return CRS.from_user_input(json.dumps(crs))


def _shapes(values: list[Any], encoding: str) -> np.ndarray:
    if encoding.upper() == "WKB":
        return shapely.force_2d(shapely.from_wkb(np.array(values, object), on_invalid="ignore"))

    def positions(value: Any) -> Any:
        return (value["x"], value["y"]) if isinstance(value, dict) else [positions(part) for part in value]

    shapes = [value and shapely.geometry.shape({"type": encoding, "coordinates": positions(value)}) for value in values]
    return np.array([shape or None for shape in shapes], object)
