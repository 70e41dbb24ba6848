"""keras-yolo3's list, with a line for each image: `image.jpg x1,y1,x2,y2,class x1,y1,x2,y2,class ...` in pixels.

Roboflow exports it as "YOLO v3 Keras" and "YOLO v4 PyTorch": `_annotations.txt`, with names in `_classes.txt`.
"""

import re
from pathlib import Path

from rsd2.errors import FileError
from rsd2.io.labels.class_names import class_name, listed_names
from rsd2.io.labels.given_splits import mark_splits
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.values import to_numbers
from rsd2.structures.labels import Label

_FIRST_BOX = re.compile(r"[ \t](?:-?[\d.]+,){4}\d")
_LINE = re.compile(rf"\.[a-z]\w{{1,3}}[ \t]*{_FIRST_BOX.pattern}", re.IGNORECASE)


def find(reading: Reading) -> list[Path]:
    """The files that could be in this format."""
    lists = [path for path in reading.folder.with_suffix(".txt") if not reading.folder.images_named(path.stem)]
    return [path for path in lists if _LINE.search(reading.text.head(path))]


def read(reading: Reading, files: list[Path]) -> None:
    """Add the files' labels to their images."""
    rows = [(path, number, *_split(line, path, number)) for path in files for number, line in reading.text.lines(path)]
    used = {int(box[4]) for *_, boxes in rows for box in boxes if box[4].isdecimal()}
    names_for = listed_names(reading, lambda: used)
    for path, number, reference, boxes in rows:
        if image := reading.find_image(reference, path, len(boxes), number):
            image.source_classes = names_for(path.parent)
            labels = []
            for box in boxes:
                x1, y1, x2, y2 = to_numbers(box[:4], path, number)
                name = class_name(box[4], image.source_classes, path, number)
                labels.append(Label(name, (x1, y1, x2, y2), where=number))
            mark_splits(reading, image, path)
            reading.add(image, labels, path)


def _split(line: str, path: Path, number: int) -> tuple[str, list[list[str]]]:
    """The image's name, which may have spaces, and the five fields of each box."""
    start = match.start() if (match := _FIRST_BOX.search(line)) else len(line)
    boxes = [box.split(",") for box in line[start:].split()]
    if any(len(box) != 5 for box in boxes):
        raise FileError(path, "expected `x1,y1,x2,y2,class` for each box", number)
    return line[:start].strip(), boxes
