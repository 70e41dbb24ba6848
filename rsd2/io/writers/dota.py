"""Detections as DOTA's evaluation server takes them: a zip with a text file for each class."""

import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from rsd2.errors import FileError
from rsd2.io.folder import fold
from rsd2.io.writers.record import ImageDetections
from rsd2.structures.geometry import Geometry


def check_submission(path: Path, images: Sequence[Any], geometry: type[Geometry]) -> None:
    """Refuse what the format cannot hold."""
    if not geometry.has_area:
        raise FileError(path, "DOTA's files cannot hold points; use .csv, .json, .geojson or .gpkg")
    for stem, count in Counter(_stem(str(image)) for image in images).items():
        if count > 1 or re.search(r"\s", stem):
            raise FileError(path, f"DOTA's files need image names that differ and have no spaces, unlike {stem!r}")


def write_submission(path: Path, images: Sequence[ImageDetections]) -> None:
    """A line is an image's stem, a score, and four corners in Task1_CLASS.txt or an upright box in Task2_CLASS.txt."""
    task = 1 if images[0].detections.shapes.table_columns else 2
    words = class_words(re.sub(r"[/\\:]", "-", name) for name in images[0].class_names)
    with zipfile.ZipFile(path, "w") as archive:
        for number, word in enumerate(words):
            entry = zipfile.ZipInfo(f"Task{task}_{word}.txt")
            entry.compress_type = zipfile.ZIP_DEFLATED
            with io.TextIOWrapper(archive.open(entry, "w"), "utf-8", "surrogateescape", newline="") as file:
                for image in images:
                    stem = _stem(image.name)
                    of_class = image._replace(detections=image.detections[image.detections.classes == number])
                    for box, score, _, corners in of_class.rows():
                        file.write(" ".join([stem, *map(str, (score, *(corners or box)))]) + "\n")


def class_words(names: Iterable[str]) -> list[str]:
    """Each class as one word of its own, since DOTA's text is split at spaces."""
    return unique_names(re.sub(r'[\s,;"]+', "-", name) for name in names)


def unique_names(names: Iterable[str]) -> list[str]:
    """With a number added to each repeat."""
    names = list(names)
    reserved = set(map(fold, names))
    repeats: dict[str, int] = {}
    result = []
    for name in names:
        unique = name
        while fold(name) in repeats and fold(unique) in reserved:
            repeats[fold(name)] += 1
            unique = f"{name}-{repeats[fold(name)]}"
        repeats.setdefault(fold(name), 1)
        reserved.add(fold(unique))
        result.append(unique)
    return result


def _stem(name: str) -> str:
    return Path(name).stem
