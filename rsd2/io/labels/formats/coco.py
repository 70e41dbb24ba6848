"""COCO JSON. Classes are matched by name, so ids may start anywhere and differ between files.

A `bbox` is x, y, width and height in pixels. Tools depart from that:

- CVAT writes a rotated box unrotated, with `attributes.rotation` in degrees clockwise about its centre.
- Detectron2's `bbox_mode` names another layout. Its rotated one has degrees anticlockwise.
- Scripts write shares of the image, two corners or a centre. That shows against the images, or against the outlines.
- `ignore` marks an ignored region, and a lone keypoint with no box is a point.
"""

import math
import re
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

from pycocotools import mask

from rsd2.errors import FileError
from rsd2.io.labels import layouts
from rsd2.io.labels.given_splits import mark_splits
from rsd2.io.labels.layouts import CENTERED, CORNERS, SIZED, Layout
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.values import is_true
from rsd2.structures.labels import (
    Box,
    Label,
    LabelledImage,
    bounds,
    box_label,
    centered,
    leans,
    point_label,
    polygon_label,
    polygon_of,
)

_HEAD = 2**20
_IMAGES = re.compile(r'"images"\s*:\s*\[\s*[^"\d\s]')
_ANNOTATIONS = re.compile(r'"annotations"\s*:\s*\[')
_SCORED = re.compile(r'"score"\s*:')
_OTHER_TASKS = ("captions_", "person_keypoints_", "panoptic_", "stuff_", "labels_default")
_MODES = ("XYXY_ABS", "XYWH_ABS", "XYXY_REL", "XYWH_REL", "XYWHA_ABS")  # Detectron2's, in the order of their numbers
_UNKNOWN_ANGLES = frozenset({"angle", "rotation", "theta", "rbbox", "rbox", "obb"})


class _Convention(NamedTuple):
    layout: Layout = SIZED
    in_shares: bool = False


def find(reading: Reading) -> list[Path]:
    """The files for COCO's other tasks are passed over, unless keypoints are all there is."""
    files = reading.folder.starting_with(_fits, ".json", size=_HEAD)
    instances = [path for path in files if not path.name.startswith(_OTHER_TASKS)]
    if any(path.name.startswith("instances_") for path in instances):
        return instances
    others = [path for path in files if not path.name.startswith(_OTHER_TASKS[:2])]
    return others or [path for path in files if path.name.startswith("person_keypoints_")]


