"""Bring a user's zones onto a survey's plane, with their names, their areas and the share that the imagery covers."""

import math
import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from rasterio.crs import CRS

from rsd2.errors import FileError, Rsd2Error
from rsd2.io.area import read_layers
from rsd2.io.labels.frames import is_frame
from rsd2.io.labels.layers import Layer, split_layer
from rsd2.io.labels.values import simplify
from rsd2.io.rasters.georeference import reproject
from rsd2.survey.counting.ground import Ground

EVERYWHERE = "all"
BY_IMAGE = "image"
_EQUAL_AREA = CRS.from_epsg(6933)
_WHOLE = 0.999  # a larger share falls short of 1 only by the bending of edges
_STEPS = 64  # into which a line across the imagery is cut, since it bends in another CRS


class Zones(NamedTuple):
    """Z zones."""

    names: list[Any]
    shapes: np.ndarray  # (Z,) the part of each that the imagery covers, on the plane
    km2: np.ndarray  # (Z,) each one's whole area. NaN if the imagery's scale is not known
    covered: np.ndarray  # (Z,) from 0 to 1
    near: np.ndarray  # (Z,) the part of each that lies on or around the imagery, on the plane
    outlines: np.ndarray  # (Z,) as the user gave them
    crs: CRS | None  # of those


def read_zones(by: Any, field: str | None, ground: Ground) -> Zones:
    """Return the zones of a file or a GeoDataFrame; with "image", the survey's images; with None, all its ground."""
    imagery = ground.imagery
    if by is None or (isinstance(by, str) and by == BY_IMAGE):
        folder = os.path.commonprefix([sheet.name for sheet in imagery.sheets]).rfind("/") + 1  # noqa: RUF071
        names = [sheet.name[folder:] for sheet in imagery.sheets] if by else [EVERYWHERE]
        shapes = ground.parts if by else np.array([shapely.union_all(ground.parts)])
        return Zones(names, shapes, _km2(shapes, imagery.crs), np.ones(len(names)), shapes, shapes, imagery.crs)
    source, layer, field = _layer_of(by, field)
    if any(sheet.mosaic < -1 for sheet in imagery.sheets):
        raise FileError(imagery.path, f"has several photos with no georeference, so count them by {BY_IMAGE!r}")
    crs = layer.crs if imagery.crs or not layer.is_crs_assumed else None
    if crs and not imagery.crs:
        raise Rsd2Error(f"{source} is in {crs}, but the imagery has no CRS")
    crs = crs or imagery.crs
    names, outlines = _named(source, layer, field)

    x1, y1, x2, y2 = shapely.total_bounds(ground.parts)
    around = shapely.box(x1, y1, x2, y2).buffer(max(x2 - x1, y2 - y1) / 20, join_style="mitre")
    # No CRS reaches everywhere, so zones are cut to the imagery's surroundings before they are moved.
    window = _moved(np.array([around]), imagery.crs, crs)[0].envelope
    if window.is_empty:
        raise Rsd2Error(f"{source} is in {crs}, which the imagery's {imagery.crs} cannot be brought to")
    near = _moved(shapely.intersection(outlines, window), crs, imagery.crs, math.sqrt(window.area) / _STEPS)
    pieces = defaultdict(list)
    for zone, part in ground.tree.query(near, "intersects").T.tolist():
        pieces[zone].append(ground.parts[part])
    shapes = np.array([shape & shapely.union_all(pieces[zone]) for zone, shape in enumerate(near)])
    if not shapely.area(shapes).any():
        raise Rsd2Error(f"no zone of {source} lies over the imagery; check its CRS")
    km2 = _km2(outlines, crs)
    shares = (
        _km2(shapes, imagery.crs) / km2 if np.isfinite(km2).all() else shapely.area(shapes) / shapely.area(outlines)
    )
    return Zones(names, shapes, km2, np.where(shares > _WHOLE, 1, shares), near, outlines, crs)


def _layer_of(by: Any, field: str | None) -> tuple[str, Layer, str | None]:
    """Return what to call the zones in a message, their layer, and the field that names them."""
    if is_frame(by):
        frame = by if by.ndim == 2 else by.to_frame("geometry")
        columns = {str(name): frame[name].tolist() for name in frame.columns.drop(frame.geometry.name)}
        crs = CRS.from_wkt(frame.crs.to_wkt()) if frame.crs else None
        return "the GeoDataFrame", Layer(frame.geometry.to_numpy(), columns, crs, lines=frame.index.tolist()), field
    if not isinstance(by, str | Path):
        raise Rsd2Error(f"by must be a GIS file, a GeoDataFrame or {BY_IMAGE!r}, but is {by!r:.100}")
    file, rest = split_layer(by)
    first, _, second = rest.partition(":")
    layers = [
        layer
        for layer in read_layers(file, first)
        if shapely.area(layer.shapes[~shapely.is_missing(layer.shapes)]).any()
    ]
    if named := [layer for layer in layers if first and layer.name.lower() == first.lower()]:
        layers, rest = named, second if second or named[0].field(simplify(first)) is None else first
    if not layers:
        raise FileError(file, "holds no polygons, which zones are made of")
    if len(layers) > 1:
        names = ", ".join(layer.name for layer in layers)
        raise FileError(file, f"has polygons in the layers {names}; name one, as in {file.name}:{layers[0].name}:FIELD")
    return str(file), layers[0]._replace(lines=range(1, len(layers[0].shapes) + 1)), field or rest or None


def _named(source: str, layer: Layer, field: str | None) -> tuple[list[Any], np.ndarray]:
    """Return the zones' names and outlines. Features that have one name in the user's `field` are one zone."""
    names: Sequence[Any] | None
    if field:
        if (names := layer.fields.get(field, layer.field(simplify(field)))) is None:
            raise Rsd2Error(f"{source} has no field {field!r}; choose from {', '.join(layer.fields) or 'none'}")
    else:
        texts = (values for values in layer.fields.values() if all(isinstance(value, str) for value in values))
        choices = layer.field("zone"), layer.field("name"), *texts, layer.field("id"), layer.lines
        names = next((own for own in choices if own is not None and len(set(own)) == len(layer.shapes)), layer.lines)
    parts = defaultdict(list)
    for name, shape in zip(np.array(names, object).tolist(), shapely.make_valid(layer.shapes), strict=True):
        if shape is not None and shape.area:
            parts["" if name is None or name != name else name].append(shape)
    if not parts:
        raise Rsd2Error(f"{source} holds no polygons, which zones are made of")
    return list(parts), np.array([own[0] if len(own) == 1 else shapely.union_all(own) for own in parts.values()])


def _moved(shapes: np.ndarray, source: CRS | None, target: CRS | None, step: float = 0) -> np.ndarray:
    """Return polygons in another CRS, with a corner after each `step`. Those that it does not cover are empty."""
    if source == target:
        return shapes
    dense = shapely.segmentize(shapes, step or np.nan_to_num(shapely.length(shapes) / 32).clip(min=1e-12))
    moved = shapely.transform(dense, lambda points: np.nan_to_num(reproject(points, source, target), nan=np.inf))
    return shapely.make_valid(np.where(np.isfinite(shapely.length(moved)), moved, shapely.Polygon()))


def _km2(shapes: np.ndarray, crs: CRS | None) -> np.ndarray:
    """Return the true areas on the ground."""
    if crs and (crs.is_geographic or crs.is_projected):
        return shapely.area(_moved(shapes, crs, _EQUAL_AREA)) / 1e6
    return np.full(len(shapes), np.nan)
