"""Turn a survey's done plots into labelled images."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import shapely

from rsd2.errors import FileError
from rsd2.io.survey.file import VALIDATION, Layers, Plot
from rsd2.io.survey.imagery import Sheet
from rsd2.structures.labels import Label, LabelledImage, point_label


def labelled_ground(layers: Layers) -> tuple[list[LabelledImage], dict[str, list[LabelledImage]]]:
    """Return the images with done plots, and the same as "train" and "val". Each one's area is its plots."""
    done = [plot for plot in layers.plots() if plot.done]
    if not done:
        cause = "has no done plots yet. Label some with `rsd2 review`, or in QGIS after `rsd2 plots`"
        raise FileError(layers.imagery.path, cause)
    plots_on: dict[str, list[Plot]] = defaultdict(list)
    for plot in done:
        is_within = plot.shape.within(shapely.box(0, 0, plot.sheet.width, plot.sheet.height))
        for sheet in [plot.sheet] if is_within else layers.imagery.near(plot.on_map):
            plots_on[sheet.name].append(plot)
    images: list[LabelledImage] = []
    splits: dict[str, list[LabelledImage]] = {"train": [], "val": []}
    held_out = [plot for plot in done if plot.purpose == VALIDATION]
    for sheet in (sheet for sheet in layers.imagery.sheets if sheet.name in plots_on):
        whole = layers.ground(plots_on[sheet.name], sheet) & shapely.box(0, 0, sheet.width, sheet.height)
        unseen = layers.ground(held_out, sheet)
        images += _labelled(layers, sheet, whole)
        splits["train"] += _labelled(layers, sheet, whole - unseen)
        splits["val"] += _labelled(layers, sheet, whole & unseen)
    return images, splits


def _labelled(layers: Layers, sheet: Sheet, ground: shapely.Geometry) -> Sequence[LabelledImage]:
    """Return the sheet with its labels on `ground`, or nothing if that is only slivers."""
    parts = shapely.get_parts(ground)
    if not len(parts := parts[shapely.area(parts) >= 1]):
        return []
    image = LabelledImage(layers.imagery.file(sheet), sheet.width, sheet.height, area=shapely.union_all(parts))
    labels = layers.labels(sheet, image.area)
    rows = zip(labels.ids.tolist(), labels.names, labels.shapes, strict=True)
    are_outlines = layers.note("geometry") == "outline"
    image.add([_label(sheet, *row, are_outlines) for row in rows])
    return [image]


def _label(sheet: Sheet, number: int, name: str, shape: shapely.Geometry, is_outline: bool) -> Label:
    where = f"label {number}"
    if not shape.area:
        return point_label(name, shape.centroid.x, shape.centroid.y, where)
    box = np.clip(shape.bounds, 0, (sheet.width, sheet.height) * 2).tolist()
    is_box = not is_outline and shape.equals(shape.envelope)
    return Label(name, tuple(box), None if is_box else shape, where=where)