def _fits(head: str) -> bool:
    """Counts such as `"images": 3` are no COCO, and neither are Label Studio's notes, which list only categories."""
    if head.lstrip()[:1] == "[":
        return False
    has_categories = '"categories"' in head
    if _ANNOTATIONS.search(head) and (has_categories or '"image_id"' in head):
        return True
    return bool(_IMAGES.search(head)) or (has_categories and len(head) > _HEAD // 4)


def is_scored(reading: Reading, path: Path) -> bool:
    """Tell whether the file holds detections."""
    return _SCORED.search(reading.text.head(path, _HEAD)) is not None


def read(reading: Reading, files: list[Path]) -> None:
    """Add the files' labels to their images."""
    for path in files:
        content = reading.text.json(path)
        if "annotations" not in content:
            reading.report("ignored file", "it lists images but has no annotations", path)
            continue
        names = category_names(content, path)
        reading.declare(list(names.values()), path)
        entries = image_entries(content, path)
        items = defaultdict(list)
        for position, item in enumerate(section(content, "annotations", path), 1):
            where = f"annotation {item['id']}" if "id" in item else f"annotation number {position}"
            if (image_id := as_id(item.get("image_id"))) in entries:
                items[image_id].append((item, where))
            else:
                reading.report("missing image", f'image {image_id} is not in "images"; left out', path, where)
        images = {
            image_id: image
            for image_id, entry in entries.items()
            if (image := reading.find_image(entry["file_name"], path, len(items[image_id])))
        }
        convention = _convention(reading, [(item, images[key]) for key in images for item, _ in items[key]], path)
        for image_id, image in images.items():
            image.source_id = image_id
            image.source_classes = names
            mark_splits(reading, image, path)
            labels = [_label(item, names, convention, image, path, where) for item, where in items[image_id]]
            width = as_id(entries[image_id].get("width"))
            height = as_id(entries[image_id].get("height"))
            size = (width, height) if isinstance(width, int) and isinstance(height, int) else None
            reading.add(image, labels, path, size)


def section(content: Any, key: str, path: Path) -> list[dict[str, Any]]:
    """One of the file's three lists."""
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
    """The class names by id."""
    names: dict[Any, str] = {}
    for category in section(content, "categories", path):
        key = as_id(category.get("id"))
        name = str("" if category.get("name") is None else category["name"]).strip() or str(key)
        if names.setdefault(key, name) != name:
            raise FileError(path, f"category id {key} is both {names[key]} and {name}")
    return names


def image_entries(content: Any, path: Path) -> dict[int | str, dict[str, Any]]:
    """The images by id."""
    entries: dict[int | str, dict[str, Any]] = {}
    for entry in section(content, "images", path):
        key = as_id(entry.get("id"))
        if not isinstance(entry.get("file_name"), str):
            raise FileError(path, f'image {key} has no "file_name"')
        if entries.setdefault(key, entry)["file_name"] != entry["file_name"]:
            raise FileError(path, f"image id {key} is both {entries[key]['file_name']} and {entry['file_name']}")
    return entries


def corners(bbox: Any) -> Box:
    """COCO's x, y, width, height as x1, y1, x2, y2."""
    return layouts.to_box(_numbers(bbox), SIZED)


def _numbers(values: Any) -> list[float]:
    """Writers of JSON turn NaN into null."""
    return [float("nan" if value is None else value) for value in values]


def _convention(reading: Reading, items: list[tuple[dict[str, Any], LabelledImage]], path: Path) -> _Convention:
    """How the boxes with no `bbox_mode` are written. Reports any departure from COCO's own way."""
    for key in sorted({key for item, _ in items for key in _UNKNOWN_ANGLES.intersection(item) if item[key]}):
        reading.report("angle not applied", f'"{key}" has no known convention, so "bbox" is used as it is', path)
    plain = [(item.get("bbox"), image) for item, image in items if "bbox_mode" not in item]
    samples = [(box, image) for box, image in plain if isinstance(box, list) and len(box) == 4]
    try:
        in_shares = layouts.are_shares([box for box, _ in samples])
        if in_shares:
            reading.report("assumed layout", layouts.SHARES, path)
            samples = [(layouts.to_pixels(box, image), image) for box, image in samples]
        others = layouts.better_layouts(samples, SIZED, (CORNERS,), tolerated=max(1, len(samples) / 4))
        outlined = None if in_shares else _layout_of_outlines([item for item, _ in items[:: len(items) // 200 + 1]])
    except (KeyError, OverflowError, TypeError, ValueError):  # `_label` names the annotation
        return _Convention()
    if outlined and outlined != SIZED:
        reading.report("assumed layout", f"the boxes are read as `{outlined}`, which fits their outlines", path)
    elif others and not outlined:
        reading.report("assumed layout", layouts.explain(CORNERS, SIZED), path)
    return _Convention(outlined or (CORNERS if others else SIZED), in_shares)


def _layout_of_outlines(items: list[dict[str, Any]]) -> Layout | None:
    """The layout in which every box is the bounds of its polygons, if there is one."""
    pairs = [
        (item["bbox"], _outline_box(outline))
        for item in items
        if "bbox_mode" not in item
        and item.get("bbox")
        and isinstance(outline := _outline(item.get("segmentation")), list)
    ]
    for layout in (SIZED, CORNERS, CENTERED) if pairs else ():
        if all(math.dist(layouts.to_box(_numbers(box), layout), around) < 2 for box, around in pairs):
            return layout
    return None


def _label(
    item: dict[str, Any], names: dict[Any, str], convention: _Convention, image: LabelledImage, path: Path, where: str
) -> Label:
    if (category := as_id(item.get("category_id"))) not in names:
        raise FileError(path, f'{where} has category {category}, which is not in "categories"')
    try:
        label = _shape(item, names[category], convention, image, where)
        if label.kind == "object" and (keypoint := _lone_keypoint(item)) and all(map(math.isfinite, keypoint)):
            label = label._replace(keypoint=keypoint)
    except (AttributeError, IndexError, KeyError, OverflowError, TypeError, ValueError) as error:
        found = {key: str(item[key])[:60] for key in ("bbox", "bbox_mode", "segmentation") if key in item}
        raise FileError(path, f"{where} needs a bbox of four numbers or a segmentation, but has {found}") from error
    crowd = is_true(item.get("iscrowd"))
    if is_true(item.get("ignore")) and not crowd:
        return label.as_ignored()
    difficult = is_true(item.get("difficult"))
    return label._replace(crowd=crowd, difficult=difficult) if crowd or difficult else label


def _shape(item: dict[str, Any], name: str, convention: _Convention, image: LabelledImage, where: str) -> Label:
    values = _numbers(item.get("bbox") or ())
    outline = _outline(item.get("segmentation"))
    if not outline and not any(values[2:]) and (keypoint := _lone_keypoint(item)):
        return point_label(name, *keypoint, where)
    if "bbox_mode" in item:
        mode = item["bbox_mode"]
        mode = _MODES[mode] if isinstance(mode, int) else _MODES[_MODES.index(mode.rpartition(".")[2].upper())]
        if mode == "XYWHA_ABS":
            x, y, width, height, angle = values
            return box_label(name, centered(x, y, width, height), -angle, where)
        convention = _Convention(CORNERS if mode.startswith("XYXY") else SIZED, mode.endswith("REL"))
    if convention.in_shares:
        values = layouts.to_pixels(values, image)
        if isinstance(outline, list) and layouts.are_shares(outline):
            outline = [layouts.to_pixels(polygon, image) for polygon in outline]
    if len(values) == 8:
        return polygon_label(name, values, where)
    box = layouts.to_box(values, convention.layout) if values or not outline else _outline_box(outline)
    attributes = item.get("attributes")
    # CVAT leaves the angle on an ellipse too, whose mask and box are already turned.
    if isinstance(attributes, dict) and attributes.get("rotation") and not _is_turned(outline):
        return box_label(name, box, float(attributes["rotation"]), where)
    if isinstance(outline, dict):
        return Label(name, box, where=where, mask=outline)
    return Label(name, box, outline and polygon_of(outline), False, False, where)


def _lone_keypoint(item: dict[str, Any]) -> tuple[float, float] | None:
    """Its x and y, which are NaN for the three zeros of one that was never placed."""
    keypoints = item.get("keypoints")
    if not (isinstance(keypoints, list) and len(keypoints) == 3) or isinstance(keypoints[0], list | dict):
        return None
    x, y, visibility = map(float, keypoints)
    return (x, y) if x or y or visibility else (math.nan, math.nan)


def _is_turned(outline: Any) -> bool:
    """Tell whether an outline says more than the unrotated box does."""
    if not isinstance(outline, list):
        return outline is not None
    return len(outline) > 1 or len(outline[0]) > 8 or (len(outline[0]) == 8 and leans(outline[0]))


def _outline(segmentation: Any) -> Any:
    if not segmentation or isinstance(segmentation, dict):
        return segmentation or None
    polygons = segmentation if isinstance(segmentation[0], list) else [segmentation]
    if any(len(polygon) % 2 for polygon in polygons):
        raise ValueError("a polygon has an odd number of coordinates")
    opened = [polygon[:-2] if len(polygon) == 10 and polygon[:2] == polygon[-2:] else polygon for polygon in polygons]
    return [list(map(float, polygon)) for polygon in opened if len(polygon) >= 6] or None


def _outline_box(outline: Any) -> Box:
    if isinstance(outline, list):
        return bounds([value for polygon in outline for value in polygon])
    if not all(side > 0 for side in outline["size"]):
        raise ValueError("a mask has no size")
    encoded = mask.frPyObjects(outline, *outline["size"]) if isinstance(outline["counts"], list) else outline
    return corners(mask.toBbox(encoded))
