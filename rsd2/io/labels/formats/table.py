"""CSV with a row for each object. The header names the columns, in any order.

A shape is numbered corners, a box in one of several layouts, a centre with a radius, or a point. The first of these
that the table has is read, and a row with no values lists an image with no objects. An angle turns a box about its
centre, clockwise. Coordinates are pixels, or shares of the image if none is much above 1.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import count, takewhile
from pathlib import Path
from typing import Literal, NamedTuple

import shapely

from rsd2.errors import FileError
from rsd2.io.labels import csv_file, layouts
from rsd2.io.labels.class_names import CLASS_FIELDS
from rsd2.io.labels.csv_file import IMAGE_FIELDS, Header, Table, escape, unescape
from rsd2.io.labels.given_splits import mark_splits
from rsd2.io.labels.layouts import CENTERED, CORNERS, SIZED, Layout
from rsd2.io.labels.reading import BLANK_CLASS, Reading
from rsd2.io.labels.text import TextReader
from rsd2.io.labels.values import is_true, simplify, to_number, to_numbers
from rsd2.io.provenance import read_record
from rsd2.structures.labels import (
    Box,
    Label,
    LabelledImage,
    Problem,
    box_label,
    centered,
    ellipse_label,
    point_label,
    polygon_label,
    spelled_as,
)

__all__ = ["CLASS_FIELDS", "Row", "add_rows", "escape", "find", "is_scored", "read", "read_rows", "simplify"]

Shape = Layout | Literal["polygon", "circle", "point"]
EXAMPLE = "a header such as image_path,xmin,ymin,xmax,ymax,label"
# Each column's names, best first, as `simplify` spells them.
_COLUMNS = {
    "image": (*IMAGE_FIELDS, "imgname", "imgpath", "imgid", "images", "imagefilename"),
    "label": (*CLASS_FIELDS, "labels", "classes", "cls", "classlabel", "labelid", "species"),
    "score": ("score", "confidence", "conf", "scores", "probability", "prob"),
    "split": ("split", "subset"),
    "difficult": ("difficult",),
    "crowd": ("iscrowd", "crowd"),
    "ignored": ("ignore", "ignored"),
    "left": ("xmin", "x1", "minx", "left", "bboxx", "xtl"),
    "top": ("ymin", "y1", "miny", "top", "bboxy", "ytl"),
    "right": ("xmax", "x2", "maxx", "right", "xbr"),
    "bottom": ("ymax", "y2", "maxy", "bottom", "ybr"),
    "cx": ("cx", "xcenter", "centerx", "xcentre", "centrex", "xc"),
    "cy": ("cy", "ycenter", "centery", "ycentre", "centrey", "yc"),
    "w": ("bboxwidth", "boxwidth", "w", "width"),
    "h": ("bboxheight", "boxheight", "h", "height"),
    "image width": ("imagewidth", "imgwidth", "width"),
    "image height": ("imageheight", "imgheight", "height"),
    "radius": ("radius",),
    "bbox": ("bbox", "box"),
    "wkt": ("wkt",),
}
_COORDINATE = re.compile(r"[xy]\d{0,3}")  # such columns go by their own names
_ANGLE = re.compile(r"(b?box|obb)?(angle|rotation|rot|theta)+(in)?(deg|degrees|rad|radians)?")
_DIRECTION = re.compile(r"angle|rotat|theta|heading|orientation|azimuth|direction|yaw")
_CELLS = ("image", "label", "score", "split", "difficult", "crowd", "ignored", "image width", "image height", "wkt")
_MASK_BEYOND = 3  # pixels by which a mask may reach beyond its box
_SIDES = ("left", "top", "right", "bottom")
# The columns of each shape, best first. Three or more numbered corners come before them all.
_SHAPES: dict[tuple[str, ...], Shape] = {
    _SIDES: CORNERS,
    ("x0", "y0", "x1", "y1"): CORNERS,
    ("left", "top", "w", "h"): SIZED,
    ("cx", "cy", "w", "h"): CENTERED,
    ("x", "y", "w", "h"): SIZED,
    ("bbox",): SIZED,
    ("cx", "cy", "radius"): "circle",
    ("x", "y", "radius"): "circle",
    ("x", "y"): "point",
    ("cx", "cy"): "point",
}
# Where the header leaves the layout open, the others that it could be.
_DOUBTS: dict[tuple[str, ...], Layout] = {("x", "y", "w", "h"): CENTERED, ("bbox",): CORNERS}


class Row(NamedTuple):
    """One object of a table, or an image with none."""

    line: int
    image: str
    shape: Shape
    values: list[float]  # empty: the row lists an image with no objects
    cells: dict[str, str]  # those of _CELLS that the table has
    degrees: float = 0.0

    @property
    def box(self) -> Box | None:
        """The upright bounds."""
        return self.label("").box if self.values else None

    @property
    def outline(self) -> shapely.Geometry | None:
        """The polygon of its column `wkt`, if that lies in its box, and so is in pixels."""
        shape = shapely.from_wkt(self.cells["wkt"], on_invalid="ignore") if self.cells.get("wkt") else None
        if self.shape != CORNERS or not (self.values and isinstance(shape, shapely.Polygon | shapely.MultiPolygon)):
            return None
        return shape if shapely.box(*self.values).buffer(_MASK_BEYOND).envelope.covers(shape.envelope) else None

    def label(self, name: str) -> Label:
        """The row's shape, under a class."""
        values = self.values
        if outline := self.outline:
            return box_label(name, layouts.to_box(values, CORNERS), where=self.line)._replace(outline=outline)
        if self.shape == "polygon":
            return polygon_label(name, values, self.line)
        if self.shape == "point":
            return point_label(name, values[0], values[1], self.line)
        if self.shape == "circle":
            return ellipse_label(name, centered(values[0], values[1], 2 * values[2], 2 * values[2]), where=self.line)
        return box_label(name, layouts.to_box(values, self.shape), self.degrees, self.line)


