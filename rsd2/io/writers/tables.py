"""Detections in pixels, image by image: CSV and COCO JSON."""

import csv
import json
from collections.abc import Iterator, Sequence
from pathlib import Path

from rsd2.io.labels.csv_file import escape
from rsd2.io.provenance import DETECTIONS
from rsd2.io.writers.record import CSV_COLUMNS, ImageDetections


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
    categories = [category | images[0].detections.shapes.coco_category for category in categories]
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
        rows = zip(image.rows(), image.detections.shapes.coco_fields(), strict=True)
        for ((x1, y1, x2, y2), score, category, _), shape_fields in rows:
            width = round(x2 - x1, 3)
            height = round(y2 - y1, 3)
            yield {
                "image_id": image_id,
                "category_id": category + 1,
                "bbox": [x1, y1, width, height],
                "area": round(width * height, 3),
                "iscrowd": 0,
                "score": score,
            } | shape_fields
