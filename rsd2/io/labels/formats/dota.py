"""DOTA: `x1 y1 x2 y2 x3 y3 x4 y4 class [difficult]` in pixels, under optional header lines.

Roboflow exports the same as "YOLOv5 Oriented Bounding Boxes".
"""

from pathlib import Path

from rsd2.io.labels.formats import lines
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.values import to_number, to_numbers
from rsd2.structures.labels import Label, LabelledImage, bounds, polygon_of


def fits(fields: list[str]) -> bool:
    """Tell whether a line could be in this format."""
    if len(fields) < 9 or not (corners := lines.numbers_in(fields[:8])):
        return False
    return to_number(fields[8]) is None or (len(fields) <= 10 and max(corners[1:]) > 2)


def read(reading: Reading, files: list[Path]) -> None:
    """Add the files' labels to their images."""
    lines.read(reading, files, _parse)


def _parse(fields: list[str], image: LabelledImage, path: Path, number: int) -> Label:
    words = fields[8:]
    difficult = len(words) > 1 and words[-1] in ("0", "1", "2") and words.pop() != "0"
    if not words or (len(words) > 1 and not lines.is_name(words)):
        raise lines.unexpected("x1 y1 x2 y2 x3 y3 x4 y4 class difficult", fields, path, number)
    corners = to_numbers(fields[:8], path, number)
    return Label(" ".join(words), bounds(corners), polygon_of([corners]), difficult, False, number)
