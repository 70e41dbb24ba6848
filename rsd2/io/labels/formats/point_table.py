"""CSV with a row for each point, as a GIS, a GPS receiver or a counting tool writes it.

The coordinates are placed as `wkt` places its shapes. A table of `x` and `y` in the pixels of an image that it names is
a plain `csv`. Many a table of metadata has coordinates too, so `choice` takes these only as a last resort.
"""

import csv
from pathlib import Path

import numpy as np
import shapely

from rsd2.errors import FileError
from rsd2.io.labels import csv_file, features
from rsd2.io.labels.csv_file import IMAGE_FIELDS, Header, Table
from rsd2.io.labels.formats.table import has_boxes
from rsd2.io.labels.formats.wkt import crs_beside, is_scored_header
from rsd2.io.labels.layers import Layer
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import TextReader
from rsd2.io.labels.values import to_number
from rsd2.io.rasters.georeference import LONGITUDE_LATITUDE

# Best first, as `simplify` spells them. Degrees need no CRS, so they come before other numbers.
_DEGREES = (
    ("longitude", "latitude"),
    ("lon", "lat"),
    ("long", "lat"),
    ("lng", "lat"),
    ("decimallongitude", "decimallatitude"),
)
_PAIRS = (*_DEGREES, ("x", "y"), ("easting", "northing"), ("pointx", "pointy"), ("xcoord", "ycoord"), ("col", "row"))
_SIZES = ("w", "h"), ("width", "height")


def find(reading: Reading) -> list[Path]:
    """The files that could be in this format."""
    files = reading.folder.starting_with(_find_header, *csv_file.SUFFIXES)
    if reading.folder.options.format == "points":
        return files
    return [path for path in files if not has_boxes(reading, path) and not _is_plain_csv(reading, path)]


def is_scored(reading: Reading, path: Path) -> bool:
    """Tell whether the file holds detections."""
    return is_scored_header(_find_header(reading.text.head(path)))


def read(reading: Reading, files: list[Path]) -> None:
    """Lay the files' points over the images."""
    features.read(reading, files, layers)


def layers(path: Path, text: TextReader) -> list[Layer]:
    """The file's one layer."""
    table = Table(text, path, _find_header, "columns such as x and y, or longitude and latitude")
    pair = _pair(table.header)
    assert pair is not None
    columns = [table.require_column(name) for name in pair]
    lines = [line for line, _ in table.rows]
    places = np.array([values or [np.nan] * 2 for values in table.numbers(columns)]).reshape(-1, 2)
    shapes = shapely.points(places)
    shapes[np.isnan(places).all(axis=1)] = None
    if pair in _DEGREES and len(wrong := np.flatnonzero((abs(places) > (360, 90)).any(axis=1))):
        raise FileError(path, f"{places[wrong[0]].tolist()} is no longitude and latitude", lines[wrong[0]])
    crs = LONGITUDE_LATITUDE if pair in _DEGREES else crs_beside(path, text)
    layer = Layer(shapes, table.fields(but=columns), crs, lines=lines)
    return [layer if crs else layer.in_degrees_if_possible()]


def _pair(header: Header) -> tuple[str, str] | None:
    """The titles of its coordinates. With a width and a height, x and y are a box's."""
    names = set(header.names)
    pairs = _DEGREES if any(names.issuperset(sizes) for sizes in _SIZES) and not names & {*IMAGE_FIELDS} else _PAIRS
    return next((pair for pair in pairs if names.issuperset(pair)), None)


def _find_header(text: str) -> Header | None:
    return csv_file.find_header(text, _pair)


def _is_plain_csv(reading: Reading, path: Path) -> bool:
    """Tell whether its first rows have an image, and an x and a y that look like pixels or shares of that."""
    text = reading.text.head(path)
    header = _find_header(text)
    assert header is not None
    image, x, y = header.column(*IMAGE_FIELDS), header.column("x"), header.column("y")
    if image is None or x is None or y is None:
        return False
    votes = []
    for cells in csv.reader(text.replace("\0", "").split("\n")[header.line :][:20], delimiter=header.delimiter):
        values = [to_number(cells[column].strip()) for column in (x, y)] if len(cells) > max(image, x, y) else [None]
        if None not in values and (file := reading.folder.find_path(cells[image].strip(), path)):
            votes.append(_look_like_pixels(reading, file, np.array(values)))
    return 2 * sum(votes) >= len(votes)


def _look_like_pixels(reading: Reading, image: Path, point: np.ndarray) -> bool:
    header = Reading(reading.folder).header(image)  # an unreadable image is reported by whoever reads the table
    if header is None:
        return True
    could_be_degrees = (abs(point) <= (360, 90)).all() and point.max() > 2 and (point.round(3) != point).any()
    return bool((point >= 0).all() and (point <= header.upright_size).all() and not could_be_degrees)
