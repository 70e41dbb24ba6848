"""A manifest of SageMaker Ground Truth, which Roboflow exports too: JSON Lines, with an image's `source-ref` on each.

A labelling job adds a key of its own name, whose `annotations` have `left`, `top`, `width` and `height` in pixels, and
a `class_id` that `<name>-metadata` maps to a class. An image that no job has labelled is left out.
"""

from pathlib import Path
from typing import Any

from rsd2.errors import FileError
from rsd2.io.labels.given_splits import mark_splits
from rsd2.io.labels.layouts import SIZED, to_box
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import expecting, parse_json
from rsd2.structures.labels import Label


def find(reading: Reading) -> list[Path]:
    """The files that could be in this format."""
    return reading.folder.starting_with(
        lambda head: '"source-ref"' in head and '"class_id"' in head, ".manifest", ".jsonl"
    )


def read(reading: Reading, files: list[Path]) -> None:
    """Add the files' labels to their images."""
    for path in files:
        for number, line in reading.text.lines(path):
            with expecting("an image with the boxes of a labelling job", path, number):
                entry = parse_json(line, path, number)
                if job := _job(entry, reading.folder.options.label_field, path, number):
                    _add(reading, entry, job, path, number)


def _job(entry: dict[str, Any], wanted: str | None, path: Path, number: int) -> str | None:
    """A job that corrects another keeps the other's boxes beside its own."""
    jobs = [key for key, value in entry.items() if isinstance(value, dict) and "annotations" in value]
    if wanted:
        return wanted if wanted in jobs else None
    if len(jobs) > 1:
        raise FileError(path, f"has the boxes of {' and '.join(jobs)}; choose one with --label-field", number)
    return jobs[0] if jobs else None


def _add(reading: Reading, entry: dict[str, Any], job: str, path: Path, number: int) -> None:
    names = entry[f"{job}-metadata"]["class-map"]
    labels = []
    for item in entry[job]["annotations"]:
        box = to_box([float(item[key]) for key in ("left", "top", "width", "height")], SIZED)
        labels.append(Label(reading.class_or_object(names[str(item["class_id"])], path, number), box, where=number))
    if image := reading.find_image(entry["source-ref"], path, len(labels), number):
        size = (entry[job].get("image_size") or [{}])[0]
        mark_splits(reading, image, path)
        reading.add(image, labels, path, (float(size.get("width", 0)), float(size.get("height", 0))))
