"""Convert a user's labels, or rsd2's detections, to a file in another format. It needs no torch."""

import logging
import os
from pathlib import Path

from rsd2.data.dataset import read_dataset
from rsd2.io.archives import archive_around, local_file
from rsd2.io.files import refuse_overwriting
from rsd2.io.labels.formats import coco, geojson, geopackage, geoparquet, table
from rsd2.io.labels.layers import names_a_study_area
from rsd2.io.labels.options import ReadOptions
from rsd2.io.labels.text import TextReader
from rsd2.io.layer_records import read_layer_records
from rsd2.io.provenance import CONVERTED_DETECTIONS, CONVERTED_LABELS, DETECTIONS, kind_of, read_record
from rsd2.io.rasters.band_files import band_files
from rsd2.io.writers.labels import Labels, Target

logger = logging.getLogger(__name__)


def convert_labels(data: Path, options: ReadOptions, images: Path | None, target: Target) -> None:
    """Read `data`, with the images under `images` if it is given, and write it to `target`."""
    data = Path(os.path.abspath(data.expanduser()))
    holds_detections = _holds_detections(data)
    kind = CONVERTED_DETECTIONS if holds_detections else CONVERTED_LABELS
    refuse_overwriting([target.path], [data, archive_around(data) or data])
    with target.output(kind).claimed():
        root = images or (_folder_of_images(data) if holds_detections else None)
        dataset = read_dataset(data, options, Path(os.path.abspath(root.expanduser())) if root else None)
        dataset.log_problems()
        refuse_overwriting([target.path], [dataset.root, *dataset.label_files])
        splits = dataset.splits if target.format == "yolo" else {}
        labels = Labels(dataset.root, dataset.images, dataset.classes, kind, splits)
        losses = target.write(labels) + labels.losses("labelled areas")
    if holds_detections:
        logger.warning("The scores are left out, since labels have none")
    for loss in losses:
        logger.warning("%s %s", target.path.name, loss)


def _holds_detections(data: Path) -> bool:
    file = local_file(data)
    if not file.is_file():
        return False
    if data.suffix.lower() == ".gpkg":
        records = read_layer_records(file).items()
        kinds = {record and record.kind for name, record in records if record or not names_a_study_area(name)}
        return bool(kinds) and kinds <= {DETECTIONS, CONVERTED_DETECTIONS}
    if data.suffix.lower() == ".csv" and table.has_scores(TextReader(), data):  # whoever wrote or changed it
        return True
    return kind_of(data) in (DETECTIONS, CONVERTED_DETECTIONS)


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
    if suffix == ".json":
        return [entry["file_name"] for entry in coco.image_entries(text.json(path), path).values()]
    if suffix == ".csv":
        names = [row.image for row in table.read_rows(text, path)]
        records = [read_record(path)]
    else:
        layers = {".gpkg": geopackage, ".parquet": geoparquet}.get(suffix, geojson).layers(path, text)
        names = [name for layer in layers for name in layer.field("imagepath") or () if name and isinstance(name, str)]
        records = [layer.record for layer in layers]
    return names + [name for record in records if record for name in record.image_names]
