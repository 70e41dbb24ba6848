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
from rsd2.structures.geometry import Geometry
from rsd2.structures.labels import Box, Label, LabelledImage
from rsd2.structures.oriented import OrientedBoxes
from rsd2.structures.points import Points
from rsd2.structures.upright import UprightBoxes

logger = logging.getLogger(__name__)


class _Saved(NamedTuple):
    """One detection, as its file has it."""

    image: str  # a name or a path
    box: Box
    name: str
    score: float
    where: str
    corners: list[float] | None  # x1, y1, ... x4, y4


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
        if not all(map(math.isfinite, (*item.box, *(item.corners or ()), item.score))) or x2 < x1 or y2 < y1:
            raise FileError(
                path, f"{item.where} has the box {item.box} and score {item.score}: not finite, or inverted"
            )
        rows[paths[item.image]].append(item)
    geometry = _geometry(saved, is_coco=path.suffix.lower() == ".json")
    return [_as_detections(rows[image.path], geometry, classes) for image in images], list(classes)


def _geometry(saved: Sequence[_Saved], is_coco: bool) -> type[Geometry]:
    if saved and all(item.corners for item in saved):
        # Many tools repeat an upright box as its COCO segmentation.
        is_upright = is_coco and not any(Label("", item.box, [item.corners]).is_rotated for item in saved)
        return UprightBoxes if is_upright else OrientedBoxes
    return Points if saved and all(item.box[:2] == item.box[2:] for item in saved) else UprightBoxes


def _as_detections(items: Sequence[_Saved], geometry: type[Geometry], classes: dict[str, int]) -> Detections:
    boxes = np.array([item.box for item in items], float).reshape(-1, 4)
    shapes = geometry.from_labels(boxes, [np.reshape(item.corners, (4, 2)) if item.corners else None for item in items])
    scores = np.array([item.score for item in items], float)
    return Detections(shapes, scores, np.array([classes[item.name] for item in items], np.int64))


def _from_table(path: Path, dataset: Dataset, reader: TextReader) -> Iterator[_Saved]:
    for row in table.read_rows(reader, path):
        if row.box:
            if "label" not in row.cells and len(dataset.classes) != 1:
                raise FileError(path, "has no label column")
            (score,) = to_numbers([row.cells.get("score", "1")], path, row.line)
            name = row.cells["label"] if "label" in row.cells else dataset.classes[0]
            yield _Saved(row.image, row.box, name, score, f"line {row.line}", row.label(name).corners)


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
            score = float(item.get("score", 1))
            yield _Saved(image_name, coco.corners(item["bbox"]), names[category], score, where, _four_corners(item))
        except (KeyError, OverflowError, TypeError, ValueError) as error:
            raise FileError(path, f"{where} needs a bbox of four numbers, and a score") from error


def _four_corners(item: dict[str, Any]) -> list[float] | None:
    rings = item.get("segmentation")
    is_quadrilateral = isinstance(rings, list) and len(rings) == 1 and isinstance(rings[0], list) and len(rings[0]) == 8
    return list(map(float, item["segmentation"][0])) if is_quadrilateral else None
