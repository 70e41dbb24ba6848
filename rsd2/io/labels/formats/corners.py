"""`class x1 y1 x2 y2 x3 y3 x4 y4`: the order of Ultralytics' rotated boxes, but in pixels.

Nine numbers could also be DOTA's corners and then a class. Only one of the two readings gives a rectangle.
"""

import math
from pathlib import Path

from rsd2.io.labels.class_names import class_name
from rsd2.io.labels.formats import lines, yolo
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.values import to_number, to_numbers
from rsd2.structures.labels import Label, LabelledImage, polygon_label


def fits(fields: list[str]) -> bool:
    """Tell whether a line could be in this format, and fits it better than DOTA's."""
    corners = lines.numbers_in(fields[-8:])
    if len(fields) < 9 or not corners or max(corners) <= 2 or not lines.is_name(fields[:-8]):
        return False
    first = to_number(fields[0])
    if first is None:
        return True
    is_better = not corners[-1].is_integer() or _skew(corners) < _skew([first, *corners[:-1]])
    return len(fields) == 9 and first.is_integer() and is_better


def _skew(corners: list[float]) -> float:
    """How far apart the middles of the diagonals lie. In a rectangle they meet."""
    x1, y1, x2, y2, x3, y3, x4, y4 = corners
    return math.hypot(x1 + x3 - x2 - x4, y1 + y3 - y2 - y4)


def read(reading: Reading, files: list[Path]) -> None:
    """Add the files' labels to their images."""
    lines.read(reading, files, _parse, yolo.names_of(reading, files))


def _parse(fields: list[str], image: LabelledImage, path: Path, number: int) -> Label:
    if len(fields) < 9 or not lines.is_name(fields[:-8]):
        raise lines.unexpected("class x1 y1 x2 y2 x3 y3 x4 y4", fields, path, number)
    name = class_name(" ".join(fields[:-8]), image.source_classes, path, number)
    return polygon_label(name, to_numbers(fields[-8:], path, number), number)
