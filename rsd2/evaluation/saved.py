"""Read saved detections, rsd2's or another tool's, for the images of a data set."""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from rsd2.data.dataset import Dataset
from rsd2.data.shapes import shape_of_segmentation
from rsd2.errors import FileError
from rsd2.evaluation.saved_maps import detection_layers, on_images
from rsd2.io.folder import ImageIndex
from rsd2.io.labels.class_names import CLASS_FIELDS
from rsd2.io.labels.formats import coco, table
from rsd2.io.labels.layers import split_layer
from rsd2.io.labels.text import TextReader
from rsd2.io.labels.values import to_number, to_numbers
from rsd2.structures.detections import Detections
from rsd2.structures.geometry import Geometry
from rsd2.structures.labels import Box, LabelledImage, leans, polygon_of, spelled_as
from rsd2.structures.oriented import OrientedBoxes
from rsd2.structures.points import Points
from rsd2.structures.polygons import Polygons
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
    outline: shapely.Geometry | None = None  # if it is known to be more than a box


def read_detections(
    path: Path, dataset: Dataset, images: Sequence[LabelledImage], reader: TextReader
) -> tuple[list[Detections], list[str]]:
    """The detections in each of `images`, and the class names that they index."""
    path, layer = split_layer(path) if ".gpkg:" in str(path).lower() else (path, "")
    suffix = path.suffix.lower()
    if suffix in (".gpkg", ".geojson", ".parquet"):
        saved = list(_from_map(path, layer, dataset, images, reader))
    elif suffix in (".csv", ".tsv", ".json"):
        saved = list(_from_json(path, images, reader) if suffix == ".json" else _from_table(path, dataset, reader))
    else:
        raise FileError(path, "detections must be in a .csv, a COCO .json, a .gpkg, a .geojson or a .parquet file")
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

    names = list(dict.fromkeys(item.name for item in saved))
    spellings = spelled_as(names, names, exact=False)
    classes = list(dict.fromkeys(spellings.values()))
    numbers = {name: classes.index(spelling) for name, spelling in spellings.items()}
    rows = defaultdict(list)
    for item in saved:
        x1, y1, x2, y2 = item.box
        if not all(map(math.isfinite, (*item.box, *(item.corners or ()), item.score))) or x2 < x1 or y2 < y1:
            raise FileError(
                path, f"{item.where} has the box {item.box} and score {item.score}: not finite, or inverted"
            )
        rows[paths[item.image]].append(item)
    geometry = _geometry(saved, repeats_boxes=suffix not in (".csv", ".tsv"))
    return [_as_detections(rows[image.path], geometry, numbers) for image in images], classes


def _geometry(saved: Sequence[_Saved], repeats_boxes: bool) -> type[Geometry]:
    if any(item.outline for item in saved):
        return Polygons
    if saved and all(item.corners for item in saved):
        # Many tools repeat an upright box as its COCO segmentation, and a map has only polygons.
        is_upright = repeats_boxes and not any(leans(item.corners or ()) for item in saved)
        return UprightBoxes if is_upright else OrientedBoxes
    return Points if saved and all(item.box[:2] == item.box[2:] for item in saved) else UprightBoxes


def _as_detections(items: Sequence[_Saved], geometry: type[Geometry], classes: dict[str, int]) -> Detections:
    boxes = np.array([item.box for item in items], float).reshape(-1, 4)
    if geometry.is_outline:
        shapes = geometry.from_labels(boxes, [item.outline or polygon_of([item.corners or []]) for item in items])
    else:
        shapes = geometry.from_labels(boxes, [item.corners and np.reshape(item.corners, (4, 2)) for item in items])
    scores = np.array([item.score for item in items], float)
    return Detections(shapes, scores, np.array([classes[item.name] for item in items], np.int64))


def _from_table(path: Path, dataset: Dataset, reader: TextReader) -> Iterator[_Saved]:
    for row in table.read_rows(reader, path):
        if row.box:
            if "label" not in row.cells and len(dataset.classes) != 1:
                raise FileError(path, "has no label column")
            (score,) = to_numbers([row.cells.get("score", "1")], path, row.line)
            name = row.cells["label"] if "label" in row.cells else dataset.classes[0]
            label = row.label(name)
            outline = label.outline if row.outline or not label.corners else None
            yield _Saved(row.image, row.box, name, score, f"line {row.line}", label.corners, outline)


def _from_map(
    path: Path, wanted: str, dataset: Dataset, images: Sequence[LabelledImage], reader: TextReader
) -> Iterator[_Saved]:
    index = ImageIndex(image.path for image in dataset.images)
    for layer in detection_layers(path, wanted, reader):
        names = layer.field(*CLASS_FIELDS)
        if names is None and len(dataset.classes) != 1 and len(layer.shapes):
            raise FileError(path, "has no attribute `label`")
        scores = layer.field("score", "confidence")
        # rsd2's upright boxes lean a little once they have been on a map in another CRS.
        are_upright = layer.field("imagepath") is not None and layer.field("bearing") is None
        are_outlines = layer.field("aream2") is not None
        for image, rows, shapes in on_images(layer, path, [image.path for image in images], index):
            has_corners = (shapely.get_num_coordinates(shapes) == 5) & (not are_upright)
            for row, shape, box, is_four in zip(
                rows.tolist(), shapes, shapely.bounds(shapes).tolist(), has_corners, strict=True
            ):
                name = (names[row] if names else None) or next(iter(dataset.classes), "object")
                score = to_number(str(scores[row])) if scores else None
                corners = shapely.get_coordinates(shape)[:4].ravel().tolist() if is_four else None
                score = 1.0 if score is None or math.isnan(score) else score  # a feature that was drawn by hand
                outline = shape if shape.area and (are_outlines or not (is_four or are_upright)) else None
                yield _Saved(str(image), tuple(box), str(name), score, f"feature {row + 1}", corners, outline)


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
            corners = _four_corners(item)
            outline = None if corners else shape_of_segmentation(item.get("segmentation"))
            box = outline.bounds if outline and "bbox" not in item else coco.corners(item["bbox"])
            yield _Saved(image_name, box, names[category], score, where, corners, outline)
        except (KeyError, OverflowError, TypeError, ValueError) as error:
            raise FileError(path, f"{where} needs a bbox of four numbers, and a score") from error


def _four_corners(item: dict[str, Any]) -> list[float] | None:
    rings = item.get("segmentation")
    is_quadrilateral = isinstance(rings, list) and len(rings) == 1 and isinstance(rings[0], list) and len(rings[0]) == 8
    return list(map(float, item["segmentation"][0])) if is_quadrilateral else None
