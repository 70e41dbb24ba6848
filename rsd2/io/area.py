"""The polygons to which training, scoring or prediction is limited, and the part of them that lies over an image."""

import os
from pathlib import Path

import numpy as np
import shapely
from rasterio.crs import CRS

from rsd2.errors import FileError
from rsd2.io.archives import is_archive, unpacked
from rsd2.io.folder import walk
from rsd2.io.labels.class_names import CLASS_FIELDS
from rsd2.io.labels.formats import flatgeobuf, geojson, geopackage, geoparquet, kml, shapefile, wkt
from rsd2.io.labels.layers import Layer, ReadLayers, names_a_study_area, split_layer
from rsd2.io.labels.placing import are_below_the_axis, check_on_earth, rows_downwards
from rsd2.io.labels.text import TextReader
from rsd2.io.rasters.georeference import Georeference

_READERS: dict[str, ReadLayers] = {
    ".geojson": geojson.layers,
    ".json": geojson.layers,
    ".gpkg": geopackage.layers,
    ".shp": shapefile.layers,
    ".fgb": flatgeobuf.layers,
    ".parquet": geoparquet.layers,
    ".geoparquet": geoparquet.layers,
    ".kml": kml.layers,
    ".kmz": kml.layers,
    ".csv": wkt.layers,
    ".tsv": wkt.layers,
}
_STEPS = 256  # into which a line across an image is cut, since it bends in another CRS
_TOLERANCE = 0.01  # pixels
_LARGEST_PATCH = 45  # degrees. A larger polygon with a side from 170 to -170 does go the long way round


class Area:
    """Polygons in one CRS. With no CRS they are in each image's own, or in pixels if it has no georeference.

    Attributes:
        path: the file that they came from.
        layer: their layer in it, or "" if they are all of it.
    """

    def __init__(self, path: Path, layer: Layer) -> None:
        self.path = path
        self.layer = layer.name
        self.crs = layer.crs
        self._is_crs_assumed = layer.is_crs_assumed
        polygons = _polygons_of(layer.shapes)
        self._as_written = _valid(polygons)
        if self.crs and self.crs.is_geographic:
            polygons = np.array([_across_the_date_line(polygon) for polygon in polygons])
        self._tree = shapely.STRtree(_valid(polygons))

    def __str__(self) -> str:
        """What `read_area` takes to give this area again."""
        return f"{self.path}:{self.layer}" if self.layer else str(self.path)

    def in_pixels(self, place: Georeference, name: object = "an image") -> shapely.Geometry:
        """The part that lies over an image, in its pixels: a valid Polygon or MultiPolygon, which may be empty.

        Args:
            name: of the image, for the error if the area cannot be placed on it.
        """
        image = shapely.box(0, 0, place.width, place.height)
        could_be_pixels = self._is_crs_assumed or not self.crs or are_below_the_axis(self._as_written)
        if not place.is_exact and could_be_pixels and shapely.area(self._as_written).sum() >= 1:
            in_pixels = _merged(shapely.intersection(rows_downwards(self._as_written), image))
            if not (in_pixels.is_empty and (place.is_rough or (self.crs and not self._is_crs_assumed))):
                return in_pixels
        crs = self._crs_for(place, name)
        pieces = []
        for window in _windows(place, crs):
            near = self._tree.geometries[self._tree.query(shapely.box(*window))]
            clipped = _polygons_of(shapely.clip_by_rect(near, *window))
            dense = shapely.segmentize(clipped, max(window[2] - window[0], window[3] - window[1]) / _STEPS)
            pieces += list(shapely.transform(dense, lambda points: _finite(place.to_pixels(points, crs), self, name)))
        merged = _merged(_valid(np.array(pieces, object)))
        return _merged(np.array([merged.simplify(_TOLERANCE).intersection(image)]))

    def _crs_for(self, place: Georeference, name: object) -> CRS | None:
        """The CRS to convert from, or None if the polygons are in the image's own coordinates."""
        if self.crs is None:
            return None
        if place.is_on_earth and (self.crs.is_geographic or self.crs.is_projected):
            return self.crs
        if place.is_placed and (self.crs == place.crs or (self._is_crs_assumed and not place.crs)):
            return None
        lack = "has no CRS that it can be brought to" if place.is_placed else "has no georeference"
        remedy = "an area with no CRS is taken to be in the image's own coordinates, or pixels"
        raise FileError(self.path, f"is in {self.crs}, but {name} {lack}; {remedy}")


