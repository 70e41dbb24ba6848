"""Boxes at any angle."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import shapely

from rsd2.structures.geometry import Geometry, GroundSteps
from rsd2.structures.upright import UprightBoxes

_SIGNS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])  # of each corner, along a box's two axes
_LEAST_WIDTH = 1.0  # pixels, for an outline that has none


class OrientedBoxes(Geometry):
    """The columns are the x and y of four corners, clockwise as seen in the image.

    Any convex quadrilateral is allowed, since labels are scored as they were drawn, and since a rectangle on the ground
    is no rectangle in pixels that are not square. A model works on their `rectangles`.
    """

    name = "oriented"
    columns = 8
    table_columns = ("x1", "y1", "x2", "y2", "x3", "y3", "x4", "y4")
    needs_outlines = True
    iou_margin = 1e-9  # DOTA wants more than the threshold, not as much

    @classmethod
    def from_rectangles(cls, rectangles: np.ndarray) -> "OrientedBoxes":
        """Build it from Detectron2's (..., 5): the centre's x and y, the width, the height, and degrees counter-
        clockwise.
        """
        radians = np.radians(rectangles[..., 4])
        directions = np.stack([np.cos(radians), -np.sin(radians), np.sin(radians), np.cos(radians)], axis=-1)
        axes = directions.reshape(*radians.shape, 2, 2) * rectangles[..., 2:4, None]
        return cls._of(rectangles[..., None, :2] + _SIGNS @ axes / 2)

    @classmethod
    def from_labels(cls, boxes: np.ndarray, outlines: Sequence[np.ndarray | None]) -> "OrientedBoxes":
        """A convex quadrilateral stays, even with its corners out of order. Others get the least rectangle around."""
        corners = UprightBoxes(boxes).corners.astype(float)
        is_sound = np.ones(len(boxes), bool)
        for row, outline in enumerate(outlines):
            if outline is not None and len(outline) == 4:
                corners[row] = outline
            elif outline is not None:
                is_sound[row] = False
        for row in np.flatnonzero(~(is_sound & is_convex(corners))).tolist():
            outline = outlines[row]
            corners[row] = _mended(corners[row] if outline is None else outline)
        return cls._of(corners)

    @classmethod
    def from_instances(cls, instances: Any) -> "OrientedBoxes":
        return cls.from_rectangles(instances.pred_boxes.tensor.double().numpy())

    @classmethod
    def _of(cls, corners: np.ndarray) -> "OrientedBoxes":
        """Build it from corners (..., 4, 2) that run either way round."""
        is_mirrored = _signed_areas(corners)[..., None, None] < 0
        return cls(np.where(is_mirrored, corners[..., [0, 3, 2, 1], :], corners).reshape(*corners.shape[:-2], 8))

    @property
    def areas(self) -> np.ndarray:
        return _signed_areas(self.corners)

    @property
    def bounds(self) -> np.ndarray:
        a, b, c, d = np.moveaxis(self.corners, -2, 0)  # NumPy is slow to reduce a short axis
        low = np.minimum(np.minimum(a, b), np.minimum(c, d))
        return np.concatenate([low, np.maximum(np.maximum(a, b), np.maximum(c, d))], axis=-1)

    @property
    def corners(self) -> np.ndarray:
        return self.values.reshape(*self.values.shape[:-1], 4, 2)

    @property
    def centers(self) -> np.ndarray:
        return self.corners.mean(axis=-2)

    @property
    def axes(self) -> np.ndarray:
        """(..., 2, 2): the two vectors that join the middles of opposite sides."""
        return _SIGNS.T @ self.corners / 2

    @property
    def rectangles(self) -> np.ndarray:
        """(..., 5) as for `from_rectangles`: of the same centre and area, and as wide as the shape's longer axis."""
        axes = self.axes[..., 0] - 1j * self.axes[..., 1]
        longer = np.take_along_axis(axes, abs(axes).argmax(axis=-1)[..., None], -1)[..., 0]
        width = abs(longer)
        degrees = (np.angle(longer, deg=True) + 90) % 180 - 90
        sizes = np.stack([width, self.areas / np.maximum(width, 1e-12), degrees], axis=-1)
        return np.concatenate([self.centers, sizes], axis=-1)

    @property
    def table_values(self) -> np.ndarray:
        return self.values.round(3)

    def measures(self, ground_steps: GroundSteps) -> dict[str, np.ndarray]:
        """Measure the long and the short axis, and the long one's degrees clockwise from north, below 180."""
        halves = self.axes.reshape(-1, 2) / 2
        centers = self.centers.repeat(2, axis=0)
        east, north = ground_steps(centers - halves, centers + halves).T.reshape(2, -1, 2)
        lengths = np.hypot(east, north)
        bearings = np.degrees(np.arctan2(east, north)).round(2) % 180
        return {
            "length": lengths.max(axis=1).round(3),
            "width": lengths.min(axis=1).round(3),
            "bearing": np.where(lengths[:, 0] >= lengths[:, 1], *bearings.T).round(2),
        }

    def coco_fields(self) -> Iterable[dict[str, Any]]:
        rounded = OrientedBoxes(self.values.round(3))
        for corners, area in zip(rounded.values, rounded.areas.tolist(), strict=True):
            yield {"segmentation": [corners.tolist()], "area": round(area, 3)}

    def overlap(self, other: "OrientedBoxes") -> np.ndarray:
        meet = (
            (UprightBoxes(self.bounds).overlap(UprightBoxes(other.bounds)) > 0) & (self.areas > 0) & (other.areas > 0)
        )
        pairs = (np.broadcast_to(shapes.corners, (*meet.shape, 4, 2))[meet] for shapes in (self, other))
        shared = np.zeros(meet.shape)
        shared[meet] = shapely.area(shapely.intersection(*map(shapely.polygons, pairs)))
        return shared

    def transform(self, matrix: np.ndarray) -> "OrientedBoxes":
        return self._of(self.corners @ np.swapaxes(matrix[..., :2], -1, -2) + matrix[..., None, :, 2])

    def clip(self, bounds: Sequence[float] | np.ndarray) -> "OrientedBoxes":
        """A box keeps its bearing, and shrinks to the least that holds its part within. A corner may still jut out."""
        limits = np.broadcast_to(bounds, (*self.values.shape[:-1], 4))
        own = self.bounds
        is_cut = ((own[..., :2] < limits[..., :2]) | (own[..., 2:] > limits[..., 2:])).any(axis=-1)
        meets = is_cut & (UprightBoxes(own).overlap(UprightBoxes(limits)) > 0) & (self.areas > 0)
        corners = self.corners.astype(float)
        corners[is_cut] = self.centers.clip(limits[..., :2], limits[..., 2:])[is_cut][:, None]

        cut = self[meets]
        parts = shapely.intersection(cut.polygons, shapely.box(*limits[meets].T))
        points, rows = shapely.get_coordinates(np.where(shapely.area(parts) > 0, parts, None), return_index=True)
        along_axes = ((points - cut.centers[rows])[:, None] @ np.linalg.inv(cut.axes)[rows])[:, 0]
        rows, starts = np.unique(rows, return_index=True)
        spans = UprightBoxes(np.tile(along_axes.clip(-0.5, 0.5), 2)).enclose(starts)
        shrunk = corners[meets]
        shrunk[rows] = cut.centers[rows, None] + spans.corners @ cut.axes[rows]
        corners[meets] = shrunk
        return self._of(corners)

    def enclose(self, starts: np.ndarray) -> "OrientedBoxes":
        runs = np.split(self.corners, starts)[1:]
        return self._of(np.array([_rectangle_around(run.reshape(-1, 2)) for run in runs]).reshape(-1, 4, 2))

    def to_detectron2(self) -> Any:
        from detectron2.structures import RotatedBoxes  # reading and scoring labels need no torch

        return RotatedBoxes(self.rectangles)


