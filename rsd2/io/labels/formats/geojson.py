"""GeoJSON: a FeatureCollection, a Feature or a bare geometry, as .geojson or .json.

RFC 7946 has it in longitude and latitude. The older `crs` member is obeyed if it names a CRS, and never followed if it
links to one. With none, numbers that cannot be degrees are in each raster's own CRS, or in a plain image's pixels.
"""

import re
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from rasterio.crs import CRS

from rsd2.errors import FileError
from rsd2.io.labels import features
from rsd2.io.labels.layers import Layer, columns_of, parse_crs, simple_polygons
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import TextReader, expecting
from rsd2.io.provenance import read_record

_FEATURES = re.compile(r'"type"\s*:\s*"Feature(Collection)?"', re.IGNORECASE)


def find(reading: Reading) -> list[Path]:
    """The files that could be in this format. A STAC item is a Feature too, but is the footprint of an image."""
    others = reading.folder.starting_with(lambda head: _FEATURES.search(head) and "stac_version" not in head, ".json")
    return reading.folder.with_suffix(".geojson") + others


def is_scored(reading: Reading, path: Path) -> bool:
    """Tell whether the file holds detections.

    A score alone may be a tree's health, so they must name their image too.
    """
    head = reading.text.head(path)
    return '"score"' in head and '"image_path"' in head


def read(reading: Reading, files: list[Path]) -> None:
    """Lay the files' features over the images."""
    features.read(reading, files, layers)


def layers(path: Path, text: TextReader) -> list[Layer]:
    """The file's one layer."""
    content = text.json(path)
    with expecting("GeoJSON features", path):
        listed = _features(content, path)
        geometries = [feature.get("geometry") for feature in listed]
        fields = columns_of([feature.get("properties") or {} for feature in listed])
        # PostGIS states the CRS in each geometry.
        crs = _crs(content, path) or _crs(next(filter(None, geometries), {}), path)
        layer = Layer(_shapes(geometries), fields, crs, record=read_record(path))
    return [layer if crs else layer.in_degrees_if_possible()]


def _features(content: Any, path: Path) -> list[Any]:
    if isinstance(content, dict) and "features" in content:
        return [item if "coordinates" not in item else {"geometry": item} for item in content["features"] or []]
    if isinstance(content, dict) and "geometry" in content:
        return [content]
    if isinstance(content, dict) and content.keys() & {"coordinates", "geometries"}:
        return [{"geometry": content}]
    raise FileError(path, "is not a GeoJSON FeatureCollection")


def _crs(member: dict[str, Any], path: Path) -> CRS | None:
    crs = member.get("crs") or {}
    if isinstance(crs, str):
        return parse_crs(crs, path)
    kind = str(crs.get("type")).lower()
    if kind == "epsg":
        return parse_crs(f"EPSG:{crs['properties']['code']}", path)
    return parse_crs(crs["properties"]["name"], path) if kind == "name" else None


def _shapes(geometries: list[Any]) -> np.ndarray:
    shapes = np.full(len(geometries), None)
    rings = {}
    points = {}
    for index, geometry in enumerate(geometries):
        if not geometry:
            continue
        kind = geometry["type"]
        parts = geometry.get("coordinates") or []
        if kind == "MultiPolygon" and len(parts) == 1:
            kind = "Polygon"
            parts = parts[0]
        if kind == "Polygon" and len(parts) == 1 and len(parts[0]) > 3:
            rings[index] = parts[0]
        elif kind == "Point" and parts:
            points[index] = parts
        else:
            shapes[index] = _any_shape(geometry)
    if rings:
        corners = _flat(list(chain.from_iterable(rings.values())))
        shapes[list(rings)] = simple_polygons(corners, map(len, rings.values()))
    if points:
        shapes[list(points)] = shapely.points(_flat(list(points.values())))
    return shapes


def _flat(positions: list[list[float]]) -> np.ndarray:
    """(N, 2), without heights. What is not finite becomes infinite, since a ring that starts with NaN cannot close."""
    if set(map(len, positions)) != {2}:
        positions = [[position[0], position[1]] for position in positions]
    points = np.array(list(chain.from_iterable(positions)), float).reshape(-1, 2)
    return np.where(np.isfinite(points), points, np.inf)


def _any_shape(geometry: dict[str, Any]) -> shapely.Geometry | None:
    try:
        return shapely.force_2d(shapely.geometry.shape(geometry))
    except (ValueError, shapely.errors.ShapelyError):  # too few points, or an unknown type: reported as no geometry
        return None