def read_area(path: str | os.PathLike[str]) -> Area:
    """The polygons of a GIS file, in any format that labels can be in.

    Of several layers, `project.gpkg:name` names one. Otherwise it is the only one with polygons, or the only one with
    a name such as `aoi` or `study_area`.
    """
    file, wanted = split_layer(path)
    layers = read_layers(file, wanted)
    names = ", ".join(layer.name for layer in layers)
    if wanted:
        layers = [layer for layer in layers if layer.name.lower() == wanted.lower()]
        if not layers:
            raise FileError(file, f"has no layer {wanted}, only: {names or 'none'}")
    layers = [layer for layer in layers if len(_valid(_polygons_of(layer.shapes)))]
    if not layers:
        raise FileError(file, "holds no polygons, which an area is made of")
    layers = [layer for layer in layers if names_a_study_area(layer.name)] or layers
    layer = layers[0]
    if len(layers) > 1 and file.suffix.lower() in (".kml", ".kmz"):  # its folders only sort what is one drawing
        layer = Layer(np.concatenate([folder.shapes for folder in layers]), {}, layer.crs)
    elif len(layers) > 1:
        names = ", ".join(layer.name for layer in layers)
        raise FileError(file, f"has polygons in the layers {names}; name one, as in {file.name}:{layers[-1].name}")
    layer = layer._replace(shapes=_study_areas_among(layer))
    corners = shapely.bounds(_polygons_of(layer.shapes)).reshape(-1, 2)
    if layer.crs and (layer.crs.is_geographic or layer.crs.is_projected) and not are_below_the_axis(layer.shapes):
        check_on_earth(np.vstack([corners.mean(axis=0), corners]), layer.crs, file)
    return Area(file, layer)


def read_layers(file: Path, wanted: str) -> list[Layer]:
    """Return the layers of a GIS file. Of a GeoPackage that has the `wanted` one, only that is read."""
    text = TextReader()
    suffix = file.suffix.lower()
    if is_archive(file):
        members = [file / member.relative_to(unpacked(file)) for member in walk(unpacked(file))]
        return [
            layer._replace(name=layer.name or member.stem)
            for member in members
            if member.suffix.lower() in _READERS.keys() - {".json", ".csv", ".tsv"}
            for layer in read_layers(member, "")
        ]
    if suffix not in _READERS:
        raise FileError(file, f"polygons must be in a file that ends in one of {', '.join(_READERS)}, or a zip of one")
    if suffix == ".gpkg" and wanted and (layers := geopackage.named_layers(file, [wanted])):
        return layers
    return _READERS[suffix](file, text)


def _study_areas_among(layer: Layer) -> np.ndarray:
    """The features of a class such as `study area`, where they share a layer with the labels, or else all."""
    is_study_area = np.array([names_a_study_area(str(name)) for name in layer.field(*CLASS_FIELDS) or ()], bool)
    is_class = layer.field(*CLASS_FIELDS[: CLASS_FIELDS.index("name")]) is not None
    return layer.shapes[is_study_area] if is_class and is_study_area.any() else layer.shapes


def _windows(place: Georeference, crs: CRS | None) -> list[np.ndarray]:
    """Boxes in `crs` that hold the image between them. Polygons are cut to these first: no CRS reaches everywhere."""
    points = place.to_map(place.outline(16), crs)
    points = points[np.isfinite(points).all(axis=1)]
    if len(points) < 3:
        return []
    steps = np.abs(points - np.roll(points, 1, axis=0))
    is_jump = steps[:, 0] > np.ptp(points[:, 0]) / 2  # from one edge of the world's map to the other
    margin = steps[~is_jump].max(axis=0, initial=0)
    is_east = points[:, 0] > (points[:, 0].min() + points[:, 0].max()) / 2
    sides = [points[is_east], points[~is_east]] if is_jump.any() else [points]
    windows = [np.concatenate([side.min(axis=0) - margin, side.max(axis=0) + margin]) for side in sides]
    if not (crs and crs.is_geographic):
        return windows
    if is_jump.sum() % 2:  # the image holds a pole
        latitudes = points[:, 1]
        south, north = (latitudes.min() - margin[1], 90) if latitudes.mean() > 0 else (-90, latitudes.max() + margin[1])
        windows = [np.array([west, south, west + 90, north]) for west in range(-180, 180, 90)]
    return [window + np.array([turn, 0, turn, 0]) for window in windows for turn in (-360, 0, 360)]


def _across_the_date_line(polygon: shapely.Polygon) -> shapely.Polygon:
    """A patch that is written from 179 to -179 degrees, as one from 179 to 181."""
    west, south, east, north = polygon.bounds
    if east - west <= 180:
        return polygon
    moved = shapely.transform(polygon, lambda points: np.column_stack([points[:, 0] % 360, points[:, 1]]))
    width = moved.bounds[2] - moved.bounds[0]
    return moved if 0 < width < _LARGEST_PATCH and north - south < _LARGEST_PATCH else polygon


def _finite(pixels: np.ndarray, area: Area, name: object) -> np.ndarray:
    if not np.isfinite(pixels).all():
        raise FileError(area.path, f"cannot be brought to the CRS of {name}; save it in that CRS")
    return pixels


def _polygons_of(shapes: np.ndarray) -> np.ndarray:
    """The single polygons within any shapes."""
    while (shapely.get_type_id(shapes) > shapely.GeometryType.POLYGON).any():
        shapes = shapely.get_parts(shapes)
    is_polygon = (shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(shapes)
    return shapes[is_polygon & np.isfinite(shapely.length(shapes))]


def _valid(polygons: np.ndarray) -> np.ndarray:
    return _polygons_of(shapely.make_valid(polygons)) if len(polygons) else np.zeros(0, object)


def _merged(shapes: np.ndarray) -> shapely.Geometry:
    polygons = _polygons_of(shapes)
    return shapely.union_all(polygons) if len(polygons) else shapely.Polygon()