def is_convex(corners: np.ndarray) -> np.ndarray:
    """Tell (...,) whether the outline through `corners` (..., 4, 2) turns the same way at each, and so has an area."""
    sides = corners - np.roll(corners, 1, axis=-2)
    turns = _cross(sides, np.roll(sides, 1, axis=-2))
    return np.asarray((turns > 1e-9).all(axis=-1) | (turns < -1e-9).all(axis=-1))


def _cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def _signed_areas(corners: np.ndarray) -> np.ndarray:
    return _cross(corners[..., 2, :] - corners[..., 0, :], corners[..., 3, :] - corners[..., 1, :]) / 2


def _mended(points: np.ndarray) -> np.ndarray:
    """Return corners (4, 2) for any outline (M, 2)."""
    hull = shapely.get_coordinates(shapely.multipoints(points).convex_hull)[:-1]
    return hull if len(points) == len(hull) == 4 and is_convex(hull) else _rectangle_around(points)


def _rectangle_around(points: np.ndarray) -> np.ndarray:
    """Return the corners (4, 2) of the least rectangle around the points (M, 2).

    One of its sides runs along their hull.
    """
    hull = shapely.get_coordinates(shapely.multipoints(points).convex_hull) @ (1, 1j)
    directions = np.exp(1j * np.angle(np.diff(hull, append=hull[0])))
    turned = (hull - hull[0]) / directions[:, None]
    spans = np.stack([turned.real.min(1), turned.imag.min(1), turned.real.max(1), turned.imag.max(1)], axis=1)
    best = UprightBoxes(spans).areas.argmin()
    is_flat = spans[best, 2:] - spans[best, :2] < 1e-6
    span = spans[best] + np.tile(is_flat, 2) * np.array([-1, -1, 1, 1]) * _LEAST_WIDTH / 2
    corners = hull[0] + UprightBoxes(span).corners @ (1, 1j) * directions[best]
    return np.column_stack([corners.real, corners.imag])
