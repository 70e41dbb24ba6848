"""Detections as files. The suffix picks the format."""

import csv
import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from rsd2.data.formats.table import escape
from rsd2.detections import Detections
from rsd2.errors import FileError
from rsd2.files import atomic_path


class Result(NamedTuple):
    path: Path
    width: int
    height: int
    found: Detections


def check_output(path: Path) -> None:
    """Fail before the work, not after it."""
    if path.suffix.lower() not in _WRITERS or path.is_dir():
        raise FileError(path, f"the output must be a file that ends in {' or '.join(_WRITERS)}")
    path.parent.mkdir(parents=True, exist_ok=True)


def write_results(path: Path, results: Sequence[Result], classes: Sequence[str]) -> None:
    with atomic_path(path) as scratch:
        _WRITERS[path.suffix.lower()](scratch, results, classes)


def _rounded(found: Detections) -> Iterator[tuple[list[float], float, int]]:
    return zip(found.boxes.round(3).tolist(), found.scores.round(7).tolist(), found.classes.tolist(), strict=True)


def _write_csv(path: Path, results: Sequence[Result], classes: Sequence[str]) -> None:
    with path.open("w", encoding="utf-8", errors="surrogateescape", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["image_path", "xmin", "ymin", "xmax", "ymax", "label", "score"])
        for result in results:
            for box, score, category in _rounded(result.found):
                writer.writerow([escape(str(result.path)), *box, escape(classes[category]), score])


def _write_coco(path: Path, results: Sequence[Result], classes: Sequence[str]) -> None:
    images: list[dict[str, object]] = []
    annotations: list[dict[str, object]] = []
    for image_id, result in enumerate(results, 1):
        images.append({"id": image_id, "file_name": str(result.path), "width": result.width, "height": result.height})
        for (x1, y1, x2, y2), score, category in _rounded(result.found):
            width, height = round(x2 - x1, 3), round(y2 - y1, 3)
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
    categories = [{"id": number, "name": name} for number, name in enumerate(classes, 1)]
    path.write_text(
        json.dumps({"categories": categories, "annotations": annotations, "images": images}), encoding="utf-8"
    )


_WRITERS: dict[str, Callable[[Path, Sequence[Result], Sequence[str]], None]] = {
    ".csv": _write_csv,
    ".json": _write_coco,
}
