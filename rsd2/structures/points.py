"""Objects that are marked by one point each."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import numpy as np
import shapely

from rsd2.structures.geometry import Geometry
from rsd2.structures.upright import UprightBoxes

_SIDES = 4.0, 24.0  # pixels: what scattered points' objects are taken to measure, at least and at most
_REGULAR = 0.6  # the closest tenth's spacing, over the median. Points at random have 0.39
_FEWEST_TO_TELL = 50


class Points(Geometry):
    """The columns are x and y, and then the width and height of the object around the point, as far as that is known.

    A point has no area, so `bodies` are what a model learns, and what tiles are compared by. No file holds them.
    """

    name = "point"
    columns = 4
    table_columns = ("x", "y")
    has_area = False
    map_type = "Point"
    coco_category: ClassVar[dict[str, Any]] = {"keypoints": ["center"], "skeleton": []}

    @classmethod
    def from_labels(cls, boxes: np.ndarray, outlines: Sequence[np.ndarray | None] = ()) -> "Points":
        """Return the boxes' centres."""
        return cls(np.concatenate([UprightBoxes(boxes).centers, boxes[..., 2:] - boxes[..., :2]], axis=-1))

    @classmethod
    def from_instances(cls, instances: Any) -> "Points":
        sizes = cls.from_labels(UprightBoxes.from_instances(instances).values).values[:, 2:]
        return cls(np.hstack([instances.pred_points.double().numpy(), sizes]))

    @property
    def areas(self) -> np.ndarray:
        return np.zeros(self.values.shape[:-1])

    @property
    def bounds(self) -> np.ndarray:
        return self.values[..., [0, 1, 0, 1]]

    @property
    def corners(self) -> np.ndarray:
        return self.values[..., [[0, 1]] * 4]

    @property
    def bodies(self) -> UprightBoxes:
        return UprightBoxes(self.bounds + self.values[..., [2, 3, 2, 3]] * np.array([-0.5, -0.5, 0.5, 0.5]))

    @property
    def table_values(self) -> np.ndarray:
        return self.centers.round(3)

    @property
    def polygons(self) -> np.ndarray:
        return shapely.points(self.centers)

    def coco_fields(self) -> Iterable[dict[str, Any]]:
        return ({"keypoints": [*center.tolist(), 2], "num_keypoints": 1} for center in self.centers.round(3))

    def with_size(self, size: Sequence[float] | np.ndarray) -> "Points":
        own = self.values[..., 2:]
        return Points(np.concatenate([self.centers, np.where(own.any(axis=-1, keepdims=True), own, size)], axis=-1))

    def overlap(self, other: "Points") -> np.ndarray:
        return self.areas + other.areas

    def transform(self, matrix: np.ndarray) -> "Points":
        return self.from_labels(self.bodies.transform(matrix).values)

    def clip(self, bounds: Sequence[float] | np.ndarray) -> "Points":
        """No edge cuts a point, so each stays as it is."""
        return self

    def enclose(self, starts: np.ndarray) -> "Points":
        return self.from_labels(self.bodies.enclose(starts).values)

    def to_detectron2(self) -> Any:
        return self.bodies.to_detectron2()

    def to_predictions(self) -> dict[str, Any]:
        import torch

        return super().to_predictions() | {"pred_points": torch.from_numpy(self.centers)}


def typical_side(images: Iterable[Points]) -> float:
    """Return the likely side in pixels of the objects under each image's points.

    That of their boxes, if they have some. Otherwise the distance to the nearest neighbour tells, since objects do not
    overlap. But it is only a bound, unless they stand as regularly as a plantation's trees.
    """
    from scipy.spatial import KDTree  # slow to import

    sides: list[float] = []
    gaps: list[float] = []
    for points in images:
        sides += [side for side in np.sqrt(points.bodies.areas).tolist() if side]
        if len(centers := np.unique(points.centers, axis=0)) > 1:
            gaps += KDTree(centers).query(centers, [2])[0].ravel().tolist()
    if sides or not gaps:
        return float(np.median(sides or _SIDES[1]))
    closest, median = np.percentile(gaps, (10, 50))
    is_regular = len(gaps) >= _FEWEST_TO_TELL and closest > _REGULAR * median
    return float(np.clip(median, _SIDES[0], np.inf if is_regular else _SIDES[1]))
