"""The CSVs of Airbus's sample data sets: an `image_id`, perhaps a `class`, and one of three columns in pixels.

    geometry         aircraft     [(x, y), (x, y), ...], a closed ring
    bounds           oil tanks    (x1, y1, x2, y2)
    EncodedPixels    ships        `start length start length ...`, down the columns and from 1

An empty one lists an image with no objects.
"""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from rsd2.errors import FileError
from rsd2.io.labels import csv_file, layouts
from rsd2.io.labels.class_names import CLASS_FIELDS
from rsd2.io.labels.csv_file import IMAGE_FIELDS
from rsd2.io.labels.formats.table import Row, Shape, add_rows, listed_numbers
from rsd2.io.labels.given_splits import mark_splits
from rsd2.io.labels.masks import encode_runs
from rsd2.io.labels.reading import Reading
from rsd2.structures.labels import Label, LabelledImage

_SHAPES = ("geometry", "bounds", "encodedpixels")
_BY_COUNT: dict[int, Shape] = {2: "point", 4: layouts.CORNERS}
_MARK = re.compile(r"[(\[]\s*-?\d|encoded.?pixels", re.IGNORECASE)
_WKT = re.compile(r"(POLYGON|POINT|LINESTRING)\s*Z?\s*\(", re.IGNORECASE)


def find(reading: Reading) -> list[Path]:
    """The files that could be in this format. A `geometry` in WKT is a GIS format."""
    return reading.folder.starting_with(
        lambda head: _header(head) and _MARK.search(head) and not _WKT.search(head), *csv_file.SUFFIXES
    )


def _header(text: str) -> csv_file.Header | None:
    return csv_file.find_header(
        text, lambda header: None not in (header.column(*IMAGE_FIELDS), header.column(*_SHAPES))
    )


def read(reading: Reading, files: list[Path]) -> None:
    """Add the files' labels to their images."""
    for path in files:
        table = csv_file.Table(reading.text, path, _header, "a header such as image_id,geometry,class")
        image = table.header.column(*IMAGE_FIELDS) or 0
        shape = table.header.column(*_SHAPES) or 0
        field = reading.folder.options.label_field
        label = table.require_column(field) if field else table.header.column(*CLASS_FIELDS)
        rows = []
        for line, cells in table.rows:
            values = listed_numbers(cells[shape], path, line)
            layout = _BY_COUNT.get(len(values), "polygon")
            rows.append(Row(line, cells[image], layout, values, {} if label is None else {"label": cells[label]}))
        if table.header.names[shape] == "encodedpixels":
            _add_masks(reading, rows, path)
        else:
            add_rows(reading, rows, path)


def _add_masks(reading: Reading, rows: list[Row], path: Path) -> None:
    by_image = defaultdict(list)
    for row in rows:
        by_image[row.image].append(row)
    for reference, listed in by_image.items():
        masks = [row for row in listed if row.values]
        if image := reading.find_image(reference, path, len(masks), listed[0].line):
            mark_splits(reading, image, path)
            reading.add(image, [_mask(row, image, path) for row in masks], path)


def _mask(row: Row, image: LabelledImage, path: Path) -> Label:
    edges = np.array(row.values) - 1
    edges[1::2] += edges[::2] + 1
    if not (edges[0] >= 0 and (np.diff(edges) >= 0).all() and edges[-1] <= image.width * image.height):
        raise FileError(path, f"its runs are out of order, or do not fit {image.width} x {image.height} px", row.line)
    columns, tops = np.divmod(edges[::2], image.height)
    last_columns, bottoms = np.divmod(edges[1::2] - 1, image.height)
    wraps = (columns != last_columns).any()  # a run that goes on in the next column touches both edges
    top, bottom = (0, image.height) if wraps else (tops.min(), bottoms.max() + 1)
    box = float(columns[0]), float(top), float(last_columns[-1] + 1), float(bottom)
    return Label(row.cells.get("label") or "object", box, where=row.line, mask=encode_runs(edges.astype(int), image))
