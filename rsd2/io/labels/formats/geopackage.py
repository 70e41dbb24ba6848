"""GeoPackage: every layer of features, each in its own CRS. With no attribute for it, the class is the layer's name.

In a file that is found in a folder, the user's layers are labels, and rsd2's detections never are. In one that the user
names, the layers from `rsd2 convert` are, or else the user's, or else the detections.
"""

from collections.abc import Callable, Collection
from pathlib import Path

from rsd2.io.archives import local_file
from rsd2.io.folder import is_image
from rsd2.io.labels import features
from rsd2.io.labels.layers import Layer, names_a_study_area, read_with_gdal
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import TextReader
from rsd2.io.layer_records import read_layer_records
from rsd2.io.provenance import CONVERTED, CONVERTED_LABELS

_START = rb"SQLite format 3\0"


def find(reading: Reading) -> list[Path]:
    """Those that hold more than what rsd2 wrote, and the one that the user named."""

    def may_hold_labels(path: Path) -> bool:
        marks = _marks(path).values()
        return (
            (not marks and not is_image(path))
            or not all(marks)
            or (reading.folder.with_converted and CONVERTED_LABELS in marks)
        )

    return [
        path
        for path in reading.folder.with_suffix(".gpkg")
        if path == reading.folder.named_file or may_hold_labels(path)
    ]


def read(reading: Reading, files: list[Path]) -> None:
    """Lay the files' features over the images."""

    def layers_of(path: Path, text: TextReader) -> list[Layer]:
        if path != reading.folder.named_file:
            return layers(path, text)
        marks = _marks(path)
        users = [name for name, mark in marks.items() if not mark]
        outlines = list(filter(names_a_study_area, users))
        if converted := [name for name, mark in marks.items() if mark in CONVERTED]:
            if others := [name for name in users if name not in outlines]:
                reading.report("ignored layer", f"{', '.join(converted)} is read, and not {', '.join(others)}", path)
            return named_layers(path, converted + outlines)
        return layers(path, text) if users != outlines else _read(path)

    features.read(reading, files, layers_of)


def layers(path: Path, text: TextReader) -> list[Layer]:
    """The user's layers or, if there are none, the converted ones, or else rsd2's detections."""
    marks = _marks(path)

    def wanted(names: list[str]) -> list[str]:
        users = [name for name in names if not marks.get(name)]
        return users or [name for name in names if marks[name] == CONVERTED_LABELS] or names

    return _read(path, wanted)


def named_layers(path: Path, wanted: Collection[str]) -> list[Layer]:
    """Those of the `wanted` layers that the file has, whoever wrote them."""
    lowered = {name.lower() for name in wanted}
    return _read(path, lambda names: [name for name in names if name.lower() in lowered])


def _read(path: Path, wanted: Callable[[list[str]], list[str]] = list) -> list[Layer]:
    found = read_with_gdal(path, _START, wanted)
    records = read_layer_records(local_file(path))
    return [layer._replace(record=records.get(layer.name)) for layer in found]


def _marks(path: Path) -> dict[str, str]:
    """For each layer of features, the kind of output that it is, or "" if it is the user's."""
    return {name: record.kind if record else "" for name, record in read_layer_records(local_file(path)).items()}
