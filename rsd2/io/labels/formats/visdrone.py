"""VisDrone-DET: `left,top,width,height,score,class,truncation,occlusion` in pixels.

A score of 0 marks a box that the benchmark ignores. So do class 0, an ignored region, and class 11, "others".
"""

from pathlib import Path

from rsd2.io.labels.class_names import class_name
from rsd2.io.labels.formats import lines
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.values import to_numbers
from rsd2.structures.labels import Label, LabelledImage

CLASSES = ("pedestrian", "people", "bicycle", "car", "van", "truck", "tricycle", "awning-tricycle", "bus", "motor")
_NAMES = dict(enumerate(CLASSES, 1))
_IGNORED = (0, 11)


def fits(fields: list[str]) -> bool:
    """Tell whether a line could be in this format. Detections have -1 for their truncation."""
    values = lines.numbers_in(fields)
    if len(values) != 8 or max(values[:4]) <= 2:
        return False
    return values[4] in (0, 1) and values[5].is_integer() and values[6] in (0, 1, 2) and values[7] in (0, 1, 2)


def read(reading: Reading, files: list[Path]) -> None:
    """Add the files' labels to their images."""
    reading.declare(list(CLASSES), reading.folder.root)
    lines.read(reading, files, _parse, lambda _: _NAMES)


def _parse(fields: list[str], image: LabelledImage, path: Path, number: int) -> Label:
    if len(fields) != 8:
        raise lines.unexpected("left,top,width,height,score,class,truncation,occlusion", fields, path, number)
    x, y, width, height, score, category = to_numbers(fields[:6], path, number)
    box = x, y, x + width, y + height
    if score == 0 or category in _IGNORED:
        return Label("", box, where=number, kind="ignored")
    return Label(class_name(fields[5], _NAMES, path, number), box, where=number)
