"""CSV with a row for each box. The header names the columns, in any order."""

import csv
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from io import StringIO
from pathlib import Path
from typing import NamedTuple

from rsd2.errors import FileError
from rsd2.io.labels.given_splits import splits_in_name
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import TextReader, to_numbers
from rsd2.structures.labels import Box, Label

CLASS_FIELDS = (
    "label",
    "class",
    "classname",
    "labelname",
    "category",
    "categoryname",
    "name",
    "type",
    "classid",
    "categoryid",
)
# In order of preference. Headers compare in lower case, with letters and digits alone.
_COLUMNS = {
    "image": ("imagepath", "filename", "filepath", "imagename", "imagefile", "image", "file", "path", "img", "imageid"),
    "label": CLASS_FIELDS,
    "x1": ("xmin", "x1", "minx", "left", "bboxx"),
    "y1": ("ymin", "y1", "miny", "top", "bboxy"),
    "x2": ("xmax", "x2", "maxx", "right"),
    "y2": ("ymax", "y2", "maxy", "bottom"),
    "cx": ("cx", "xcenter", "centerx", "xcentre"),
    "cy": ("cy", "ycenter", "centery", "ycentre"),
    "x": ("x",),
    "y": ("y",),
    "w": ("bboxwidth", "boxwidth", "w", "width"),
    "h": ("bboxheight", "boxheight", "h", "height"),
    "score": ("score", "confidence", "conf"),
    "split": ("split", "subset"),
    "difficult": ("difficult",),
}
_LAYOUTS = (("x1", "y1", "x2", "y2"), ("x1", "y1", "w", "h"), ("cx", "cy", "w", "h"), ("x", "y", "w", "h"))
_HEADER_WITHIN = 30  # lines
_AMBIGUOUS = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"-?[1-9]\d{0,2}([.,' \xa0\u202f\u2019])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")


class Row(NamedTuple):
    line: int
    image: str
    box: Box | None  # None: the row lists an image with no objects
    cells: dict[str, str]  # by the keys of _COLUMNS


class _Header(NamedTuple):
    line: int
    delimiter: str
    width: int
    columns: dict[str, int]
    layout: tuple[str, ...]


