"""Tell a study area from the labels, in whatever file, layer or format each of them is.

A study area is a layer of polygons that are far larger than the other labels. It either has a name such as `aoi`, or
has no attribute for a class and holds the other labels. So is the layer that the user gave as the area.
"""

import functools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np
import shapely

from rsd2.io.labels.coverage import centers_of, ground_of, less
from rsd2.io.labels.given_splits import splits_in_name
from rsd2.io.labels.layers import Drawing, names_a_study_area, split_layer
from rsd2.io.labels.reading import Reading
from rsd2.structures.labels import Label, Problem

STUDY_AREA = "outline"  # the kind of problem
_LARGER = 10  # times the area of a typical label
_LARGER_IF_NAMED = 4
_MOST_LABELS_WITHIN = 0.8
_FEW_POLYGONS = 10


def add_drawings(reading: Reading, others: Sequence[Drawing]) -> set[Path]:
    """Add the reading's drawings to its images, but for study areas. Return the files that hold nothing else.

    Args:
        others: the drawings of other formats, among which there may be a study area too.
    """
    own = [part for drawing in reading.drawings for part in _by_class(drawing)]
    drawings = own + [part for drawing in others for part in _by_class(drawing)]
    finder = _AreaFinder(reading, drawings)
    areas = list(filter(finder.is_study_area, drawings))
    reading.problems += [_notice(area) for area in areas if not finder.is_the_area(area)]
    for path, layers in groupby((drawing for drawing in own if drawing not in areas), lambda drawing: drawing.path):
        _add(reading, path, list(layers))
    reading.drawings = []
    if not (reading.folder.options.area or reading.folder.options.literal):
        _keep_within(reading, list(filter(_is_named, areas)))
    return {area.path for area in areas} - {drawing.path for drawing in drawings if drawing not in areas}


def _keep_within(reading: Reading, areas: list[Drawing]) -> None:
    """Limit an image to a named study area that holds all of its labels, since the rest is no background."""
    for path, image in reading.images.items() if areas else ():
        shapes = [label.shape for area in areas for label in area.labels.get(path, ())]
        if shapes and image.objects:
            outside = ground_of(image) - shapely.union_all(shapely.make_valid(shapes))
            if not outside.is_empty and not shapely.intersects_xy(outside, centers_of(image.objects)).any():
                reading.images[path] = less(image, outside)


class _AreaFinder:
    def __init__(self, reading: Reading, drawings: Sequence[Drawing]) -> None:
        self.named_file = reading.folder.named_file
        self.area = split_layer(reading.folder.options.area) if reading.folder.options.area else None
        self.drawings = drawings
        self._sources = len(drawings) + bool(reading.images)
        # For each image, this has the labels that are not named as study areas, by their source.
        self.labels: dict[Path, list[tuple[Drawing | None, list[Label]]]] = defaultdict(list)
        for path, image in reading.images.items() if drawings else ():
            self.labels[path].append((None, image.objects))
        for drawing in drawings:
            for path, labels in drawing.labels.items() if not _is_named(drawing) else ():
                self.labels[path].append((drawing, labels))

    def is_the_area(self, drawing: Drawing) -> bool:
        if not self.area or self.area[0].resolve() not in (drawing.path.resolve(), *drawing.path.resolve().parents):
            return False
        if layer := self.area[1].lower():
            return layer in (drawing.layer.lower(), drawing.path.stem.lower())
        return _is_named(drawing) or sum(other.path == drawing.path for other in self.drawings) == 1 < self._sources

    def is_study_area(self, drawing: Drawing) -> bool:
        if self.is_the_area(drawing):
            return True
        is_named = _is_named(drawing)
        if drawing.has_points or (drawing.has_classes and not is_named):
            return False
        own = [label for labels in drawing.labels.values() for label in labels]
        if not is_named:
            return self._holds_the_others(drawing, own)
        if not own:
            return True
        if self._typical_area is None:
            is_alone = drawing.path == self.named_file and len(self.drawings) == 1
            return not is_alone and not drawing.has_classes and len(own) <= _FEW_POLYGONS
        return _median_area(own) > _LARGER_IF_NAMED * self._typical_area

    @functools.cached_property
    def _typical_area(self) -> float | None:
        labels = [label for sources in self.labels.values() for _, listed in sources for label in listed]
        return _median_area(labels) if labels else None

    def _holds_the_others(self, drawing: Drawing, own: list[Label]) -> bool:
        others = {
            path: [label for source, labels in self.labels[path] if source is not drawing for label in labels]
            for path in drawing.labels
        }
        everything = [label for labels in others.values() for label in labels]
        if not own or not everything or _median_area(own) <= _LARGER * _median_area(everything):
            return False
        within = sum(_count_within(drawing.labels[path], labels) for path, labels in others.items())
        polygons = len({label.where for label in own})
        # Crowns hold a tree's point each, and are objects all the same.
        return within >= _MOST_LABELS_WITHIN * len(everything) and (polygons == 1 or within >= 2 * polygons)


