"""Apple's Create ML, as LabelImg, RectLabel and Roboflow write it: a JSON list of images with their `annotations`.

Each has a `label`, and `coordinates` in pixels whose x and y are the centre of the box.
"""

import re
from pathlib import Path
from typing import Any

from rsd2.errors import FileError
from rsd2.io.labels.given_splits import mark_splits
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import expecting
from rsd2.structures.labels import Label, centered

_MARK = re.compile(r'"coordinates"\s*:\s*\{')
_EMPTY = re.compile(r'\s*\[\s*\{\s*"image"\s*:[^{}]*"annotations"\s*:\s*\[\s*\]\s*\}\s*\]\s*')  # LabelImg's


def find(reading: Reading) -> list[Path]:
    """The files that could be in this format."""
    return reading.folder.starting_with(
        lambda head: (head.lstrip()[:1] != "{" and _MARK.search(head)) or _EMPTY.fullmatch(head), ".json", size=2**20
    )


def read(reading: Reading, files: list[Path]) -> None:
    """Add the files' labels to their images."""
    for path in files:
        entries = reading.text.json(path)
        if not isinstance(entries, list):
            raise FileError(path, "expected Create ML's list of images")
        for number, entry in enumerate(entries, 1):
            with expecting(f"Create ML's image and annotations in entry {number}", path):
                reference = entry.get("imagefilename") or entry.get("imageFilename") or entry["image"]
                annotations = entry["annotation" if "annotation" in entry else "annotations"]
                labels = [
                    _label(reading, item, path, f"{reference}, box {at}") for at, item in enumerate(annotations, 1)
                ]
                if len(entries) == 1:
                    image = reading.find_namesake(path, reference, len(labels))
                else:
                    image = reading.find_image(reference, path, len(labels))
            if image:
                mark_splits(reading, image, path)
                reading.add(image, labels, path)


def _label(reading: Reading, item: dict[str, Any], path: Path, where: str) -> Label:
    box = item["coordinates"]
    values = float(box["x"]), float(box["y"]), float(box["width"]), float(box["height"])
    return Label(reading.class_or_object(item["label"], path, where), centered(*values), where=where)
