"""Detections in pixels, image by image: CSV and COCO JSON."""

import csv
import json
from collections.abc import Iterator, Sequence
from pathlib import Path

from rsd2.io.files import atomic_path, write_text
from rsd2.io.labels.formats.table import escape
from rsd2.io.provenance import CSV_COLUMNS, MARK
from rsd2.io.writers.record import ImageDetections
from rsd2.structures.detections import Detections


def write_csv(path: Path, images: Sequence[ImageDetections]) -> None:
    """A row for each detection. An image's name keeps its bytes, so that it still opens."""
    with (
        atomic_path(path) as scratch,
        scratch.open("w", encoding="utf-8", errors="surrogateescape", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(CSV_COLUMNS)
        for image in images:
            for box, score, category in _rounded(image.detections):
                writer.writerow([escape(image.name), *box, escape(image.class_names[category]), score])


def write_coco(path: Path, images: Sequence[ImageDetections]) -> None:
    """A whole COCO file, whose annotations have a `score`."""
    entries: list[dict[str, object]] = []
    annotations: list[dict[str, object]] = []
    for image_id, image in enumerate(images, 1):
        size = {"width": image.georeference.width, "height": image.georeference.height}
        entries.append({"id": image_id, "file_name": image.name, **size})
        for (x1, y1, x2, y2), score, category in _rounded(image.detections):
            width = round(x2 - x1, 3)
            height = round(y2 - y1, 3)
            annotations.append(
                {
                    "id": len(annotations) + 1,
                    "image_id": image_id,
                    "category_id": category + 1,
                    "bbox": [x1, y1, width, height],
                    "area": round(width * height, 3),
                    "iscrowd": 0,
                    "score": score,
                }
            )
    content = {
        "info": {"description": f"Detections {MARK}"},
        "categories": [{"id": number, "name": name} for number, name in enumerate(images[0].class_names, 1)],
        "annotations": annotations,
        "images": entries,
    }
    write_text(path, json.dumps(content))


def _rounded(detections: Detections) -> Iterator[tuple[list[float], float, int]]:
    boxes, scores, classes = detections
    return zip(boxes.round(3).tolist(), scores.round(7).tolist(), classes.tolist(), strict=True)
