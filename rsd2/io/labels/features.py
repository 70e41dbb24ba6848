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
from rasterio.crs import CRS
from rasterio.errors import CRSError

from rsd2.errors import FileError
from rsd2.io.archives import local_file
from rsd2.io.labels.formats.table import CLASS_FIELDS, simplify
from rsd2.io.labels.given_splits import splits_in_name
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import check_size
from rsd2.io.rasters.georeference import LONGITUDE_LATITUDE, Georeference, geocentric, reproject
from rsd2.io.rasters.ground import Spheres
from rsd2.io.rasters.raster import Raster
from rsd2.io.scratch import plain_name
from rsd2.io.writers.geopackage import holds_only_own_layers, own_layers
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
    place: Georeference


def find_geojson(reading: Reading) -> list[Path]:
    others = [path for path in reading.with_suffix(".json") if _FEATURES.search(reading.text.head(path))]
    # A STAC item is a Feature too: the footprint of an image, not a label.
    return reading.with_suffix(".geojson") + [path for path in others if "stac_version" not in reading.text.head(path)]


def find_geopackage(reading: Reading) -> list[Path]:
    """Those that hold more than rsd2's own detections, and the one that the user named."""
    named = getattr(reading, "named_file", None)
    return [
        path for path in reading.with_suffix(".gpkg") if path == named or not holds_only_own_layers(local_file(path))
    ]


def find_shapefile(reading: Reading) -> list[Path]:
    return reading.with_suffix(".shp")


def read(reading: Reading, files: list[Path]) -> None:
    """A file named after a raster labels that one. Any other labels each raster that its polygons touch."""
    grids = {path: _grid(image) for path in reading.index.paths if (image := reading.image(path))}
    mapped = [grid for grid in grids.values() if grid.place.is_placed]
    for path in files:
        named = reading.index.find(path.stem, path)
        if named and named not in grids and (image := reading.image(named)):
            grids[named] = _grid(image)
        namesake = grids.get(named or path)
        candidates = [namesake] if namesake else mapped
        if not candidates:
            raise FileError(path, "no image has a georeference or this file's name, so the labels cannot be placed")
        found: dict[Path, list[Label]] = {namesake.image.path: []} if namesake else {}
        for layer in _layers(reading, path, namesake):
            unplaced = set(range(len(layer.shapes)))
            for grid, labels in _place(layer, candidates, path):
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


def _place(layer: _Layer, grids: list[_Grid], path: Path) -> Iterator[tuple[_Grid, dict[int, Label]]]:
    """Each raster that the layer's shapes touch, with those shapes as its labels, by their index."""
    if not len(layer.shapes):
        return
    corners = shapely.bounds(layer.shapes).reshape(-1, 2)
    on_earth: list[_Grid] = []
    in_own_coordinates: list[_Grid] = []
    for grid in grids:
        if layer.crs and grid.place.is_on_earth:
            on_earth.append(grid)
        elif layer.crs is None or layer.crs == grid.place.crs:
            in_own_coordinates.append(grid)
        elif len(grids) == 1 or not grid.place.crs:
            raise FileError(path, f"is in {layer.crs}, but {grid.image.path.name} has no CRS that it can be brought to")
    if on_earth:
        points = geocentric(reproject(corners, layer.crs, LONGITUDE_LATITUDE))
        if np.isnan(points).all():
            raise FileError(path, f"its coordinates lie nowhere on Earth in the CRS that it states, {layer.crs}")
        yield from _place_near(layer, on_earth, Spheres.of_images([grid.place for grid in on_earth]), points)
    if in_own_coordinates:
        outlines = np.array([grid.place.to_map(grid.place.outline()) for grid in in_own_coordinates])
        footprints = Spheres.around(np.pad(outlines, ((0, 0), (0, 0), (0, 1))))
        yield from _place_near(layer, in_own_coordinates, footprints, np.pad(corners, ((0, 0), (0, 1))))


def _place_near(
    layer: _Layer, grids: list[_Grid], footprints: Spheres, corners: np.ndarray
) -> Iterator[tuple[_Grid, dict[int, Label]]]:
    """`corners` (2N, 3) are two opposite ones of each shape, in the space of the rasters' `footprints`."""
    pairs = footprints.touching(Spheres.around(corners.reshape(-1, 2, 3)))
    for rows in np.split(pairs, np.flatnonzero(np.diff(pairs[:, 0])) + 1) if len(pairs) else ():
        grid = grids[rows[0, 0]]
        if labels := _labels(layer, rows[:, 1].tolist(), grid):
            yield grid, labels


def _grid(image: LabelledImage) -> _Grid:
    with Raster(image.path) as raster:
        return _Grid(image, raster.georeference)


def _layers(reading: Reading, path: Path, namesake: _Grid | None) -> list[_Layer]:
    import pyogrio  # a second GDAL, so loaded only for those who need it

    file = local_file(path)
    check_size(file)
    source: str | bytes = plain_name(file)
    states_crs = True
    if magic := _MAGIC.get(path.suffix.lower()):
        with file.open("rb") as content:  # GDAL picks its driver by content, and some drivers open further files
            if not content.read(16).startswith(magic):
                raise FileError(path, f"is not the {path.suffix} file that its name says")
    else:
        source, states_crs = _plain_geojson(reading, path)

    layers = []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about repeated ids and the like, which do not matter here
            names = [name for name, kind in pyogrio.list_layers(source) if kind] if magic else [None]
            own = own_layers(file) if path.suffix.lower() == ".gpkg" else []
            names = [name for name in names if name not in own] or names  # with no others, the user has named the file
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
    if namesake and namesake.place.crs is None:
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


def _labels(layer: _Layer, indices: list[int], grid: _Grid) -> dict[int, Label]:
    """The polygons at `indices` in the raster's pixels, by index. Those that only touch its edge are left."""
    in_pixels = shapely.transform(layer.shapes[indices], lambda points: grid.place.to_pixels(points, layer.crs))
    parts, owners = shapely.get_parts(in_pixels, return_index=True)
    points, rings = shapely.get_coordinates(shapely.get_exterior_ring(parts), return_index=True)
    values, ends = points.ravel().tolist(), (2 * np.bincount(rings, minlength=len(parts)).cumsum()).tolist()
    outlines: list[list[list[float]]] = [[] for _ in indices]
    for owner, (start, end) in zip(owners.tolist(), pairwise([0, *ends]), strict=True):
        if end > start:  # a part that is no polygon has no ring
            outlines[owner].append(values[start : end - 2])  # less the point that closes it
    boxes = shapely.bounds(in_pixels).tolist()
    with np.errstate(invalid="ignore"):  # NaN, where the raster's CRS does not reach
        touches = shapely.intersects(
            shapely.box(1e-3, 1e-3, grid.image.width - 1e-3, grid.image.height - 1e-3), in_pixels
        )
    return {
        index: Label(layer.names[index], (x1, y1, x2, y2), outline, where=layer.places[index])
        for index, outline, (x1, y1, x2, y2), is_in in zip(indices, outlines, boxes, touches.tolist(), strict=True)
        if is_in
    }