def find(reading: Reading) -> list[Path]:
    """The tables of boxes or, if there are none, those of points: many a table of metadata has an x and a y."""
    files = reading.folder.starting_with(_find_header, *csv_file.SUFFIXES)
    return [path for path in files if has_boxes(reading, path)] or files


def has_boxes(reading: Reading, path: Path) -> bool:
    """Tell whether the table has columns for a box or for corners."""
    header = _find_header(reading.text.head(path))
    return header is not None and set(_shapes(_columns(header)).values()) != {"point"}


def is_scored(reading: Reading, path: Path) -> bool:
    """Tell whether the file holds detections."""
    return has_scores(reading.text, path)


def has_scores(reader: TextReader, path: Path) -> bool:
    """Tell whether a table has a column of scores."""
    header = _find_header(reader.head(path))
    return header is not None and "score" in _columns(header)


def _columns(header: Header, label_field: str | None = None) -> dict[str, int]:
    names = header.names
    aliases = _COLUMNS | ({"label": (simplify(label_field),)} if label_field else {})
    present = {key: [names.index(name) for name in options if name in names] for key, options in aliases.items()}
    present |= {name: [names.index(name)] for name in names if _COORDINATE.fullmatch(name)}
    present["angle"] = [place for place, name in enumerate(names) if _ANGLE.fullmatch(name)]
    return {key: places[0] for key, places in present.items() if places}


def _shapes(columns: dict[str, int]) -> dict[tuple[str, ...], Shape]:
    """The shapes that a table has the columns for, best first."""
    first = 0 if "x0" in columns else 1
    numbers = takewhile(lambda number: {f"x{number}", f"y{number}"} <= columns.keys(), count(first))
    corners = tuple(f"{axis}{number}" for number in numbers for axis in "xy")
    polygon: dict[tuple[str, ...], Shape] = {corners: "polygon"} if len(corners) >= 6 else {}
    return polygon | {keys: shape for keys, shape in _SHAPES.items() if columns.keys() >= set(keys)}


def _find_header(text: str) -> Header | None:
    return csv_file.find_header(text, lambda header: "image" in (columns := _columns(header)) and _shapes(columns))


def read(reading: Reading, files: list[Path]) -> None:
    """Add the files' labels to their images."""
    for path in files:
        table = Table(reading.text, path, _find_header, EXAMPLE)
        columns = _columns(table.header, reading.folder.options.label_field)
        rows = list(_rows(reading.text, table, reading.folder.options.label_field))
        if "label" not in columns:
            _report_unused_text(reading, table, columns)
        doubt = _DOUBTS.get(next(iter(_shapes(columns)))) if not any(row.degrees for row in rows) else None
        add_rows(reading, rows, path, doubt)
        for image in reading.recorded_images(read_record(path), path):
            reading.image(image)


