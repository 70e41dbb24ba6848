"""From a user's labels, or rsd2's detections, to a file in another format. It needs no torch."""

import logging
import os
from collections.abc import Iterator
from pathlib import Path

from rsd2.data.dataset import Dataset, read_dataset
from rsd2.io.archives import archive_around, local_file
from rsd2.io.converted import DETECTIONS, LABELS, holds_converted_labels
from rsd2.io.files import refuse_overwriting
from rsd2.io.labels.formats import coco, geojson, geopackage, table
from rsd2.io.labels.layers import names_an_outline
from rsd2.io.labels.reading import ReadOptions
from rsd2.io.labels.text import TextReader
from rsd2.io.provenance import is_own_output
from rsd2.io.rasters.band_files import band_files
from rsd2.io.writers.geopackage import own_descriptions
from rsd2.io.writers.labels import Labels, Target

logger = logging.getLogger(__name__)


def convert_labels(data: Path, options: ReadOptions, images: Path | None, target: Target) -> None:
    """Read `data`, with the images under `images` if it is given, and write it to `target`."""
    data = Path(os.path.abspath(data.expanduser()))
    holds_detections = _holds_detections(data)
    root = images or (_folder_of_images(data) if holds_detections else None)
    dataset = read_dataset(data, options, Path(os.path.abspath(root.expanduser())) if root else None)
    dataset.log_problems()
    refuse_overwriting([target.path], _inputs(data, dataset, target))
    losses = target.write(
        Labels(dataset.root, dataset.images, dataset.classes, DETECTIONS if holds_detections else LABELS)
    )
    if holds_detections:
        logger.warning("The scores are left out, since labels have none")
    for loss in losses:
        logger.warning("%s %s", target.path.name, loss)


def _inputs(data: Path, dataset: Dataset, target: Target) -> Iterator[Path]:
    """The user's files, read or not. A GeoPackage keeps its other layers, so it counts only if it was read."""
    yield from (data, archive_around(data) or data, dataset.root, *dataset.label_files)
    if target.format != "geopackage":
        yield from dataset.files


def _holds_detections(data: Path) -> bool:
    file = local_file(data)
    if not file.is_file():
        return False
    if data.suffix.lower() == ".gpkg":
        marks = [mark for name, mark in own_descriptions(file).items() if mark or not names_an_outline(name)]
        return any(marks) and not any(LABELS in mark or not mark for mark in marks)
    return is_own_output(data, file) and not holds_converted_labels(data)


def _folder_of_images(detections: Path) -> Path | None:
    """Prediction names each image as the user gave it, and its output often lies elsewhere."""
    paths = [Path(os.path.abspath(name)) for name in set(_image_names(detections))]
    if not paths or not all(local_file((band_files(path) or [path])[0]).is_file() for path in paths):
        return None
    folder = Path(os.path.commonpath([path.parent for path in paths]))
    return None if Path.home().is_relative_to(folder) and len({path.parent for path in paths}) > 1 else folder


def _image_names(path: Path) -> list[str]:
    text = TextReader()
    suffix = path.suffix.lower()
    if suffix == ".csv":
        return [row.image for row in table.read_rows(text, path)]
    if suffix == ".json":
        return [entry["file_name"] for entry in coco.image_entries(text.json(path), path).values()]
    layers = geopackage.layers(path, text) if suffix == ".gpkg" else geojson.layers(path, text)
    return [str(name) for layer in layers for name in layer.field("imagepath") or ()]
