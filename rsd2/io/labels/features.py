"""From the features of any GIS format to labels in pixels.

A feature whose `image_path` names an image belongs to that image alone, as do those of a file that is named after one.
Any other is an object on each raster that holds its centre. A polygon is an object with an outline, which is a rotated
box if it has four corners, and a point is an object of unknown size. `add_drawings` then adds the layers that hold
objects.
"""

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely import GeometryType

from rsd2.errors import FileError
from rsd2.io.labels.class_names import CLASS_FIELDS
from rsd2.io.labels.csv_file import IMAGE_FIELDS
from rsd2.io.labels.layers import Drawing, Layer, ReadLayers, names_a_study_area
from rsd2.io.labels.parts import objects_in
from rsd2.io.labels.placing import Atlas, Placed, are_below_the_axis, centred_on, lie_on, rows_downwards
from rsd2.io.labels.reading import BLANK_CLASS, Reading
from rsd2.io.labels.values import is_true, simplify
from rsd2.io.rasters.georeference import Georeference
from rsd2.io.rasters.raster import Raster
from rsd2.structures.labels import Label, Where, point_label, spelled_as
from rsd2.structures.upright import UprightBoxes

_WEAK_FIELDS = ("name", "type")  # in map data they are often sparse, and `name` is often a place's own
_FLAGS = {"difficult": ("difficult",), "crowd": ("iscrowd", "crowd"), "ignored": ("ignore", "ignored")}
_AT_ONCE = 10_000  # features, since shapely copies each for its parts and again for its ring
_GRAZING = 0.1  # of a shape's box
_MISSING = Path()  # stands for an image that a feature names, and that is not there
_STRAIGHT = 0.01  # pixels by which a vertex may lie off a side, and be no corner


def read(reading: Reading, files: list[Path], read_layers: ReadLayers) -> None:
    """Put each of the files' layers among the reading's `drawings`."""
    images = _Images(reading)
    for path in files:
        namesake = images.readable(reading.folder.index.find(path.stem, path))
        layers = read_layers(path, reading.text)
        for layer in layers:
            drawing = Drawing(path, layer.name, namesake, {namesake: []} if namesake else {})
            try:
                _draw(drawing, layer if len(layers) > 1 else layer._replace(name=""), images)
            except FileError as error:  # which is no fault in a study area
                drawing.error = error
            reading.drawings.append(drawing)


class _Images:
    """The folder's images, each opened only if it is needed."""

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self._places: dict[Path, Georeference] = {}

    def readable(self, path: Path | None) -> Path | None:
        return path if path and self.reading.header(path) else None

    def size(self, path: Path) -> tuple[int, int]:
        header = self.reading.header(path)
        assert header is not None
        return header.upright_size

    def place(self, path: Path) -> Georeference:
        if path not in self._places:
            with Raster(path) as raster:
                self._places[path] = raster.georeference
        return self._places[path]

    @functools.cached_property
    def mapped(self) -> Atlas:
        paths = filter(self.readable, self.reading.folder.index.paths)
        return Atlas({path: place for path in paths if (place := self.place(path)).is_exact})


def _draw(drawing: Drawing, layer: Layer, images: _Images) -> None:
    """Fill in the drawing's labels and problems."""
    places = layer.places()
    owners = _stated_images(drawing, layer, images)
    recorded = images.reading.recorded_images(layer.record, drawing.path)
    drawing.labels |= {path: [] for path in recorded}
    shapes, features = _objects(drawing, layer, places, may_be_empty=bool(owners))
    drawing.has_points = bool((shapely.get_type_id(shapes) == GeometryType.POINT).any())
    names = _class_names(drawing, layer, images.reading.folder.options.label_field, features, places)
    flags = {flag: layer.field(*fields) or () for flag, fields in _FLAGS.items()}
    flags = {flag: values for flag, values in flags.items() if any(map(is_true, values))}
    is_placed = np.zeros(len(shapes), bool)
    placed = list(_place(drawing, layer, shapes, [owners[i] for i in features if owners], recorded, images))
    for (path, indices, in_pixels), is_own in zip(placed, _are_objects(placed, len(shapes), images), strict=True):
        is_placed[indices] = True
        rows = features[indices].tolist()
        labels = []
        for start in range(0, len(rows), _AT_ONCE):
            part = rows[start : start + _AT_ONCE]
            labels += _labels(
                in_pixels[start : start + _AT_ONCE], [names[row] for row in part], [places[row] for row in part]
            )
        for flag, values in flags.items():
            labels = [_flagged(label, flag, values[row]) for label, row in zip(labels, rows, strict=True)]
        for row in np.flatnonzero(~is_own).tolist():
            labels[row] = labels[row]._replace(kind="ignored")  # `add_drawings` still needs its name
        drawing.labels.setdefault(path, []).extend(labels)
    for row in features[~is_placed].tolist():
        drawing.report("outside every image", f"{names[row]} is left out", places[row])


