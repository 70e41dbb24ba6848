"""Read saved detections, rsd2's or another tool's, for the images of a data set."""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rsd2.data.dataset import Dataset
from rsd2.errors import FileError
from rsd2.io.folder import ImageIndex
from rsd2.io.labels.formats import coco, table
from rsd2.io.labels.text import TextReader, to_numbers
from rsd2.structures.detections import Detections
from rsd2.structures.labels import Box, LabelledImage

logger = logging.getLogger(__name__)


class _Saved(NamedTuple):
    """One detection, as its file has it."""

    image: str  # a name or a path
    box: Box
    name: str
    score: float
    where: str


def read_detections(
    path: Path, dataset: Dataset, images: Sequence[LabelledImage], reader: TextReader
) -> tuple[list[Detections], list[str]]:
    """The detections in each of `images`, and the class names that they index."""
    if path.suffix.lower() not in (".csv", ".tsv", ".json"):
        raise FileError(path, "detections must be in a .csv or a COCO .json file")
    saved = list(
        _from_json(path, images, reader) if path.suffix.lower() == ".json" else _from_table(path, dataset, reader)
    )
    # A bare name may be in several splits, and then means the image that is being scored.
    in_split = ImageIndex(image.path for image in images)
    in_folder = ImageIndex(image.path for image in dataset.images)
    paths = {}
    for name in {item.image for item in saved}:
        is_bare = "/" not in name and "\\" not in name
        paths[name] = (in_split if is_bare and in_split.named(name) else in_folder).find(name, path)
    if unknown := Counter(item.image for item in saved if paths[item.image] is None):
        if len(unknown) == len(paths):
            raise FileError(path, f"none of its images is in {dataset.root}; one is {next(iter(unknown))}")
        logger.warning(
            "%d detections are in images that have no labels, such as %s", unknown.total(), next(iter(unknown))
        )

    classes = {name: number for number, name in enumerate(dict.fromkeys(item.name for item in saved))}
    rows = defaultdict(list)
    for item in saved:
        x1, y1, x2, y2 = item.box
        if not all(map(math.isfinite, (*item.box, item.score))) or x2 < x1 or y2 < y1:
            raise FileError(
                path, f"{item.where} has the box {item.box} and score {item.score}: not finite, or inverted"
            )
        rows[paths[item.image]].append([*item.box, item.score, classes[item.name]])
    arrays = [np.array(rows[image.path], float).reshape(-1, 6) for image in images]
    return [Detections(array[:, :4], array[:, 4], array[:, 5].astype(np.int64)) for array in arrays], list(classes)


def _from_table(path: Path, dataset: Dataset, reader: TextReader) -> Iterator[_Saved]:
    for row in table.read_rows(reader, path):
        if row.box:
            if "label" not in row.cells and len(dataset.classes) != 1:
                raise FileError(path, "has no label column")
            (score,) = to_numbers([row.cells.get("score", "1")], path, row.line)
            name = row.cells["label"] if "label" in row.cells else dataset.classes[0]
            yield _Saved(row.image, row.box, name, score, f"line {row.line}")


def _from_json(path: Path, images: Sequence[LabelledImage], reader: TextReader) -> Iterator[_Saved]:
    """A whole COCO file names its images and classes. A bare list of results uses the ids of the labels."""
    content = reader.json(path)
    known: dict[Any, tuple[str, Any]] = {}  # by image id: its name, and the class names by id
    if isinstance(content, list):
        content = {"annotations": content}
        for image in images:
            key = coco.as_id(image.path.stem) if image.source_id is None else image.source_id
            if known.setdefault(key, (str(image.path), image.source_classes))[0] != str(image.path):
                raise FileError(path, f"image id {key} could be {known[key][0]} or {image.path}; choose a --split")
    else:
        names = coco.category_names(content, path)
        known = {key: (entry["file_name"], names) for key, entry in coco.image_entries(content, path).items()}
    for number, item in enumerate(coco.section(content, "annotations", path), 1):
        where = f"detection {number}"
        image_id = coco.as_id(item.get("image_id"))
        category = coco.as_id(item.get("category_id"))
        image_name, names = known.get(image_id, (f"image id {image_id}", {category: str(category)}))
        if category not in names:
            raise FileError(path, f"{where} has category {category}, but the known ids are {dict(names) or 'none'}")
        try:
            yield _Saved(image_name, coco.corners(item["bbox"]), names[category], float(item.get("score", 1)), where)
        except (KeyError, OverflowError, TypeError, ValueError) as error:
            raise FileError(path, f"{where} needs a bbox of four numbers, and a score") from error
