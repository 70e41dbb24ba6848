"""Which labelled object each detection belongs to, whatever their geometry."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely

from rsd2.data.shapes import objects_of
from rsd2.errors import FileError
from rsd2.evaluation.pairing import pair_points
from rsd2.io.rasters.raster import Raster
from rsd2.structures.geometry import Geometry
from rsd2.structures.radius import Radius
from rsd2.structures.upright import UprightBoxes

_FEW_PAIRS = 2**14  # which are quicker to compare each with each
_AT_ONCE = 2**14  # boxes


@dataclass(frozen=True)
class Truth:
    """The labelled objects of one image."""

    shapes: Geometry  # M of them
    classes: np.ndarray  # (M,)
    difficult: np.ndarray  # (M,) bool: finding it, or not, changes no score
    crowd: np.ndarray  # (M,) bool: likewise for any number of detections within it
    reach: tuple[float, float] | None = None  # for points: the radius in pixels, along x and y

    @classmethod
    def from_record(
        cls, record: dict[str, Any], geometry: type[Geometry] = UprightBoxes, radius: Radius | None = None
    ) -> "Truth":
        """From one of Detectron2's data set dicts. Points need a `radius`."""
        shapes, objects = objects_of(record, geometry)
        return cls(
            shapes,
            np.array([item.get("category_id", 0) for item in objects], int),
            np.array([item.get("difficult", False) for item in objects], bool),
            np.array([item.get("iscrowd", False) for item in objects], bool),
            _reach(record, radius) if radius and not geometry.has_area else None,
        )

    @property
    def counted(self) -> np.ndarray:
        """(M,) bool: the objects that a detector has to find."""
        return ~self.difficult & ~self.crowd

    def select(self, which: np.ndarray) -> "Truth":
        """The objects at some indices, or where a mask (M,) is true."""
        return replace(
            self, **{name: getattr(self, name)[which] for name in ("shapes", "classes", "difficult", "crowd")}
        )

    def match(self, shapes: Geometry) -> tuple[np.ndarray, np.ndarray]:
        """For each of N detected `shapes`, best first: the index of its object, and their IoU. For points, 1 or 0."""
        if self.reach:
            partners = pair_points(shapes.centers / self.reach, self.shapes.centers / self.reach, self.counted)
            return partners.clip(min=0), (partners >= 0).astype(float)
        nearest, iou = nearest_objects(shapes, self.shapes)
        return nearest, iou - shapes.iou_margin

    def share_within(self, shapes: Geometry) -> np.ndarray:
        """(N,): the largest share of each of the `shapes` that lies within one of these objects."""
        shares = np.zeros(len(shapes))
        if self.reach:
            shares[touching(np.tile(shapes.centers, 2), self.shapes.bodies.bounds)[0]] = 1
        else:
            rows, columns = touching(shapes.bounds, self.shapes.bounds)
            np.maximum.at(shares, rows, shapes[rows].overlap(self.shapes[columns]))
            shares /= np.maximum(shapes.areas, 1e-12)
        return shares


def _reach(record: dict[str, Any], radius: Radius) -> tuple[float, float]:
    if not radius.in_metres:
        return radius.length, radius.length
    with Raster(record["file_name"]) as raster:
        if not (size := raster.georeference.pixel_size):
            raise FileError(
                record["file_name"], f"has no pixel size, which a radius of {radius} needs; give one in pixels"
            )
    return radius.length / size[0], radius.length / size[1]


def nearest_objects(shapes: Geometry, objects: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """For each of N `shapes`, the index (N,) of the object with the highest IoU, and that IoU (N,)."""
    nearest = np.zeros(len(shapes), np.int64)
    highest = np.zeros(len(shapes))
    rows, columns = touching(shapes.bounds, objects.bounds)
    iou = shapes[rows].iou(objects[columns])
    np.maximum.at(highest, rows, iou)
    is_best = (iou == highest[rows]) & (iou > 0)
    columns = columns[is_best]
    rows, starts, counts = np.unique(rows[is_best], return_index=True, return_counts=True)
    nearest[rows] = columns[starts]
    # Labels can repeat a shape. Its detections take turns, or perfect ones would fall short of 100.
    claims = np.zeros(len(objects), np.int64)
    for place in np.flatnonzero((counts > 1) & (highest[rows] >= 0.5)):
        twins = columns[starts[place] : starts[place] + counts[place]]
        nearest[rows[place]] = twins[claims[twins].argmin()]
        claims[nearest[rows[place]]] += 1
    return nearest, highest


def touching(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows in `first` (N, 4) and in `second` (M, 4) of each two boxes that touch, in order.

    Time and memory grow with the boxes and these pairs, and not with N times M.
    """
    if len(first) * len(second) <= _FEW_PAIRS:
        is_touching = (first[:, None, :2] <= second[:, 2:]) & (first[:, None, 2:] >= second[:, :2])
        rows, columns = np.nonzero(is_touching.all(axis=2))
        return rows, columns
    tree = shapely.STRtree(shapely.linestrings(second.reshape(-1, 2, 2)))  # a diagonal has its box's bounds
    parts = [
        tree.query(shapely.linestrings(first[start : start + _AT_ONCE].reshape(-1, 2, 2))) + np.array([[start], [0]])
        for start in range(0, len(first), _AT_ONCE)
    ]
    rows, columns = np.hstack(parts)
    order = np.lexsort((columns, rows))
    return rows[order], columns[order]
