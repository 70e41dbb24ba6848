"""GeoJSON, GeoPackage and Shapefile polygons, reprojected onto the rasters that they belong to."""

import json
import re
import warnings
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from rasterio import warp
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS
from rasterio.errors import CRSError

from rsd2.errors import FileError
from rsd2.io.labels.formats.table import CLASS_FIELDS, simplify
from rsd2.io.labels.given_splits import splits_in_name
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import check_size
from rsd2.io.rasters.raster import Raster
from rsd2.structures.labels import Label, LabelledImage

_FEATURES = re.compile(r'"type"\s*:\s*"Feature(Collection)?"')
_MAGIC = {".gpkg": b"SQLite format 3", ".shp": b"\0\0\x27\x0a"}


class _Layer(NamedTuple):
    shapes: np.ndarray  # shapely polygons
    names: list[str]
    places: list[str]  # in the file, for messages
    crs: CRS | None  # None: that of each raster


class _Grid(NamedTuple):
    """Where a raster lies."""

    image: LabelledImage
    crs: CRS | None
    transform: Any

    def footprint(self) -> shapely.Polygon:
        width, height = self.image.width, self.image.height
        return shapely.Polygon(
            [self.transform @ corner for corner in ((0, 0), (width, 0), (width, height), (0, height))]
        )


def find_geojson(reading: Reading) -> list[Path]:
    others = [path for path in reading.with_suffix(".json") if _FEATURES.search(reading.text.head(path))]
    # A STAC item is a Feature too: the footprint of an image, not a label.
    return reading.with_suffix(".geojson") + [path for path in others if "stac_version" not in reading.text.head(path)]


def find_geopackage(reading: Reading) -> list[Path]:
    return reading.with_suffix(".gpkg")


def find_shapefile(reading: Reading) -> list[Path]:
    return reading.with_suffix(".shp")


def read(reading: Reading, files: list[Path]) -> None:
    """A file named after a raster labels that one. Any other labels each raster that its polygons touch."""
    grids = {path: _grid(image) for path in reading.index.paths if (image := reading.image(path))}
    mapped = _Atlas([grid for grid in grids.values() if not grid.transform.is_identity])
    for path in files:
        namesake = grids.get(reading.index.find(path.stem, path) or path)
        atlas = _Atlas([namesake]) if namesake else mapped
        if not atlas.sheets:
            raise FileError(path, "no image has a georeference or this file's name, so the labels cannot be placed")
        found: dict[Path, list[Label]] = {namesake.image.path: []} if namesake else {}
        for layer in _layers(reading, path, namesake):
            unplaced = set(range(len(layer.shapes)))
            for grid, labels in atlas.place(layer, path):
                found.setdefault(grid.image.path, []).extend(labels.values())
                unplaced.difference_update(labels)
            for index in sorted(unplaced):
                reading.report("outside every image", f"{layer.names[index]} is left out", path, layer.places[index])
        for image_path, image_labels in found.items():
            image = grids[image_path].image
            image.splits |= splits_in_name(path.relative_to(reading.root)) if not namesake else set()
            reading.add(image, image_labels, path)
    for image_path in grids.keys() - reading.sources.keys():
        del reading.images[image_path]  # nothing says that it was labelled at all


class _Atlas:
    """Rasters, indexed by footprint within each CRS."""

    def __init__(self, grids: list[_Grid]) -> None:
        self.sheets: dict[CRS | None, list[_Grid]] = {}
        for grid in grids:
            self.sheets.setdefault(grid.crs, []).append(grid)
        self._trees = {crs: shapely.STRtree([grid.footprint() for grid in sheet]) for crs, sheet in self.sheets.items()}

    def place(self, layer: _Layer, path: Path) -> Iterator[tuple[_Grid, dict[int, Label]]]:
        for crs, sheet in self.sheets.items():
            shapes = _reproject(layer, crs, path)
            touching: dict[int, list[int]] = {}
            for index, number in self._trees[crs].query(shapes, "intersects").T.tolist():
                touching.setdefault(number, []).append(index)
            for number, indices in touching.items():
                if labels := _labels(layer, shapes, indices, sheet[number]):
                    yield sheet[number], labels


def _grid(image: LabelledImage) -> _Grid:
    with Raster(image.path) as raster:
        return _Grid(image, raster.crs or None, raster.transform)


def _layers(reading: Reading, path: Path, namesake: _Grid | None) -> list[_Layer]:
    import pyogrio  # a second GDAL, so loaded only for those who need it

    check_size(path)
    source: Path | bytes = path.absolute()
    states_crs = True
    if magic := _MAGIC.get(path.suffix.lower()):
        with path.open("rb") as file:  # GDAL picks its driver by content, and some drivers open further files
            if not file.read(16).startswith(magic):
                raise FileError(path, f"is not the {path.suffix} file that its name says")
    else:
        source, states_crs = _plain_geojson(reading, path)

    layers = []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about repeated ids and the like, which do not matter here
            names = [name for name, kind in pyogrio.list_layers(source) if kind] if magic else [None]
            for name in names:
                meta, _, geometry, columns = pyogrio.raw.read(
                    source, layer=name, force_2d=True, datetime_as_string=True
                )
                shapes = shapely.from_wkb(geometry, on_invalid="ignore")
                crs = CRS.from_user_input(meta["crs"]) if meta["crs"] else None
                if not states_crs and not _could_be_degrees(shapes, namesake):
                    crs = None
                if crs is None and len(shapes):
                    reading.report("assumed CRS", "it states no CRS, so it is taken to be in each raster's own", path)
                fields = dict(zip(meta["fields"], columns, strict=True))
                layers.append(_layer(reading, path, str(name) if len(names) > 1 else "", shapes, fields, crs))
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, CRSError, UnicodeError) as error:
        raise FileError(path, f"cannot read the features: {error}") from error
    return layers