def _is_named(drawing: Drawing) -> bool:
    """A file that has an image's name holds its labels, whatever the image is called."""
    return names_a_study_area(drawing.layer) or (not drawing.namesake and names_a_study_area(drawing.path.stem))


def _by_class(drawing: Drawing) -> list[Drawing]:
    """Features of a class such as `study area` become a layer of that name."""
    classes = {label.name for labels in drawing.labels.values() for label in labels}
    name = next(filter(names_a_study_area, sorted(classes)), None)
    if name is None or (len(classes) == 1 and _is_named(drawing)):
        return [drawing]
    own = {path: [label for label in labels if label.name == name] for path, labels in drawing.labels.items()}
    rest = {path: [label for label in labels if label.name != name] for path, labels in drawing.labels.items()}
    area = replace(drawing, layer=name, labels=own, has_points=False, is_part=True)
    return [area] if len(classes) == 1 else [replace(drawing, labels=rest), replace(area, problems=[])]


def _median_area(labels: list[Label]) -> float:
    boxes = np.array([label.box for label in labels])
    return float(np.median((boxes[:, 2:] - boxes[:, :2]).prod(axis=1)))


def _count_within(polygons: list[Label], labels: list[Label]) -> int:
    shapes = [polygon.shape for polygon in polygons]
    centers = np.array([label.box for label in labels]).reshape(-1, 2, 2).mean(axis=1)
    return len(set(shapely.STRtree(shapely.points(centers)).query(np.array(shapes, object), "intersects")[1].tolist()))


def _notice(area: Drawing) -> Problem:
    layer = area.layer if area.path.suffix.lower() in (".gpkg", ".kml", ".kmz") and not area.is_part else ""
    subject = f"its {'class' if area.is_part else 'layer'} {area.layer}" if layer or area.is_part else "it"
    argument = f"{area.path}:{layer}" if layer else area.path
    message = f"{subject} looks like a study area, and is no class; --area {argument} uses it"
    return Problem(STUDY_AREA, message, area.path)


def _add(reading: Reading, path: Path, drawings: list[Drawing]) -> None:
    """One file's layers, together, or an object in two of them would be taken for a repeat."""
    by_image: dict[Path, list[Label]] = {}
    for drawing in drawings:
        if drawing.error:
            raise drawing.error
        reading.problems += drawing.problems
        for image_path, labels in drawing.labels.items():
            by_image.setdefault(image_path, []).extend(labels)
    is_inside = path.is_relative_to(reading.folder.root)
    splits = splits_in_name(path.relative_to(reading.folder.root)) if is_inside and not drawings[0].namesake else set()
    reading.is_on_the_map |= not drawings[0].namesake
    for image_path, labels in by_image.items():
        # A label that only reaches into a sheet is no sign that the sheet was labelled.
        is_labelled = not labels or any(label.kind != "ignored" or not label.name for label in labels)
        if is_labelled and (image := reading.image(image_path)):
            labels = [label.as_ignored() if label.kind == "ignored" else label for label in labels]
            image.splits |= splits
            reading.add(image, labels, path)
