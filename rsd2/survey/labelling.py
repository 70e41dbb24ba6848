"""Change what is the person's: the classes, the plots and the labels. Each function works within one transaction."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import shapely

from rsd2.arguments import GEOMETRY_NAMES
from rsd2.errors import FileError, Rsd2Error, require_choice
from rsd2.io.survey.file import TRAINING, VALIDATION, Layers, Objects, Plot
from rsd2.io.survey.imagery import Sheet
from rsd2.io.survey.notes import write_notes
from rsd2.io.survey.schema import add_empty
from rsd2.io.survey.styles import store_styles
from rsd2.structures.labels import spelled_as

Drawn = tuple[str, shapely.Geometry]  # a class, and a shape in an image's pixels

_LONGEST_NAME = 200
_SAME = 0.05  # pixels, within which two shapes are one
_HELD_OUT = 5  # one plot in so many is for validation


def set_task(layers: Layers, classes: Sequence[str] = (), geometry: str | None = None) -> None:
    """Add classes, and choose the objects' shape. Points and boxes cannot change places once there are labels."""
    names = [*layers.classes, *map(_class_name, classes)]
    write_notes(layers.database, classes=list(dict.fromkeys(spelled_as(names, names, exact=False).values())))
    if geometry is not None:
        require_choice("geometry", geometry, GEOMETRY_NAMES)
        _hold(layers, points=geometry == "point")
        write_notes(layers.database, geometry=geometry)
    layers.forget()
    store_styles(layers)


def add_plot(layers: Layers, sheet: Sheet, bounds: Sequence[float], purpose: str | None = None) -> int:
    """Add an open plot of x1, y1, x2, y2 in a sheet's pixels, and return its id."""
    table = layers.table("plots")
    (shape,) = layers.imagery.to_map(sheet, [shapely.box(*bounds)], table.crs)
    return table.insert(shape, done=False, purpose=purpose, image_path=sheet.name, begun=False)


def current(layers: Layers, plot: Plot | int) -> Plot:
    """Return a plot as the file has it now."""
    number = plot.id if isinstance(plot, Plot) else plot
    if not isinstance(number, numbers.Integral):
        raise Rsd2Error(f"plot must be one of the survey's plots, but is {plot!r:.100}")
    found = layers.plots(int(number))
    if not found or (
        isinstance(plot, Plot) and (plot.sheet.name, plot.bounds) != (found[0].sheet.name, found[0].bounds)
    ):
        raise FileError(layers.imagery.path, f"has no such plot {number}. It may have been moved or deleted")
    return found[0]


def replace_labels(layers: Layers, plot: Plot, objects: Sequence[Drawn]) -> None:
    """Make `objects` the plot's labels. One on the very edge stays if a done plot beyond that edge has it too."""
    old = layers.labels(plot.sheet, plot.shape)
    others = layers.ground([other for other in layers.plots() if other.done and other.id != plot.id], plot.sheet)
    is_shared = old.centred_in(plot.shape.boundary) & old.centred_in(others - plot.shape)
    is_kept = np.isin(old.ids, [_find(old, item) for item in objects])
    layers.table("labels").delete(old.ids[~is_shared & ~is_kept])
    change_labels(layers, plot, objects)


def change_labels(layers: Layers, plot: Plot, add: Sequence[Drawn], remove: Sequence[Drawn] = ()) -> None:
    """Add and remove labels, which are known by class and shape. So a change that comes twice is made once."""
    for _, shape in add:
        if not shape.intersects(plot.shape):
            cause = f"a label at {shape.bounds} lies outside its plot, {plot.bounds}"
            raise Rsd2Error(f"{cause}. Shapes are in the pixels of the plot's image")
    if add:
        _hold(layers, points=not add[0][1].area)
        if any(bool(shape.area) == layers.table("labels").has_points for _, shape in add):
            raise Rsd2Error("the labels of a survey are either all points or all polygons")
    if not {name for name, _ in add} <= set(layers.note("classes", [])):
        set_task(layers, [name for name, _ in add])
    spellings = spelled_as(layers.classes, [name for name, _ in (*add, *remove)], exact=False)
    around = shapely.union_all([plot.shape, *(shape.envelope.buffer(1) for _, shape in add)])
    old = layers.labels(plot.sheet, around)
    gone = [number for name, shape in remove if (number := _find(old, (spellings[name], shape)))]
    old = old.where(~np.isin(old.ids, gone))
    table = layers.table("labels")
    for name, shape in add:
        if not _find(old, (spellings[name], shape)):
            (on_map,) = layers.imagery.to_map(plot.sheet, [shape], table.crs)
            if len(add) == len(gone) == 1:  # it was moved, and keeps any columns that the user has added
                table.update(gone.pop(), on_map, label=spellings[name])
            else:
                table.insert(on_map, label=spellings[name], image_path=plot.sheet.name)
    table.delete(gone)
    layers.table("plots").update(plot.id, begun=True)


def set_done(layers: Layers, plot: Plot, done: bool) -> None:
    """Mark a plot as done or as open. It keeps its purpose for good."""
    layers.table("plots").update(plot.id, done=done)
    settle(layers)


