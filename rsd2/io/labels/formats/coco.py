"""COCO JSON. Classes are matched by name, so ids may start anywhere and differ between files."""

import os
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from pycocotools import mask

from rsd2.errors import FileError
from rsd2.io.labels.given_splits import splits_in_name
from rsd2.io.labels.reading import Reading
from rsd2.structures.labels import Box, Label, bounds

_HEAD = 2**20
_KEYS = re.compile(r'"(images|annotations|categories)"\s*:')
_SCORED = re.compile(r'"score"\s*:')


def find(reading: Reading) -> list[Path]:
    """COCO's own captions and keypoints are passed over."""
    files = [
        path for path in reading.with_suffix(".json") if not path.name.startswith(("captions_", "person_keypoints_"))
    ]
    return [
        path for path in files if (head := reading.text.head(path, _HEAD)).lstrip()[:1] == "{" and _KEYS.search(head)
    ]


def is_scored(reading: Reading, path: Path) -> bool:
    return _SCORED.search(reading.text.head(path, _HEAD)) is not None


def read(reading: Reading, files: list[Path]) -> None:
    for path in files:
        content = reading.text.json(path)
        names = category_names(content, path)
        reading.declare(list(names.values()), path)
        if "annotations" not in content:
            reading.report("ignored file", "it lists images but has no annotations", path)
            continue
        entries = image_entries(content, path)
        labels = defaultdict(list)
        for position, item in enumerate(section(content, "annotations", path)):
            where = f"annotation {item.get('id', f'number {position + 1}')}"
            if (image_id := as_id(item.get("image_id"))) in entries:
                labels[image_id].append(_label(item, names, path, where))
            else:
                reading.report("missing image", f'image {image_id} is not in "images"; left out', path, where)
        for image_id, entry in entries.items():
            if image := reading.find_image(entry["file_name"], path, len(labels[image_id])):
                image.source_id, image.source_classes = image_id, names
                image.splits |= splits_in_name(Path(os.path.relpath(path, reading.root)))
                width, height = as_id(entry.get("width")), as_id(entry.get("height"))
                size = (width, height) if isinstance(width, int) and isinstance(height, int) else None
                reading.add(image, labels[image_id], path, size)


def section(content: Any, key: str, path: Path) -> list[dict[str, Any]]:
    items = content.get(key) if isinstance(content, dict) else None
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise FileError(path, f'"{key}" must be a list of objects')
    return items


def as_id(value: Any) -> int | str:
    """7, 7.0 and "7" are one id."""
    if isinstance(value, int):
        return value
    text = str(value).strip().removesuffix(".0")
    return int(text) if text.isdecimal() and len(text) < 100 else text


def category_names(content: Any, path: Path) -> dict[Any, str]:
    names: dict[Any, str] = {}
    for category in section(content, "categories", path):
        key = as_id(category.get("id"))
        name = str("" if category.get("name") is None else category["name"]).strip() or str(key)
        if names.setdefault(key, name) != name:
            raise FileError(path, f"category id {key} is both {names[key]} and {name}")
    return names


def image_entries(content: Any, path: Path) -> dict[int | str, dict[str, Any]]:
    entries: dict[int | str, dict[str, Any]] = {}
    for entry in section(content, "images", path):
        key = as_id(entry.get("id"))
        if not isinstance(entry.get("file_name"), str):
            raise FileError(path, f'image {key} has no "file_name"')
        if entries.setdefault(key, entry)["file_name"] != entry["file_name"]:
            raise FileError(path, f"image id {key} is both {entries[key]['file_name']} and {entry['file_name']}")
    return entries


def corners(bbox: Any) -> Box:
    """COCO's x, y, width, height as x1, y1, x2, y2. Writers of JSON turn NaN into null."""
    x, y, width, height = (float("nan" if value is None else value) for value in bbox)
    return x, y, x + width, y + height


def _label(item: dict[str, Any], names: dict[Any, str], path: Path, where: str) -> Label:
    if (category := as_id(item.get("category_id"))) not in names:
        raise FileError(path, f'{where} has category {category}, which is not in "categories"')
    try:
        outline = _outline(item.get("segmentation"))
        box = corners(item["bbox"]) if item.get("bbox") or not outline else _outline_box(outline)
    except (KeyError, OverflowError, TypeError, ValueError) as error:
        found = {key: str(item.get(key))[:60] for key in ("bbox", "segmentation")}
        raise FileError(path, f"{where} needs a bbox of four numbers or a segmentation, but has {found}") from error
    crowd, difficult = (item.get(key) in (1, "1") for key in ("iscrowd", "difficult"))
    return Label(names[category], box, outline, difficult, crowd, where)


def _outline(segmentation: Any) -> Any:
    if not segmentation or isinstance(segmentation, dict):
        return segmentation or None
    polygons = segmentation if isinstance(segmentation[0], list) else [segmentation]
    if any(len(polygon) % 2 for polygon in polygons):
        raise ValueError("a polygon has an odd number of coordinates")
    return [list(map(float, polygon)) for polygon in polygons if len(polygon) >= 6] or None


def _outline_box(outline: Any) -> Box:
    if isinstance(outline, list):
        return bounds([value for polygon in outline for value in polygon])
    if not all(side > 0 for side in outline["size"]):
        raise ValueError("a mask has no size")
    encoded = mask.frPyObjects(outline, *outline["size"]) if isinstance(outline["counts"], list) else outline
    return corners(mask.toBbox(encoded))
