"""Labels in pixels, in one file: CSV and COCO JSON."""

import csv
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pycocotools import mask

from rsd2.io.labels.csv_file import escape
from rsd2.io.writers.labels.record import IGNORED, Labels, corners_of
from rsd2.io.writers.record import CSV_COLUMNS
from rsd2.structures.labels import Label
from rsd2.structures.oriented import OrientedBoxes
from rsd2.structures.points import Points


def write_csv(path: Path, labels: Labels) -> list[str]:
    """A row for each object: its upright bounds, then its corners if any box is rotated, and x, y if any is a point."""
    has_corners = labels.are_rotated
    has_points = any(image.points for image in labels.images)
    with path.open("w", encoding="utf-8", errors="surrogateescape", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(
            CSV_COLUMNS[:-1] + OrientedBoxes.table_columns * has_corners + Points.table_columns * has_points
        )
        for image in labels.images:
            name = escape(labels.name_of(image))
            for label in image.objects:
                is_point = label.kind == "point"
                row = [name, *_rounded(label.box), escape(label.name)]
                if has_corners:
                    row += [""] * 8 if is_point else _rounded(corners_of(label))
                if has_points:
                    row += _rounded(label.box[:2]) if is_point else ["", ""]
                writer.writerow(row)
    lost = "outlines", "keypoints", "crowds", "difficult objects", "ignored regions", "splits"
    return labels.losses(*lost)


def write_coco(path: Path, labels: Labels) -> list[str]:
    """A rotated box is a polygon, a point is a lone keypoint, and an ignored region is a crowd with `ignore`."""
    names = [*labels.classes, *([IGNORED] if any(image.ignored for image in labels.images) else [])]
    ids = {name: number for number, name in enumerate(names, 1)}
    with_points = {
        point.name for image in labels.images for point in image.objects if point.kind == "point" or point.keypoint
    }
    categories = [
        {"id": number, "name": name} | (Points.coco_category if name in with_points else {})
        for name, number in ids.items()
    ]
    entries = []
    annotations: list[dict[str, Any]] = []
    for image_id, image in enumerate(labels.images, 1):
        entries.append(
            {"id": image_id, "file_name": labels.name_of(image), "width": image.width, "height": image.height}
        )
        for label in image.objects + image.ignored:
            links = {"id": len(annotations) + 1, "image_id": image_id, "category_id": ids[label.name or IGNORED]}
            annotations.append(links | _annotation(label))
    content = {"info": {"description": labels.kind}, "categories": categories, "images": entries}
    path.write_text(json.dumps(content | {"annotations": annotations}), encoding="utf-8")
    return labels.losses("splits")


def _annotation(label: Label) -> dict[str, Any]:
    x1, y1, x2, y2 = _rounded(label.box)
    annotation: dict[str, Any] = {
        "bbox": _rounded((x1, y1, x2 - x1, y2 - y1)),
        "area": round(_area(label), 3),
        "iscrowd": int(label.crowd or label.kind == "ignored"),
        "segmentation": label.mask or list(map(_rounded, label.rings)),
    }
    if label.kind == "point" or label.keypoint:
        annotation |= {"keypoints": [*_rounded(label.keypoint or (x1, y1)), 2], "num_keypoints": 1}
    if label.kind == "ignored":
        annotation["ignore"] = 1
    if label.difficult:
        annotation["difficult"] = 1
    return annotation


def _area(label: Label) -> float:
    if not (runs := label.mask):
        return float(label.shape.area)
    return float(mask.area(mask.frPyObjects(runs, *runs["size"]) if isinstance(runs["counts"], list) else runs))


def _rounded(values: Iterable[float]) -> list[Any]:
    return [round(float(value), 3) + 0.0 for value in values]  # the sum turns -0.0 into 0.0
