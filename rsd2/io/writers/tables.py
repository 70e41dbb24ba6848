"""Detections in pixels, image by image: CSV and COCO JSON."""

import csv
import json
from collections.abc import Iterator, Sequence
from pathlib import Path

import shapely

from rsd2.io.labels.formats.table import escape
from rsd2.io.provenance import DETECTIONS
from rsd2.io.writers.record import CSV_COLUMNS, ImageDetections
from rsd2.structures.points import Points
from rsd2.structures.polygons import Polygons


def write_csv(path: Path, images: Sequence[ImageDetections]) -> None:
    """A row for each detection. An image's name keeps its bytes, so that it still opens."""
    with path.open("w", encoding="utf-8", errors="surrogateescape", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(CSV_COLUMNS + images[0].detections.shapes.table_columns)
        for image in images:
            for box, score, category, more in image.rows():
                writer.writerow([escape(image.name), *box, escape(image.class_names[category]), score, *more])


def write_coco(path: Path, images: Sequence[ImageDetections]) -> None:
    """A whole COCO file, whose annotations have a `score`. They are written one by one, since there may be millions."""
    info = {"description": DETECTIONS}
    categories = [{"id": number, "name": name} for number, name in enumerate(images[0].class_names, 1)]
    if isinstance(images[0].detections.shapes, Points):
        categories = [category | {"keypoints": ["center"], "skeleton": []} for category in categories]
    entries = [
        {"id": number, "file_name": image.name, "width": image.georeference.width, "height": image.georeference.height}
        for number, image in enumerate(images, 1)
    ]
    with path.open("w", encoding="utf-8") as file:
        file.write(f'{{"info": {json.dumps(info)}, "categories": {json.dumps(categories)}, "annotations": [')
        for number, annotation in enumerate(_annotations(images), 1):
            file.write(", " * (number > 1) + json.dumps({"id": number, **annotation}))
        file.write(f'], "images": {json.dumps(entries)}}}')


def _annotations(images: Sequence[ImageDetections]) -> Iterator[dict[str, object]]:
    for image_id, image in enumerate(images, 1):
        shapes = image.detections.shapes
        for row, ((x1, y1, x2, y2), score, category, more) in enumerate(image.rows()):
            width = round(x2 - x1, 3)
            height = round(y2 - y1, 3)
            yield {
                "image_id": image_id,
                "category_id": category + 1,
                "bbox": [x1, y1, width, height],
                "area": round(width * height, 3),
                "iscrowd": 0,
                "score": score,
            } | (_mask_fields(shapes.polygons[row]) if isinstance(shapes, Polygons) else _shape_fields(more))


def _mask_fields(polygon: shapely.Geometry) -> dict[str, object]:
    """COCO's polygons have no holes, so only the area leaves those out."""
    rings = [shapely.get_coordinates(part.exterior)[:-1] for part in shapely.get_parts(polygon)]
    return {"segmentation": [ring.round(3).ravel().tolist() for ring in rings], "area": round(polygon.area, 3)}


def _shape_fields(values: list[float]) -> dict[str, object]:
    """As in labels, an oriented box is a polygon and a point is a lone keypoint."""
    if len(values) == 2:
        return {"keypoints": [*values, 2], "num_keypoints": 1}
    if not values:
        return {}
    x1, y1, x2, y2, x3, y3, x4, y4 = values
    return {"segmentation": [values], "area": round(((x3 - x1) * (y4 - y2) - (y3 - y1) * (x4 - x2)) / 2, 3)}
