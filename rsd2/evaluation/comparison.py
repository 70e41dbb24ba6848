"""Bring labels and detections into the one geometry in which they are scored."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsd2.data.dicts import require_usable_labels
from rsd2.data.shapes import has_outlines, point_side
from rsd2.evaluation.matching import Truth
from rsd2.evaluation.voc import ClassMatches
from rsd2.structures.detections import Detections
from rsd2.structures.geometry import Geometry
from rsd2.structures.points import Points
from rsd2.structures.radius import Radius
from rsd2.structures.upright import UprightBoxes

logger = logging.getLogger(__name__)

_USUAL_RADIUS = 0.75  # of an object's side


@dataclass(frozen=True)
class Comparison:
    """For each image, its record, its labelled objects and its detections."""

    records: Sequence[dict[str, Any]]
    truths: list[Truth]
    detections: list[Detections]
    geometry: type[Geometry]
    radius: Radius | None  # for points

    @classmethod
    def of(
        cls, records: Sequence[dict[str, Any]], detections: Sequence[Detections], radius: Radius | None = None
    ) -> "Comparison":
        """In the detections' geometry, as far as the labels allow it. With a `radius`, as points.

        Args:
            records: Detectron2's data set dicts.
            detections: for each of them. Those outside its labelled area, or of its unlabelled classes, are left out.
        """
        geometry = Points if radius else _common_geometry(records, detections)
        if not (geometry.has_area or radius):
            radius = Radius(max(1, round(_USUAL_RADIUS * point_side(records))))
        truths = [Truth.from_record(record, geometry, radius) for record in records]
        if not any(truth.counted.any() for truth in truths):
            require_usable_labels(records, takes_points=True)
        kept = []
        for record, in_image in zip(records, detections, strict=True):
            in_image = in_image.centred_in(record.get("labelled_area"))
            if unlabelled := record.get("unlabelled_classes"):
                least_sides = [unlabelled.get(category, 0) for category in in_image.classes.tolist()]
                in_image = in_image[np.sqrt(UprightBoxes(in_image.boxes).areas) >= least_sides]
            if not isinstance(in_image.shapes, geometry):
                in_image = in_image.with_shapes(geometry.from_labels(in_image.boxes, [None] * len(in_image.boxes)))
            kept.append(in_image)
        return cls(records, truths, kept, geometry, radius)

    def matches(self, class_count: int) -> list[ClassMatches]:
        """Each class's detections, with their objects."""
        return [ClassMatches(self.truths, self.detections, number) for number in range(class_count)]


def _common_geometry(records: Sequence[dict[str, Any]], detections: Sequence[Detections]) -> type[Geometry]:
    geometry = type(detections[0].shapes) if detections else UprightBoxes
    has_boxes = any(not item.get("iscrowd") for record in records for item in record.get("annotations", []))
    if not has_boxes and any(record.get("points") for record in records):
        return Points
    if geometry.needs_outlines and not has_outlines(records):
        logger.warning("The labels are upright boxes, so the detections are scored by their upright bounds")
        return UprightBoxes
    return geometry
