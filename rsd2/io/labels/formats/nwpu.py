"""NWPU VHR-10: `(x1,y1),(x2,y2),class`, with classes from 1."""

import re
from pathlib import Path

from rsd2.io.folder import fold
from rsd2.io.labels.class_names import class_name
from rsd2.io.labels.formats import lines
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.values import to_numbers
from rsd2.structures.labels import Label, LabelledImage

CLASSES = (
    "airplane",
    "ship",
    "storage tank",
    "baseball diamond",
    "tennis court",
    "basketball court",
    "ground track field",
    "harbor",
    "bridge",
    "vehicle",
)
_NAMES = dict(enumerate(CLASSES, 1))
_POINT = r"\(\s*([^\s,;()]+)[\s,;]+([^\s,;()]+)\s*\)[\s,;]+"
_LINE = re.compile(rf"{_POINT}{_POINT}([^\s;()]+)")


def fits(fields: list[str]) -> bool:
    """Tell whether a line could be in this format."""
    return _match(fields) is not None


def is_negative(path: Path) -> bool:
    """Tell whether it is one of the images with no objects."""
    return fold(path.parent.name).startswith("negative")


def read(reading: Reading, files: list[Path]) -> None:
    """Add the files' labels to their images."""
    # The negative images are numbered from 001 too, so names alone would pair labels with them.
    if negatives := [path for path in reading.folder.index.paths if is_negative(path)]:
        reading.report("negative images", f"{len(negatives)} images with no objects are left out", negatives[0].parent)
        reading.folder.leave_out(negatives)
    reading.declare(list(CLASSES), reading.folder.root)
    lines.read(reading, files, _parse, lambda _: _NAMES)


def _match(fields: list[str]) -> re.Match[str] | None:
    """The line was split at its commas, its semicolons or its padding, whichever it has."""
    return _LINE.fullmatch(" ".join(fields))


def _parse(fields: list[str], image: LabelledImage, path: Path, number: int) -> Label:
    if not (match := _match(fields)):
        raise lines.unexpected("(x1,y1),(x2,y2),class", fields, path, number)
    *corners, category = match.groups()
    x1, y1, x2, y2 = to_numbers(corners, path, number)
    return Label(class_name(category, _NAMES, path, number), (x1, y1, x2, y2), where=number)
