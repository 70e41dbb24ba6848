"""LabelMe's JSON, which AnyLabeling writes too: a file for each image, whose `shapes` have `points` in pixels.

A rectangle is two opposite corners in any order, or all four. A circle is its centre and a point on it. A mask is a
PNG within the box of its two points. Polygons of one `group_id` and one label are one object. The label `__ignore__`
is an ignored region, and `_background_` is no object.
"""

import base64
import math
import re
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from rsd2.io.labels.masks import join_groups, mask_label
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import expecting
from rsd2.io.labels.values import is_true
from rsd2.structures.labels import Label, LabelledImage, bounds, centered, ellipse_label, point_label, polygon_label

# Old versions start with the whole image as text.
_MARK = re.compile(
    r'"shapes"\s*:\s*\[\s*(\].*"imagePath"|\{.{0,200}?"(label|points)")|"imageData"\s*:\s*"[^"]{999}', re.DOTALL
)
_POLYGONS = ("polygon", "rotation", "oriented_rectangle", "quadrilateral")


def find(reading: Reading) -> list[Path]:
    """The files that could be in this format."""
    found = reading.folder.starting_with(lambda head: head.lstrip()[:1] != "[" and _MARK.search(head), ".json")
    return reading.folder.among_namesakes(found, ".json")


def read(reading: Reading, files: list[Path]) -> None:
    """Add the files' labels to their images."""
    for path in files:
        with expecting("LabelMe's shapes", path):
            content = reading.text.json(path)
            if image := reading.find_namesake(path, content.get("imagePath") or "", len(content["shapes"])):
                size = float(content.get("imageWidth") or 0), float(content.get("imageHeight") or 0)
                reading.add(image, join_groups(_grouped(reading, content["shapes"], image, path)), path, size)


def _grouped(reading: Reading, shapes: list[Any], image: LabelledImage, path: Path) -> Iterator[tuple[Any, Label]]:
    for number, shape in enumerate(shapes, 1):
        where = f"shape {number}"
        name = reading.class_or_object(shape["label"], path, where)
        kind = (shape.get("shape_type") or "polygon").strip().lower()
        if name == "_background_":
            reading.report("background", "a shape marks background, and is no object", path, where)
        elif not (labels := _labels(shape, kind, name, image, where)):
            reading.skip_shape(kind, name, path, where)
        else:
            flags = shape.get("flags") or {}
            difficult = is_true(shape.get("difficult") or flags.get("difficult"))
            group = shape.get("group_id") if kind == "polygon" else None
            for label in labels:
                yield group, label._replace(difficult=True) if difficult else label


def _labels(shape: dict[str, Any], kind: str, name: str, image: LabelledImage, where: str) -> list[Label]:
    points = [value for x, y in shape["points"] for value in (float(x), float(y))]
    if not points:
        return []
    if kind == "rectangle":
        return [Label(name, bounds(points), where=where)]
    if kind in _POLYGONS:
        return [polygon_label(name, points, where)]
    if kind == "circle":
        diameter = 2 * math.dist(points[:2], points[2:])
        return [ellipse_label(name, centered(points[0], points[1], diameter, diameter), where=where)]
    if kind in ("point", "points"):
        return [point_label(name, x, y, where) for x, y in zip(points[::2], points[1::2], strict=True)]
    if kind == "mask":
        return [mask_label(name, _decode(shape["mask"]), int(points[0]), int(points[1]), image, where)]
    return []


def _decode(mask: str) -> np.ndarray:
    try:
        return np.asarray(Image.open(BytesIO(base64.b64decode(mask)), formats=["PNG"]).convert("L")) > 0
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError("a mask is no PNG") from error
