"""Which labelled object each detection belongs to, whatever their geometry."""

from typing import Any, NamedTuple

import numpy as np

from rsd2.data.dicts import annotation_boxes
from rsd2.structures.geometry import Geometry
from rsd2.structures.upright import UprightBoxes

_MOST_PAIRS = 2**21  # compared at once, which bounds the memory on a scene of many objects


class Truth(NamedTuple):
    """The labelled objects of one image."""

    shapes: Geometry  # M of them
    classes: np.ndarray  # (M,)
    difficult: np.ndarray  # (M,) bool: finding it, or not, changes no score
    crowd: np.ndarray  # (M,) bool: likewise for any number of detections within it

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Truth":
        """From one of Detectron2's data set dicts."""
        objects = record.get("annotations", [])
        return cls(
            UprightBoxes(annotation_boxes(objects)),
            np.array([item.get("category_id", 0) for item in objects], int),
            np.array([item.get("difficult", False) for item in objects], bool),
            np.array([item.get("iscrowd", False) for item in objects], bool),
        )

    @property
    def counted(self) -> np.ndarray:
        """(M,) bool: the objects that a detector has to find."""
        return ~self.difficult & ~self.crowd


def nearest_objects(shapes: Geometry, objects: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """For each of N `shapes`, the index (N,) of the object with the highest IoU, and that IoU (N,)."""
    nearest = np.zeros(len(shapes), np.int64)
    highest = np.zeros(len(shapes))
    if not len(objects):
        return nearest, highest
    claims = np.zeros(len(objects), np.int64)
    rows = max(1, _MOST_PAIRS // len(objects))
    for start in range(0, len(shapes), rows):
        part = slice(start, start + rows)
        iou = shapes[part, None].iou(objects)
        nearest[part] = iou.argmax(axis=1)
        highest[part] = iou.max(axis=1)
        # Labels can repeat a shape. Its detections take turns, or perfect ones would fall short of 100.
        tied = iou == highest[part, None]
        for row in np.flatnonzero((tied.sum(axis=1) > 1) & (highest[part] >= 0.5)):
            twins = np.flatnonzero(tied[row])
            nearest[start + row] = twins[claims[twins].argmin()]
            claims[nearest[start + row]] += 1
    return nearest, highest


def share_within(shapes: Geometry, regions: Geometry) -> np.ndarray:
    """(N,): the largest share of each shape's area that lies within one of the `regions`."""
    if not len(regions):
        return np.zeros(len(shapes))
    return shapes[:, None].overlap(regions).max(axis=1) / np.maximum(shapes.areas, 1e-12)