def read_rows(reader: TextReader, path: Path, label_field: str | None = None) -> Iterator[Row]:
    """The rows of a table with a header, as it states them."""
    return _rows(reader, Table(reader, path, _find_header, EXAMPLE), label_field)


def _rows(reader: TextReader, table: Table, label_field: str | None) -> Iterator[Row]:
    columns = _columns(table.header, label_field)
    if label_field and "label" not in columns:
        raise FileError(table.path, f"has no column {label_field!r}", table.header.line)
    available = _shapes(columns)
    best, *others = available
    # Further shapes count only as rsd2 writes them: corners for some of the boxes, or a point for a box of no size.
    has_both = available[best] == "polygon" and _SIDES in available and columns["left"] != columns["x1"]
    shapes = [best, _SIDES] if has_both else [best]
    numbers = [_numbers(table, columns, keys) for keys in shapes]
    angles = _angles(reader, table, columns, best)
    taken = {columns[key] for key in best}
    kept = [(key, columns[key]) for key in _CELLS if key in columns and columns[key] not in taken]
    for place, (line, row) in enumerate(table.rows):
        cells = {key: unescape(row[column]) for key, column in kept}
        if not cells["image"]:
            raise FileError(table.path, "the image's name is empty", line)
        choice = 0 if numbers[0][place] else -1
        shape = available[shapes[choice]]
        values = numbers[choice][place]
        if values and shape == CORNERS and values[:2] == values[2:] and ("x", "y") in others:
            shape = "point"
        elif angles[place] and best == ("x", "y", "w", "h"):
            shape = CENTERED
        yield Row(line, cells["image"], shape, values, cells, angles[place])


def _numbers(table: Table, columns: dict[str, int], keys: tuple[str, ...]) -> list[list[float]]:
    if keys != ("bbox",):
        return table.numbers([columns[key] for key in keys])
    return [listed_numbers(cells[columns["bbox"]], table.path, line, (4,)) for line, cells in table.rows]


def listed_numbers(cell: str, path: Path, line: int, counts: tuple[int, ...] = ()) -> list[float]:
    """The numbers in a cell such as `[10, 20, 40, 24]`, which must be one of `counts` many, if any."""
    values = to_numbers(re.findall(r"[^\s,;()\[\]]+", cell), path, line)
    if values and (len(values) not in counts if counts else len(values) % 2):
        raise FileError(path, f"expected the coordinates of one object, but found {cell[:60]!r}", line)
    return values


def _angles(reader: TextReader, table: Table, columns: dict[str, int], shape: tuple[str, ...]) -> list[float]:
    """Each row's angle in degrees. No table states its direction, so what is assumed is reported."""
    none = [0.0] * len(table.rows)
    is_centered = shape in (("cx", "cy", "w", "h"), ("x", "y", "w", "h"))
    if "angle" not in columns:
        for title in filter(_DIRECTION.search, map(str.lower, table.header.titles)) if is_centered else ():
            message = f"`{title}` does not turn the boxes; call it `angle` if it should, clockwise"
            reader.report(Problem("angle not applied", message, table.path))
        return none
    if _SHAPES.get(shape) not in (CORNERS, SIZED, CENTERED):
        return none
    title = table.header.titles[columns["angle"]]
    angles = [values[0] if values else 0.0 for values in table.numbers([columns["angle"]])]
    if not any(angles):
        return none
    if not is_centered:
        message = f"`{title}` turns only a box that is given by its centre and size; these are used as they are"
        reader.report(Problem("angle not applied", message, table.path))
        return none
    could_be_radians = max(map(abs, angles)) <= 2 * math.pi + 0.01 and not all(angle.is_integer() for angle in angles)
    in_radians = "rad" in title.lower() or (could_be_radians and "deg" not in title.lower())
    message = f"`{title}` is read as {'radians' if in_radians else 'degrees'} clockwise, about x and y as the centre"
    reader.report(Problem("assumed angle", f"{message}; columns x1,y1 to x4,y4 would leave no doubt", table.path))
    return [math.degrees(angle) for angle in angles] if in_radians else angles