def settle(layers: Layers) -> None:
    """Fill in what a person in a GIS leaves empty: each done plot's purpose, and the image of each of its labels."""
    done = [plot for plot in layers.plots() if plot.done]
    if len({sheet.mosaic for sheet in layers.imagery.sheets}) > 1:
        _name_images(layers, done)
    if all(plot.purpose for plot in done):
        return
    classes = {plot.id: set(layers.labels(plot.sheet, plot.shape).names) for plot in done}
    purposes = {plot.id: plot.purpose for plot in done}
    for plot in (plot for plot in done if not plot.purpose):
        trained = [other for other in done if purposes[other.id] not in ("", VALIDATION)]
        # Plots with objects and empty ones are shared out apart, or rare objects could all fall on one side.
        alike = [purposes[number] for number, own in classes.items() if bool(own) == bool(classes[plot.id])]
        is_due = _HELD_OUT * alike.count(VALIDATION) < alike.count(VALIDATION) + alike.count(TRAINING)
        is_spare = classes[plot.id] <= set().union(*(classes[other.id] for other in trained))
        is_unseen = not (plot.shape & layers.ground(trained, plot.sheet)).area
        purposes[plot.id] = VALIDATION if is_due and is_spare and is_unseen else TRAINING
        layers.table("plots").update(plot.id, purpose=purposes[plot.id])


def as_bounds(bounds: Any, sheet: Sheet) -> list[int]:
    """Check a caller's x1, y1, x2, y2, and return the whole pixels of it that the sheet has."""
    values = list(bounds) if isinstance(bounds, Iterable) else []
    if len(values) != 4 or not all(isinstance(value, numbers.Real) and np.isfinite(float(value)) for value in values):
        raise Rsd2Error(f"bounds must be the numbers x1, y1, x2, y2, but is {bounds!r:.100}")
    x1, y1, x2, y2 = np.round(values).clip(0, (sheet.width, sheet.height) * 2).astype(int).tolist()
    if x2 <= x1 or y2 <= y1:
        raise Rsd2Error(f"the bounds {values} hold no pixel of {sheet.name}, which is {sheet.width} x {sheet.height}")
    return [x1, y1, x2, y2]


def as_drawn(objects: Any) -> list[Drawn]:
    """Check a caller's list of classes and shapes."""
    pairs = list(objects) if isinstance(objects, Iterable) and not isinstance(objects, str) else [objects]
    for pair in pairs:
        is_pair = isinstance(pair, Sequence) and len(pair) == 2
        if not (is_pair and isinstance(pair[1], shapely.Point | shapely.Polygon | shapely.MultiPolygon)):
            raise Rsd2Error(f"a label must be a class and a shapely point or polygon, but is {pair!r:.100}")
        points = shapely.get_coordinates(pair[1])
        if not (len(points) and np.isfinite(points).all() and (len(points) == 1 or pair[1].area)):
            raise Rsd2Error(f"a label's shape must be a finite point, or have an area, but is {pair[1].wkt:.100}")
    return [(_class_name(name), shape) for name, shape in pairs]


def _class_name(name: Any) -> str:
    words = " ".join(name.split()) if isinstance(name, str) else ""
    if not (0 < len(words) <= _LONGEST_NAME and words.isprintable()):
        raise Rsd2Error(f"a class must be a name of 1 to {_LONGEST_NAME} printable characters, but is {name!r:.100}")
    return words


def _hold(layers: Layers, *, points: bool) -> None:
    """Make `labels` a layer of points or of polygons, which a GIS must know before anyone draws in it."""
    table = layers.table("labels")
    if table.has_points != points:
        if table.last_id:
            raise FileError(layers.imagery.path, f"its labels are {'points' if table.has_points else 'polygons'}")
        add_empty(layers.database, ["labels"], table.crs, "Point" if points else "Polygon")
        write_notes(layers.database, geometry="point" if points else None)
        layers.forget()
        store_styles(layers)


def _find(labels: Objects, wanted: Drawn) -> int:
    """Return the id of the label that has this class and shape, or 0."""
    name, shape = wanted
    is_same = (labels.names == name) & (shapely.hausdorff_distance(labels.shapes, shape) < _SAME)
    return int(next(iter(labels.ids[is_same]), 0))


def _name_images(layers: Layers, done: Sequence[Plot]) -> None:
    """Photos and dates lie on top of each other, so a later plot could claim a label that names no image."""
    table = layers.table("labels")
    rows = table.read("image_path")
    unnamed = [
        number
        for number, name in zip(rows.ids, rows.values["image_path"], strict=True)
        if not layers.imagery.named(name)
    ]
    sheets: dict[int, Sheet] = {}
    for plot in done if unnamed else ():
        for number in np.intersect1d(layers.labels(plot.sheet, plot.shape).ids, unnamed).tolist():
            if (other := sheets.setdefault(number, plot.sheet)).mosaic != plot.sheet.mosaic:
                cause = f"label {number} could be on {other.name} or on {plot.sheet.name}; fill in its image_path"
                raise FileError(layers.imagery.path, cause)
    for number, sheet in sheets.items():
        table.update(number, image_path=sheet.name)