def simplify(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def find(reading: Reading) -> list[Path]:
    return [path for path in reading.with_suffix(".csv", ".tsv") if _find_header(reading.text.head(path))]


def is_scored(reading: Reading, path: Path) -> bool:
    header = _find_header(reading.text.head(path))
    return header is not None and "score" in header.columns


def explain_rejection(reading: Reading) -> str:
    tables = reading.with_suffix(".csv", ".tsv")
    return f". {tables[0].name} needs a header such as image_path,xmin,ymin,xmax,ymax,label" if tables else ""


def read(reading: Reading, files: list[Path]) -> None:
    for path in files:
        by_image = defaultdict(list)
        for row in read_rows(reading.text, path, reading.options.label_field):
            by_image[row.image].append(row)
        boxes = [row.box for rows in by_image.values() for row in rows if row.box]
        if boxes and all(max(box) <= 1.001 for box in boxes):
            raise FileError(path, "every coordinate is at most 1, but boxes must be in pixels")
        for reference, rows in by_image.items():
            labels = [_label(row, row.box, path) for row in rows if row.box]
            if image := reading.find_image(reference, path, len(labels), rows[0].line):
                image.splits |= splits_in_name(path.relative_to(reading.root))
                image.splits.update(
                    *(splits_in_name(Path(name)) for name in {row.cells.get("split", "") for row in rows})
                )
                reading.add(image, labels, path)


def read_rows(reader: TextReader, path: Path, label_field: str | None = None) -> Iterator[Row]:
    text = reader.text(path)
    header = _find_header(text[:65536], label_field)
    if header is None:
        raise FileError(path, "needs a header such as image_path,xmin,ymin,xmax,ymax,label")
    if label_field and "label" not in header.columns:
        raise FileError(path, f"has no column {label_field!r}", header.line)
    body = text.split("\n", header.line)[header.line :]
    table = csv.reader(StringIO("".join(body)), delimiter=header.delimiter, skipinitialspace=True)
    try:
        rows = [(header.line + table.line_num, cells) for cells in table if "".join(cells).strip()]
    except csv.Error as error:
        raise FileError(path, f"broken CSV: {error}", header.line + table.line_num) from error
    places = [header.columns[key] for key in header.layout]
    numbers = _Numbers(path, [cells[place] for _, cells in rows for place in places if place < len(cells)])
    for line, values in rows:
        if "".join(values[header.width :]).strip():
            raise FileError(path, f"has {len(values)} values under {header.width} columns; is a comma unquoted?", line)
        cells = {
            key: _unescape(values[index].strip()) if index < len(values) else ""
            for key, index in header.columns.items()
        }
        if not cells["image"]:
            raise FileError(path, "the image's name is empty", line)
        fields = [cells[key] for key in header.layout]
        yield Row(
            line, cells["image"], _box(numbers.parse(fields, line), header.layout) if any(fields) else None, cells
        )


class _Numbers:
    """Reads 1,234 and 1.234 by how the rest of the table writes its numbers."""

    def __init__(self, path: Path, cells: list[str]) -> None:
        self.path = path
        marks = Counter(_decimal_mark(cell.strip()) for cell in cells if cell.strip())
        # A table with no whole number at all is written to three decimals.
        self.decimals = {mark for mark in ".," if marks[mark] or not marks[""]}

    def parse(self, fields: list[str], line: int) -> list[float]:
        return to_numbers([self._ungroup(field, line) for field in fields], self.path, line)

    def _ungroup(self, field: str, line: int) -> str:
        if not (match := _GROUPED.fullmatch(field)):
            return field
        if _AMBIGUOUS.fullmatch(field) and match[1] in self.decimals:
            return field
        if _AMBIGUOUS.fullmatch(field) and not self.decimals:
            cause = f"{field} could have thousands or decimals; save the numbers with no thousands separator"
            raise FileError(self.path, cause, line)
        return field.replace(match[1], "")


def _decimal_mark(cell: str) -> str | None:
    """A point or a comma; empty for a whole number; None where it cannot be told."""
    if _AMBIGUOUS.fullmatch(cell):
        return None
    return "" if "." not in cell and "," not in cell else max(".,", key=cell.rfind)


def _find_header(text: str, label_field: str | None = None) -> _Header | None:
    aliases = _COLUMNS | ({"label": (simplify(label_field),)} if label_field else {})
    for number, line in enumerate(text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN], 1):
        for delimiter in ",;\t|":
            names = [simplify(name) for name in next(csv.reader([line.replace("\0", "")], delimiter=delimiter), [])]
            present = {
                key: [names.index(alias) for alias in options if alias in names] for key, options in aliases.items()
            }
            columns = {key: indices[0] for key, indices in present.items() if indices}
            layout = next((layout for layout in _LAYOUTS if columns.keys() >= set(layout)), None)
            if layout and "image" in columns:
                return _Header(number, delimiter, len(names), columns, layout)
    return None


def _box(values: list[float], layout: tuple[str, ...]) -> Box:
    x, y, third, fourth = values
    if layout[0] == "cx":
        x, y = x - third / 2, y - fourth / 2
    return (x, y, third, fourth) if layout[2] == "x2" else (x, y, x + third, y + fourth)


def _label(row: Row, box: Box, path: Path) -> Label:
    if not (name := row.cells.get("label", "object")):
        raise FileError(path, "the class is empty", row.line)
    return Label(name, box, difficult=row.cells.get("difficult", "").lower() in ("1", "true"), where=row.line)


def escape(text: str) -> str:
    """Keep a spreadsheet from running `text` as a formula. Reading undoes it."""
    return f"'{text}" if text.lstrip("'").startswith(("=", "+", "-", "@", "\t", "\r")) else text


def _unescape(text: str) -> str:
    return text[1:] if text.startswith("'") and escape(text[1:]) == text else text