def _are_objects(placed: list[Placed], count: int, images: _Images) -> list[np.ndarray]:
    """For each image, which of the shapes on it are its objects. The others only reach into it.

    A shape whose centre is on no image belongs to the one that shows most of it, unless it only grazes that too.
    """
    claims = []
    best = np.full(count, _GRAZING)
    for path, indices, in_pixels in placed:
        boxes = UprightBoxes(shapely.bounds(in_pixels))
        shares = boxes.clip((0, 0, *images.size(path))).areas / np.maximum(boxes.areas, 1e-12)
        claims.append(np.where(centred_on(boxes.values, *images.size(path)) | (boxes.areas == 0), 2, shares))
        np.maximum.at(best, indices, claims[-1])
    return [claim >= best[indices] for claim, (_, indices, _) in zip(claims, placed, strict=True)]


def _flagged(label: Label, flag: str, value: object) -> Label:
    if not is_true(value):
        return label
    if flag == "ignored":
        return label.as_ignored()
    return label._replace(difficult=True) if flag == "difficult" else label._replace(crowd=True)


def _stated_images(drawing: Drawing, layer: Layer, images: _Images) -> list[Path | None]:
    """The image that each feature names, or nothing if none names one that is there."""
    is_table = drawing.path.suffix.lower() in (".csv", ".tsv")
    values = layer.field(*IMAGE_FIELDS) if is_table else layer.field("imagepath")
    if values is None and is_table:  # then too, its numbers may be pixels
        first, *others = images.reading.folder.index.paths
        owner = drawing.namesake or (None if others else images.readable(first))
        return [owner] * len(layer.shapes) if owner else []
    if values is None:
        return []
    references = _texts(values)
    names = dict.fromkeys(filter(None, references))
    paths = {name: images.readable(images.reading.folder.find_path(name, drawing.path)) for name in names}
    for path in filter(None, paths.values()) if is_table else ():
        drawing.labels.setdefault(path, [])  # a row with no shape lists an image with no objects
    if is_table and paths and not any(paths.values()) and not images.mapped.places:
        raise FileError(drawing.path, f"none of the images that it names is there; one is {next(iter(names))}")
    if paths and not any(paths.values()):
        drawing.report("missing image", f"no image is named {next(iter(names))}, so its features go by where they lie")
    return [paths[name] or _MISSING if name else None for name in references] if any(paths.values()) else []


