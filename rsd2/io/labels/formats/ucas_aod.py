"""UCAS-AOD: `x1 y1 x2 y2 x3 y3 x4 y4 angle left top width height` in pixels. The last five repeat the corners.

The class is the folder's name, CAR or PLANE. A widespread repackaging puts it at the start of each line.
"""

from pathlib import Path

from rsd2.io.labels.formats import lines
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.values import simplify, to_numbers
from rsd2.structures.labels import Label, LabelledImage, bounds, polygon_label

_NO_CLASS = ("annotations", "labels", "label", "labeltxt", "images", "train", "val", "valid", "test")


def fits(fields: list[str]) -> bool:
    """Tell whether a line could be in this format: its upright box must lie over its corners."""
    values = lines.numbers_in(fields[-13:])
    if len(fields) not in (13, 14) or not values or max(values[:8]) <= 2:
        return False
    x1, y1, x2, y2 = bounds(values[:8])
    left, top, width, height = values[9:]
    return x1 <= left + width / 2 <= x2 and y1 <= top + height / 2 <= y2


def read(reading: Reading, files: list[Path]) -> None:
    """Add the files' labels to their images."""
    folder_names = {path: "object" if simplify(path.parent.name) in _NO_CLASS else path.parent.name for path in files}

    def parse(fields: list[str], image: LabelledImage, path: Path, number: int) -> Label:
        if len(fields) not in (13, 14):
            raise lines.unexpected("x1 y1 x2 y2 x3 y3 x4 y4 angle left top width height", fields, path, number)
        name = fields[0] if len(fields) == 14 else folder_names[path]
        return polygon_label(name, to_numbers(fields[-13:-5], path, number), number)

    lines.read(reading, files, parse)