def _plain_geojson(reading: Reading, path: Path) -> tuple[bytes, bool]:
    """The features as UTF-8 for GDAL, and whether they name a CRS. A link to a CRS is never followed."""

    def without_links(value: Any) -> Any:
        if isinstance(value, dict):
            linked = {key for key, item in value.items() if key.lower() == "crs" and not _is_crs_name(item)}
            return {
                key: item if key == "coordinates" else without_links(item)
                for key, item in value.items()
                if key not in linked
            }
        return [without_links(item) for item in value] if isinstance(value, list) else value

    content = without_links(reading.text.json(path))
    if not isinstance(content, dict) or content.get("type") not in ("FeatureCollection", "Feature"):
        raise FileError(path, "is not a GeoJSON FeatureCollection")
    features = content.get("features") if content["type"] == "FeatureCollection" else [content]
    plain = {"type": "FeatureCollection", **({"crs": content["crs"]} if "crs" in content else {}), "features": features}
    return json.dumps(plain).encode(), "crs" in content


def _is_crs_name(crs: Any) -> bool:
    return isinstance(crs, dict) and str(crs.get("type")).lower() in ("name", "epsg")


def _could_be_degrees(shapes: np.ndarray, namesake: _Grid | None) -> bool:
    """RFC 7946 says that GeoJSON is in degrees, but map and pixel coordinates are common."""
    if namesake and namesake.crs is None:
        return False
    points = shapely.get_coordinates(shapes)
    return not len(points) or bool(np.mean((np.abs(points) <= (360, 90)).all(axis=1)) > 0.5)


def _layer(
    reading: Reading, path: Path, title: str, shapes: np.ndarray, fields: dict[str, np.ndarray], crs: CRS | None
) -> _Layer:
    places = [f"{title} feature {number}".strip() for number in range(1, len(shapes) + 1)]
    names = _class_names(reading, path, fields, len(shapes), title or "object")
    usable = (shapely.get_dimensions(shapes) == 2) & np.isfinite(shapely.length(shapes)) & ~shapely.is_empty(shapes)
    for index in np.flatnonzero(~usable):
        kind = "nothing" if shapes[index] is None else f"a {shapes[index].geom_type} with no finite area"
        reading.report("not a polygon", f"its geometry is {kind}; left out", path, places[index])
    for index in np.flatnonzero(usable & np.array([not name for name in names], bool)):
        reading.report("no class", "its class is empty, so it is read as `object`", path, places[index])
    kept = np.flatnonzero(usable)
    return _Layer(shapes[kept], [names[i] or "object" for i in kept], [places[i] for i in kept], crs)


def _class_names(reading: Reading, path: Path, fields: dict[str, np.ndarray], count: int, default: str) -> list[str]:
    def texts(values: np.ndarray) -> list[str]:
        # Whole numbers arrive as floats when some are missing, and the missing ones as NaN.
        return [
            "" if v is None or v != v else str(int(v) if isinstance(v, float) and v.is_integer() else v).strip()
            for v in values.tolist()
        ]

    columns = {simplify(name): values for name, values in fields.items()}
    if (wanted := reading.options.label_field) and count:
        if simplify(wanted) not in columns:
            raise FileError(path, f"has no attribute {wanted!r}, only: {', '.join(fields) or 'none'}")
        return texts(columns[simplify(wanted)])
    for field in CLASS_FIELDS:
        names = texts(columns[field]) if field in columns else []
        # In map data, `name` and `type` are often sparse, and `name` is often a place's own name.
        if any(names) and (field not in ("name", "type") or (all(names) and len(set(names)) <= max(3, count // 2))):
            return names
    if fields and count:
        reading.report("no class", f"no attribute looks like a class, so all are `{default}`; see --label-field", path)
    return [default] * count


def _reproject(layer: _Layer, crs: CRS | None, path: Path) -> np.ndarray:
    if layer.crs is None or layer.crs == crs or not len(layer.shapes):
        return layer.shapes
    if crs is None:
        raise FileError(path, f"is in {layer.crs}, but its raster has no CRS")
    try:
        return shapely.transform(
            layer.shapes, lambda points: np.column_stack(warp.transform(layer.crs, crs, *points.T))
        )
    except CPLE_BaseError as error:
        raise FileError(path, f"cannot reproject from {layer.crs} to {crs}: {error}") from error


def _labels(layer: _Layer, shapes: np.ndarray, indices: list[int], grid: _Grid) -> dict[int, Label]:
    """The polygons at `indices` in the raster's pixels, by index. Those that only touch its edge are left."""
    to_pixels = np.reshape(~grid.transform, (3, 3))[:2]
    in_pixels = shapely.transform(shapes[indices], lambda points: points @ to_pixels[:, :2].T + to_pixels[:, 2])
    parts, owners = shapely.get_parts(in_pixels, return_index=True)
    points, rings = shapely.get_coordinates(shapely.get_exterior_ring(parts), return_index=True)
    values, ends = points.ravel().tolist(), (2 * np.bincount(rings, minlength=len(parts)).cumsum()).tolist()
    outlines: list[list[list[float]]] = [[] for _ in indices]
    for owner, (start, end) in zip(owners.tolist(), pairwise([0, *ends]), strict=True):
        if end > start:  # a part that is no polygon has no ring
            outlines[owner].append(values[start : end - 2])  # less the point that closes it
    return {
        index: Label(layer.names[index], (x1, y1, x2, y2), outline, where=layer.places[index])
        for index, outline, (x1, y1, x2, y2) in zip(indices, outlines, shapely.bounds(in_pixels).tolist(), strict=True)
        if min(x2, y2, grid.image.width - x1, grid.image.height - y1) > 1e-3
    }