def _report_unused_text(reading: Reading, table: Table, columns: dict[str, int]) -> None:
    """With no column for the class, any other that repeats its values might hold it."""
    unused = [place for place, title in enumerate(table.header.titles) if title and place not in columns.values()]
    values = {place: {cells[place] for _, cells in table.rows} for place in unused}
    titles = [
        table.header.titles[place]
        for place in unused
        if len(values[place]) < len(table.rows) or any(to_number(value) is None for value in values[place])
    ]
    if titles:
        message = f"no column looks like a class, so all are `object`; --label-field can name {' or '.join(titles)}"
        reading.report("no class", message, table.path)


def add_rows(
    reading: Reading, rows: Iterable[Row], path: Path, doubt: Layout | None = None, expect_shares: bool = False
) -> None:
    """Add the rows of any table to their images.

    `doubt` is another layout that their boxes could have. `expect_shares` is for a format whose coordinates are shares
    of the image, though converters keep its columns and write pixels.
    """
    by_image = defaultdict(list)
    for row in rows:
        by_image[row.image].append(row)
    drawn = {reference: [row for row in listed if row.values] for reference, listed in by_image.items()}
    values = [row.values for listed in drawn.values() for row in listed]
    in_shares = expect_shares and layouts.fit_shares(values, most=2)
    if not expect_shares and layouts.are_shares(values):
        reading.report("assumed layout", layouts.SHARES, path)
        in_shares = True
    images = {
        reference: image
        for reference, listed in by_image.items()
        if (image := reading.find_image(reference, path, len(drawn[reference]), listed[0].line))
    }
    if in_shares:
        for reference, image in images.items():
            drawn[reference] = [row._replace(values=layouts.to_pixels(row.values, image)) for row in drawn[reference]]
    layout = _better_layout(reading, drawn, images, doubt, path) if doubt else None
    _fill_blank_classes(reading, [row for listed in drawn.values() for row in listed], path)
    for reference, image in images.items():
        labels = [_label(row._replace(shape=layout) if layout else row, path) for row in drawn[reference]]
        mark_splits(reading, image, path, *{row.cells.get("split", "") for row in by_image[reference]})
        reading.add(image, labels, path, None if in_shares else _stated_size(drawn[reference]))


def _fill_blank_classes(reading: Reading, rows: list[Row], path: Path) -> None:
    """In a table of one class, a row with none is of that class."""
    names = {row.cells.get("label", "") for row in rows}
    classes = sorted(names - {""})
    if "" in names and len(set(spelled_as(classes, classes, exact=False).values())) == 1:
        for row in (row for row in rows if not row.cells["label"]):
            reading.report("no class", BLANK_CLASS, path, row.line)
            row.cells["label"] = classes[0]


def _stated_size(rows: list[Row]) -> tuple[float, float] | None:
    """The image's size, as TensorFlow's CSV has it. Other tables give the box's size under the same titles."""
    if not rows or "image width" not in rows[0].cells:
        return None
    width = to_number(rows[0].cells["image width"]) or 0
    height = to_number(rows[0].cells.get("image height", "")) or 0
    x1, y1, x2, y2 = rows[0].label("").box
    return None if math.dist((width, height), (x2 - x1, y2 - y1)) < 2 else (width, height)


def _better_layout(
    reading: Reading, rows: dict[str, list[Row]], images: dict[str, LabelledImage], doubt: Layout, path: Path
) -> Shape | None:
    samples = [(row.values, image) for reference, image in images.items() for row in rows[reference]]
    are_images_sizes = all(values[2:] == [image.width, image.height] for values, image in samples)
    if doubt == CENTERED and are_images_sizes and any(values[0] or values[1] for values, _ in samples):
        reading.report("assumed layout", "the width and height are the images' own, so x and y are points", path)
        return "point"
    usual: Layout = CORNERS if doubt == SIZED else SIZED
    # A centre taken for a corner shows only at the edges, where a size taken for a corner shows everywhere.
    tolerated = 2 if doubt == CENTERED else max(1, len(samples) / 4)
    if not layouts.better_layouts(samples, usual, (doubt,), tolerated):
        return None
    reading.report("assumed layout", layouts.explain(doubt, usual), path)
    return doubt


def _label(row: Row, path: Path) -> Label:
    cells = row.cells
    if is_true(cells.get("ignored")):
        return row.label("").as_ignored()
    if not (name := cells.get("label", "object")):
        raise FileError(path, "the class is empty", row.line)
    label = row.label(name)
    difficult = is_true(cells.get("difficult"))
    crowd = is_true(cells.get("crowd"))
    return label._replace(difficult=difficult, crowd=crowd) if difficult or crowd else label
