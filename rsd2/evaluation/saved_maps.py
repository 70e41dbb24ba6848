"""Saved detections on a map, brought into the pixels of the images that are scored."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import shapely

from rsd2.errors import FileError
from rsd2.io.archives import local_file
from rsd2.io.folder import ImageIndex
from rsd2.io.labels.formats import geojson, geopackage, geoparquet
from rsd2.io.labels.layers import Layer
from rsd2.io.labels.placing import Atlas, centred_on
from rsd2.io.labels.text import TextReader
from rsd2.io.layer_records import read_layer_records
from rsd2.io.provenance import DETECTIONS
from rsd2.io.rasters.footprints import read_place

_AT_ONCE = 10_000  # shapes, which bounds the memory of their copies


def detection_layers(path: Path, wanted: str, text: TextReader) -> list[Layer]:
    """The `wanted` layer or else rsd2's detections, in all their CRSs. If there are none, the file's only layer."""
    if path.suffix.lower() != ".gpkg":
        return (geoparquet if path.suffix.lower() == ".parquet" else geojson).layers(path, text)
    local_file(path).stat()  # or SQLite would only say that it cannot open it
    records = read_layer_records(local_file(path))
    own = [name for name, record in records.items() if record and record.kind == DETECTIONS]
    stems = {name: re.sub(r"_epsg_\d+$", "", name).lower() for name in records}
    names = [name for name in records if wanted.lower() in (name.lower(), stems[name])] if wanted else own or [*records]
    if len({stems[name] for name in names}) != 1:
        raise FileError(path, f"has the layers {', '.join(records) or 'none'}; name one, as in {path.name}:LAYER")
    return geopackage.named_layers(path, names)


def on_images(
    layer: Layer, path: Path, images: Sequence[Path], index: ImageIndex
) -> Iterator[tuple[Path, np.ndarray, np.ndarray]]:
    """Each of the `images`, with the rows of its detections and their shapes in its pixels.

    A detection counts on the image that it names. A map holds an object once, so it also counts on the sheets that were
    joined with that one and hold its centre. One that names no image counts on every image that holds its centre.
    """
    names = [name if isinstance(name, str) else "" for name in layer.field("imagepath") or [""] * len(layer.shapes)]
    groups = layer.record.images if layer.record else ()
    group_of = {name: number for number, group in enumerate(groups) for name in group}
    paths = {name: index.find(name, path) for name in {*names, *group_of} - {""}}
    if not any(paths.values()):
        names = [""] * len(names)
    groups_of_images = {paths[name]: number for name, number in group_of.items()}
    places = {image: place for image in images if (place := read_place(image))}
    if layer.crs is None and any(paths.values()) and not places:  # they are in the pixels of the images that they name
        rows_of = defaultdict(list)
        for row, name in enumerate(names):
            rows_of[paths.get(name)].append(row)
        for image in images:
            yield image, np.array(rows_of[image], int), layer.shapes[rows_of[image]]
        return
    if not places and len(names):
        raise FileError(path, "is a map, but the images have no georeference; score a .csv or a .json")
    atlas = Atlas(places)
    for start in range(0, len(names), _AT_ONCE):
        for image, rows, shapes in atlas.place(layer.shapes[start : start + _AT_ONCE], layer.crs, path):
            rows = rows + start
            group = groups_of_images.get(image, -1)
            is_own = np.array([paths.get(names[row]) == image for row in rows])
            is_joined = np.array([not names[row] or group_of.get(names[row]) == group for row in rows])
            is_centred = centred_on(shapely.bounds(shapes), places[image].width, places[image].height)
            is_kept = is_own | (is_joined & is_centred)
            yield image, rows[is_kept], shapes[is_kept]
