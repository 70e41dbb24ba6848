"""NWPU VHR-10: `(x1,y1),(x2,y2),class`, with classes from 1."""

import re
from pathlib import Path

from rsd2.errors import FileError
from rsd2.io.folder import ImageIndex, fold
from rsd2.io.labels.formats import lines
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import to_numbers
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
_LINE = re.compile(r"\(([^,;()]+)[,;]([^,;()]+)\)[,;]\(([^,;()]+)[,;]([^,;()]+)\)[,;](\d+)")


def fits(line: str) -> bool:
    return _match(line) is not None


def is_negative(path: Path) -> bool:
    return fold(path.parent.name).startswith("negative")


def read(reading: Reading, files: list[Path]) -> None:
    # The negative images are numbered from 001 too, so names alone would pair labels with them.
    if negatives := [path for path in reading.index.paths if is_negative(path)]:
        reading.report("negative images", f"{len(negatives)} images with no objects are left out", negatives[0].parent)
        reading.index = ImageIndex(path for path in reading.index.paths if not is_negative(path))
    reading.declare(list(CLASSES), reading.root)
    lines.read(reading, files, _parse, lambda _: _NAMES)


def _match(line: str) -> re.Match[str] | None:
    return _LINE.fullmatch(re.sub(r"\s*([,;()])\s*", r"\1", " ".join(line.split())))


def _parse(line: str, image: LabelledImage, path: Path, number: int) -> Label:
    if not (match := _match(line)):
        raise FileError(path, f"expected `(x1,y1),(x2,y2),class`, but found {line[:60]!r}", number)
    *corners, category = match.groups()
    x1, y1, x2, y2 = to_numbers(corners, path, number)
    return Label(lines.class_name(category, _NAMES, path, number), (x1, y1, x2, y2), where=number)
