"""JSON Lines for vision-language models, as Roboflow exports them: an `image` and a `suffix` on each line.

PaliGemma     <loc0412><loc0102><loc0734><loc0920> car ; ...      y1 x1 y2 x2, in 1,024ths of the image
Florence-2    car<loc_102><loc_412><loc_920><loc_734>...          x1 y1 x2 y2, in thousandths
"""

import re
from pathlib import Path

from rsd2.errors import FileError
from rsd2.io.labels.given_splits import mark_splits
from rsd2.io.labels.layouts import CORNERS, to_box, to_pixels
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import expecting, parse_json
from rsd2.structures.labels import Label

_MARK = re.compile(r'"suffix"\s*:\s*"[^"]*<loc_?\d')
_PALIGEMMA = re.compile(r"<loc(\d{4})>" * 4 + r"([^;<]+);?\s*")
_FLORENCE = re.compile(r"([^<]*)" + r"<loc_(\d{1,4})>" * 4)


def find(reading: Reading) -> list[Path]:
    """The files that could be in this format."""
    return reading.folder.starting_with(_MARK.search, ".jsonl")


def read(reading: Reading, files: list[Path]) -> None:
    """Add the files' labels to their images."""
    for path in files:
        for number, line in reading.text.lines(path):
            with expecting("an image and a suffix", path, number):
                entry = parse_json(line, path, number)
                boxes = _boxes(entry["suffix"], path, number)
                image = reading.find_image(entry["image"], path, len(boxes), number)
            if image:
                labels = [Label(name, to_box(to_pixels(box, image), CORNERS), where=number) for name, box in boxes]
                mark_splits(reading, image, path)
                reading.add(image, labels, path)


def _boxes(suffix: str, path: Path, number: int) -> list[tuple[str, list[float]]]:
    """Each class, with x1, y1, x2, y2 as shares of the image."""
    boxes = [
        (name.strip(), [int(value) / 1024 for value in (x1, y1, x2, y2)])
        for y1, x1, y2, x2, name in _PALIGEMMA.findall(suffix)
    ]
    for name, *values in _FLORENCE.findall(suffix) if "<loc_" in suffix else ():
        # Florence-2 names a class once for all its boxes in a row.
        boxes.append((name.strip() or boxes[-1][0], [int(value) / 1000 for value in values]))
    if 4 * len(boxes) != suffix.count("<loc"):
        raise FileError(path, "expected four locations and a class for each object", number)
    return boxes