def _objects(
    drawing: Drawing, layer: Layer, places: Sequence[Where], may_be_empty: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A polygon, several near ones or a point for each object, and the index of its feature."""
    shapes = layer.shapes.copy()
    for row in np.flatnonzero(shapely.get_type_id(shapes) == GeometryType.GEOMETRYCOLLECTION).tolist():
        shapes[row] = _main_parts(shapes[row])
    kinds = shapely.get_type_id(shapes)
    is_finite = np.isfinite(shapely.bounds(shapes)).all(axis=1) & np.isfinite(shapely.length(shapes))
    is_single = is_finite & np.isin(kinds, (GeometryType.POINT, GeometryType.POLYGON, GeometryType.MULTIPOLYGON))
    is_many = is_finite & (kinds == GeometryType.MULTIPOINT)
    for row in np.flatnonzero(~is_single & ~is_many).tolist():
        is_empty = shapes[row] is None or shapes[row].is_empty
        if not (is_empty and may_be_empty):
            kind = "nothing" if is_empty else f"a {shapes[row].geom_type} with no finite area"
            drawing.report("not a polygon", f"its geometry is {kind}; left out", places[row])
    points, owners = shapely.get_parts(shapes[is_many], return_index=True)
    has_parts = is_single & (shapely.get_num_geometries(shapes) > 1) & (not layer.record)  # rsd2 writes one object each
    clusters = [(row, part) for row in np.flatnonzero(has_parts).tolist() for part in objects_in(shapes[row])]
    is_single &= ~has_parts
    features = np.concatenate(
        [np.flatnonzero(is_single), np.array([row for row, _ in clusters], int), np.flatnonzero(is_many)[owners]]
    )
    order = np.argsort(features, kind="stable")
    objects = np.concatenate([shapes[is_single], np.array([part for _, part in clusters], object), points])
    return objects[order], features[order]


def _main_parts(collection: shapely.Geometry) -> shapely.Geometry:
    """Beside a polygon, a point only holds its caption."""
    parts = [part for part in shapely.get_parts(shapely.get_parts(collection)) if not part.is_empty]
    if polygons := [part for part in parts if part.geom_type == "Polygon"]:
        return shapely.MultiPolygon(polygons)
    points = [part for part in parts if part.geom_type == "Point"]
    return shapely.MultiPoint(points) if len(points) == len(parts) else collection


def _class_names(
    drawing: Drawing, layer: Layer, wanted: str | None, features: np.ndarray, places: Sequence[Where]
) -> list[str]:
    """One for each feature. With no attribute for it, the class is the layer's name."""
    default = layer.name or "object"
    field = _class_field(layer, wanted)
    drawing.has_classes = field is not None and (bool(wanted) or field not in _WEAK_FIELDS)
    if field is None:
        if wanted and len(features):
            cause = f"has no attribute {wanted!r}, only: {', '.join(layer.fields) or 'none'}"
            drawing.error = FileError(drawing.path, f"its layer {layer.name} {cause}" if layer.name else cause)
        others = [name for name in layer.fields if simplify(name) not in IMAGE_FIELDS and any(layer.fields[name])]
        if others and len(features):
            drawing.report("no class", f"no attribute looks like a class, so all are `{default}`; see --label-field")
        return [default] * len(layer.shapes)
    names = _texts(layer.field(field) or ())
    for row in features.tolist() if not all(names) else ():
        if not names[row]:
            drawing.report("no class", BLANK_CLASS, places[row])
    classes = [name for name in dict.fromkeys(names) if name and name != "__ignore__" and not names_a_study_area(name)]
    only = classes[0] if len(set(spelled_as(classes, classes, exact=False).values())) == 1 else "object"
    return [name or only for name in names]


def _class_field(layer: Layer, wanted: str | None) -> str | None:
    if wanted:
        return simplify(wanted) if layer.field(simplify(wanted)) is not None else None
    for field in CLASS_FIELDS:
        names = set(_texts(layer.field(field) or ()))
        repeats = "" not in names and len(names) <= max(3, len(layer.shapes) // 2)
        if any(names) and (field not in _WEAK_FIELDS or repeats):
            return field
    return None


def _texts(values: Sequence[Any]) -> list[str]:
    return [value.strip() if isinstance(value, str) else _text(value) for value in values]


def _text(value: Any) -> str:
    """Whole numbers arrive as floats when some are missing, and the missing ones as NaN."""
    if value is None or value != value:
        return ""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _place(
    drawing: Drawing, layer: Layer, shapes: np.ndarray, owners: list[Path | None], recorded: list[Path], images: _Images
) -> Iterator[Placed]:
    """First on the images that the features name, and the rest by where they lie.

    The rest keep to the images that the layer is of, if they lie on one, and not on another year's beside those.
    """
    is_left = np.ones(len(shapes), bool)
    by_owner = defaultdict(list)
    for index, owner in enumerate(owners):
        by_owner[owner].append(index)
    states_crs = layer.crs and not layer.is_crs_assumed
    for owner, listed in by_owner.items():
        indices = np.array(listed)
        if owner is _MISSING:
            is_left[indices] = False
        elif owner is not None:
            for path, rows, in_pixels in _place_on_own(drawing, layer, shapes[indices], owner, images):
                is_left[indices[rows]] = False
                yield path, indices[rows], in_pixels
    if not is_left.any() or (owners and not states_crs and not images.mapped.places):
        return
    own = {path: images.place(path) for path in (*recorded, *by_owner) if path and path is not _MISSING}
    indices = np.flatnonzero(is_left)
    own = {path: place for path, place in own.items() if place.is_exact and place.is_on_earth}
    for path, rows, in_pixels in Atlas(own).place(shapes[indices], layer.crs, drawing.path) if own else ():
        is_left[indices[rows]] = False
        yield path, indices[rows], in_pixels
    if not is_left.any():
        return
    namesake = drawing.namesake
    first, *others = images.reading.folder.index.paths
    photo = namesake or (None if others else images.readable(first))
    if photo and not images.place(photo).is_exact and (placed := _on_photo(shapes, photo, layer, images)):
        yield from placed
        return
    atlas = Atlas({namesake: images.place(namesake)}) if namesake else images.mapped
    if not atlas.places:
        cause = "no image has a georeference or this file's name, so the labels cannot be placed"
        unreadable = next((problem for problem in images.reading.problems if problem.kind == "unreadable image"), None)
        raise FileError(drawing.path, f"{cause}. {unreadable}" if unreadable else cause)
    crs = None if layer.is_crs_assumed and namesake and not atlas.places[namesake].crs else layer.crs
    if crs is None:
        drawing.report("assumed CRS", "it states no CRS, so it is taken to be in each raster's own")
    indices = np.flatnonzero(is_left)
    for path, rows, in_pixels in atlas.place(shapes[indices], crs, drawing.path):
        yield path, indices[rows], in_pixels


def _on_photo(shapes: np.ndarray, path: Path, layer: Layer, images: _Images) -> list[Placed]:
    """Shapes that were drawn in QGIS on an image that it cannot place. Their layer's CRS then means nothing."""
    is_in_pixels = (
        images.place(path).is_rough and (not layer.crs or layer.is_crs_assumed) and (shapely.area(shapes) >= 1).any()
    )
    if not (are_below_the_axis(shapes) or is_in_pixels):
        return []
    in_pixels = rows_downwards(shapes)
    is_on = lie_on(in_pixels, *images.size(path))
    return [(path, np.flatnonzero(is_on), in_pixels[is_on])] if is_on.any() else []


def _place_on_own(drawing: Drawing, layer: Layer, shapes: np.ndarray, path: Path, images: _Images) -> list[Placed]:
    """Shapes with no CRS are in the pixels of the image that they name, unless they lie on it as map coordinates."""
    if not images.place(path).is_exact and (placed := _on_photo(shapes, path, layer, images)):
        return placed
    if layer.crs and not layer.is_crs_assumed:
        return list(Atlas({path: images.place(path)}).place(shapes, layer.crs, drawing.path))
    is_on = lie_on(shapes, *images.size(path))
    x1, y1, x2, _ = shapely.bounds(shapes).T
    could_be_degrees = layer.is_crs_assumed and (np.abs(y1) <= 90).all() and (x2 - x1 < 1).any()
    if could_be_degrees and images.place(path).is_on_earth:
        placed = list(Atlas({path: images.place(path)}).place(shapes, layer.crs, drawing.path))
        if placed:  # which is no chance
            return placed
    if not is_on.all() and images.place(path).is_placed:
        placed = list(Atlas({path: images.place(path)}).place(shapes, None, drawing.path))
        if placed and len(placed[0][1]) > is_on.sum():
            return placed
    return [(path, np.flatnonzero(is_on), shapes[is_on])]


def _labels(shapes: np.ndarray, names: list[str], places: list[Where]) -> list[Label]:
    """Turn shapes in pixels into labels."""
    shapes = np.where(shapely.get_num_geometries(shapes) == 1, shapely.get_geometry(shapes, 0), shapes)
    detailed = np.flatnonzero(shapely.get_num_coordinates(shapes) > 5)
    # A rectangle may come with repeated corners, or with vertices along its sides.
    plain = shapely.simplify(shapes[detailed], _STRAIGHT, preserve_topology=False)
    is_quadrilateral = shapely.get_num_coordinates(plain) == 5
    shapes[detailed[is_quadrilateral]] = plain[is_quadrilateral]
    boxes = zip(*shapely.bounds(shapes).T.tolist(), strict=True)
    is_point = (shapely.get_dimensions(shapes) == 0).tolist()
    return [
        point_label(name, box[0], box[1], where) if point else Label(name, box, shape, False, False, where)
        for name, box, shape, point, where in zip(names, boxes, shapes, is_point, places, strict=True)
    ]
