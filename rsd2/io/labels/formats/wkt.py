"""CSV with a column of WKT shapes, as QGIS, GeoPandas, PostGIS, DeepForest and SpaceNet write it.

With a column that names the image, the shapes are in its pixels, unless they lie on it as map coordinates. With none,
they are on the map: in the CRS of a .prj beside the file or of an `SRID=4326;` before each shape, or else in degrees or
each raster's own CRS, as for GeoJSON.
"""

import re
from pathlib import Path

import numpy as np
import shapely
from rasterio.crs import CRS

from rsd2.errors import FileError
from rsd2.io.archives import local_file
from rsd2.io.labels import csv_file, features
from rsd2.io.labels.csv_file import Header, Table
from rsd2.io.labels.formats.table import has_boxes
from rsd2.io.labels.layers import Layer, parse_crs
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import TextReader

# Best first, as `simplify` spells them.
_COLUMNS = (
    "polygonwktpix",
    "wkt",
    "geometry",
    "geom",
    "thegeom",
    "wktgeom",
    "geometrywkt",
    "geomwkt",
    "polygonwkt",
    "polygonwktgeo",
    "shape",
    "polygon",
)
_WKT = re.compile(r"(POLYGON|POINT|LINESTRING)\s*(Z|M|ZM)?\s*(\(|EMPTY)", re.IGNORECASE)
_SRID = re.compile(r"SRID=(\d+);", re.IGNORECASE)


def find(reading: Reading) -> list[Path]:
    """The files that could be in this format. One that also has columns for a box is a plain `csv`."""
    files = reading.folder.starting_with(lambda head: _WKT.search(head) and _find_header(head), *csv_file.SUFFIXES)
    return [path for path in files if reading.folder.options.format == "wkt" or not has_boxes(reading, path)]


def is_scored(reading: Reading, path: Path) -> bool:
    """Tell whether the file holds detections."""
    return is_scored_header(_find_header(reading.text.head(path)))


def is_scored_header(header: Header | None) -> bool:
    """Tell whether a table has a column of scores."""
    return header is not None and header.column("score", "confidence") is not None


def read(reading: Reading, files: list[Path]) -> None:
    """Lay the files' features over the images."""
    features.read(reading, files, layers)


def layers(path: Path, text: TextReader) -> list[Layer]:
    """The file's one layer."""
    table = Table(text, path, _find_header, "a column named `geometry` or `WKT`")
    column = table.header.column(*_COLUMNS)
    assert column is not None
    lines = [line for line, _ in table.rows]
    written = [cells[column].replace("\N{NO-BREAK SPACE}", " ") for _, cells in table.rows]
    codes = {match[1] for match in map(_SRID.match, written) if match}
    if len(codes) > 1:
        raise FileError(path, f"mixes the SRIDs {' and '.join(sorted(codes))}; save it in one CRS")
    if codes:
        written = [_SRID.sub("", cell) for cell in written]
    with np.errstate(invalid="ignore"):
        shapes = shapely.from_wkt(np.array([cell or None for cell in written], object), on_invalid="ignore")
    for index in np.flatnonzero(shapely.is_missing(shapes)):
        if written[index]:
            raise FileError(path, f"expected a shape as WKT, but found {written[index][:60]!r}", lines[index])
    crs = parse_crs(f"EPSG:{codes.pop()}", path) if codes - {"0"} else crs_beside(path, text)
    layer = Layer(shapes, table.fields(but=[column]), crs, lines=lines)
    return [layer if crs else layer.in_degrees_if_possible()]


def _find_header(text: str) -> Header | None:
    return csv_file.find_header(text, lambda header: header.column(*_COLUMNS) is not None)


def crs_beside(path: Path, text: TextReader) -> CRS | None:
    """That of a .prj with the table's name."""
    file = local_file(path).with_suffix(".prj")
    return parse_crs(text.text(file), path.with_suffix(".prj")) if file.is_file() else None
