"""Detections as files. The suffix picks the format."""

import csv
import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from rasterio import warp
from rasterio.crs import CRS

from rsd2.errors import FileError
from rsd2.io.files import atomic_path
from rsd2.io.labels.formats.table import escape
from rsd2.structures.detections import Detections


class Result(NamedTuple):
    path: Path
    width: int
    height: int
    crs: Any  # rasterio's, or None
    transform: Any  # from pixels to the CRS
    classes: Sequence[str]
    found: Detections


def check_output(path: Path) -> None:
    """Fail before the work, not after it."""
    if path.suffix.lower() not in _WRITERS or path.is_dir():
        raise FileError(path, f"the output must be a file that ends in one of {', '.join(_WRITERS)}")
    path.parent.mkdir(parents=True, exist_ok=True)


def check_georeference(output: Path, result: Result) -> None:
    if output.suffix.lower() not in (".gpkg", ".geojson"):
        return
    if result.transform.is_identity or not result.crs:
        lack = "no georeference" if result.transform.is_identity else "no CRS in its georeference"
        raise FileError(result.path, f"has {lack}, which {output.suffix} needs; .csv and .json give pixels")
    if output.suffix.lower() == ".geojson" and not (result.crs.is_projected or result.crs.is_geographic):
        raise FileError(result.path, "has a local CRS, with no longitude and latitude for .geojson; use .gpkg")


def write_results(path: Path, results: Sequence[Result]) -> None:
    try:
        with atomic_path(path) as scratch:
            _WRITERS[path.suffix.lower()](scratch, results)
    except OSError as error:
        raise FileError(path, f"cannot be written: {error.strerror or error}") from error


def _rounded(found: Detections) -> Iterator[tuple[list[float], float, int]]:
    return zip(found.boxes.round(3).tolist(), found.scores.round(7).tolist(), found.classes.tolist(), strict=True)


def _write_csv(path: Path, results: Sequence[Result]) -> None:
    with path.open("w", encoding="utf-8", errors="surrogateescape", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["image_path", "xmin", "ymin", "xmax", "ymax", "label", "score"])
        for result in results:
            for box, score, category in _rounded(result.found):
                writer.writerow([escape(str(result.path)), *box, escape(result.classes[category]), score])


def _write_coco(path: Path, results: Sequence[Result]) -> None:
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
    categories = [{"id": number, "name": name} for number, name in enumerate(results[0].classes, 1)]
    path.write_text(
        json.dumps({"categories": categories, "annotations": annotations, "images": images}), encoding="utf-8"
    )


def _write_geojson(path: Path, results: Sequence[Result]) -> None:
    options = {"RFC7946": "YES", "COORDINATE_PRECISION": 8}
    _write_layer(path, results, CRS.from_epsg(4326), driver="GeoJSON", layer="detections", layer_options=options)


def _write_geopackage(path: Path, results: Sequence[Result]) -> None:
    systems: list[CRS] = []
    for result in results:  # by equality, since one CRS has many spellings
        systems += [] if result.crs in systems else [result.crs]
    for number, crs in enumerate(systems, 1):
        code = crs.to_epsg(confidence_threshold=100)
        layer = "detections" if len(systems) == 1 else f"detections_epsg_{code}" if code else f"detections_{number}"
        own = [result for result in results if result.crs == crs]
        # GDAL 3.6 warns of the default, version 1.4.
        _write_layer(path, own, crs, driver="GPKG", layer=layer, dataset_options={"VERSION": "1.3"})


def _write_layer(path: Path, results: Sequence[Result], crs: CRS, **options: Any) -> None:
    import pyogrio  # slow to import

    fields = {
        "label": np.concatenate([np.array(result.classes, object)[result.found.classes] for result in results]),
        "score": np.concatenate([result.found.scores.round(7) for result in results]),
        "image_path": np.repeat(
            np.array([str(result.path).encode(errors="replace").decode() for result in results], object),
            [len(result.found.scores) for result in results],
        ),
    }
    polygons = shapely.to_wkb(shapely.polygons(np.concatenate([_corners(result, crs) for result in results])))
    try:
        pyogrio.raw.write(
            path, polygons, list(fields.values()), list(fields), geometry_type="Polygon", crs=crs.to_wkt(), **options
        )
        written = pyogrio.read_info(path, options["layer"], force_feature_count=True)["features"]
    except RuntimeError as error:
        raise OSError(str(error)) from error
    if written != len(polygons):  # GDAL does not report every failed write
        raise OSError("the disk is full")


def _corners(result: Result, crs: CRS) -> np.ndarray:
    """(N, 4, 2) in `crs`, counter-clockwise."""
    pixels = result.found.boxes[:, [[0, 1], [2, 1], [2, 3], [0, 3]]][
        :, :: 1 if result.transform.determinant > 0 else -1
    ]
    x, y = result.transform @ tuple(pixels.reshape(-1, 2).T)
    if result.crs != crs and len(x):
        x, y = warp.transform(result.crs, crs, x, y)
    return np.column_stack([x, y]).reshape(-1, 4, 2)


_WRITERS: dict[str, Callable[[Path, Sequence[Result]], None]] = {
    ".csv": _write_csv,
    ".json": _write_coco,
    ".geojson": _write_geojson,
    ".gpkg": _write_geopackage,
}
