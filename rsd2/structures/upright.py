"""Boxes whose sides run along the image's."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rsd2.structures.geometry import Geometry


class UprightBoxes(Geometry):
    """The columns are x1, y1, x2, y2."""

    name = "upright"
    columns = 4
    turns_exactly = False

    @classmethod
    def from_labels(cls, boxes: np.ndarray, outlines: Sequence[np.ndarray | None]) -> "UprightBoxes":
        return cls(boxes)

    @classmethod
    def from_instances(cls, instances: Any) -> "UprightBoxes":
        return cls(instances.pred_boxes.tensor.double().numpy())

    @property
    def areas(self) -> np.ndarray:
        x1, y1, x2, y2 = self._sides
        return (x2 - x1) * (y2 - y1)

    @property
    def bounds(self) -> np.ndarray:
        return self.values

    @property
    def corners(self) -> np.ndarray:
        return self.values[..., [[0, 1], [2, 1], [2, 3], [0, 3]]]

    def overlap(self, other: "UprightBoxes") -> np.ndarray:
        ours = self._sides
        theirs = other._sides
        width = np.minimum(ours[2], theirs[2]) - np.maximum(ours[0], theirs[0])
        height = np.minimum(ours[3], theirs[3]) - np.maximum(ours[1], theirs[1])
        return width.clip(min=0) * height.clip(min=0)

    def transform(self, matrix: np.ndarray) -> "UprightBoxes":
        """A box follows the ellipse within it. Turning its corners would grow it by up to 41%."""
        linear = matrix[..., :2]
        halves = (self.values[..., 2:] - self.values[..., :2]) / 2
        centers = (linear @ self.centers[..., None])[..., 0] + matrix[..., 2]
        radii = np.sqrt(linear**2 @ halves[..., None] ** 2)[..., 0]
        return UprightBoxes(np.concatenate([centers - radii, centers + radii], axis=-1))

    def shift(self, x: float, y: float) -> "UprightBoxes":
        return UprightBoxes(self.values + np.array([x, y, x, y]))  # exact, where `transform` rounds

    def clip(self, bounds: Sequence[float] | np.ndarray) -> "UprightBoxes":
        limits = np.asarray(bounds)
        return UprightBoxes(self.values.clip(limits[..., [0, 1, 0, 1]], limits[..., [2, 3, 2, 3]]))

    def enclose(self, starts: np.ndarray) -> "UprightBoxes":
        low = np.minimum.reduceat(self.values[:, :2], starts)
        high = np.maximum.reduceat(self.values[:, 2:], starts)
        return UprightBoxes(np.hstack([low, high]))

    def to_detectron2(self) -> Any:
        from detectron2.structures import Boxes  # reading and scoring labels need no torch

        return Boxes(self.values)

    @property
    def _sides(self) -> np.ndarray:
        """(4, ...), since NumPy is slow on rows of four."""
        return np.moveaxis(self.values, -1, 0)
