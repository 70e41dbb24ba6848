"""Give a GeoPackage the layers of a survey."""

import sqlite3
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from rasterio.crs import CRS

from rsd2.io.database import connect
from rsd2.io.layer_records import columns, layer_digest, store_layer_record
from rsd2.io.provenance import DETECTIONS, SURVEY_LAYER, Record
from rsd2.io.writers.geopackage import OutputLayers, copy_layer, drop_layer, version_of
from rsd2.io.writers.layers import draft_file, write_features

_FOUND: dict[str, type] = {"label": object, "score": float, "image_path": object}
_FIELDS: dict[str, dict[str, type]] = {
    "detections": _FOUND,
    "labels": {"label": object, "image_path": object},
    "plots": {"done": bool, "purpose": object, "image_path": object, "begun": bool},
    "preview": _FOUND,
}


def write_empty(path: Path, names: Sequence[str], crs: CRS | None, shape: str, version: str = "1.3") -> None:
    """Write a GeoPackage with some of a survey's layers, whose objects are each a "Point" or a "Polygon"."""
    for name in names:
        description = OutputLayers(path, name, DETECTIONS).description if name == "detections" else SURVEY_LAYER
        write_features(
            path,
            np.zeros(0, object),
            {field: np.zeros(0, kind) for field, kind in _FIELDS[name].items()},
            crs,
            layer=name,
            driver="GPKG",
            geometry_type="Polygon" if name == "plots" else shape,
            dataset_options={"VERSION": version},
            layer_options={"DESCRIPTION": description},
        )


def add_empty(database: sqlite3.Connection, names: Sequence[str], crs: CRS | None, shape: str) -> None:
    """Add such layers within the caller's transaction, in place of any that have their names."""
    with draft_file(".gpkg") as draft:
        write_empty(draft, names, crs, shape, version_of(database))
        with connect(draft) as source:
            for name in names:
                if columns(database, name):
                    drop_layer(database, name, is_for_good=False)
                copy_layer(source, database, name)
                if name == "detections":
                    store_layer_record(database, name, Record(DETECTIONS, {"": [layer_digest(database, name)]}))
