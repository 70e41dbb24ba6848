"""What rsd2 asks of a shape, whatever its kind."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
import shapely

if TYPE_CHECKING:
    import torch

Shapes = TypeVar("Shapes", bound="Geometry")


@dataclass(frozen=True, eq=False)
class Geometry(ABC):
    """An array of shapes of one kind. In pixels, x runs right and y down, and pixel (0, 0) spans 0 to 1.

    Sampling, suppression, merging, scoring, drawing and writing use these methods alone, so a new kind of shape is
    one subclass. Shapes index and broadcast as NumPy arrays do: `a.iou(b)` compares them row by row, and
    `a[:, None].iou(b)` compares each with each.
    """

    values: np.ndarray  # (..., columns)
    columns: ClassVar[int]  # how many numbers describe one shape

    def __post_init__(self) -> None:
        if self.values.shape[-1:] != (self.columns,):
            raise ValueError(f"{type(self).__name__} have {self.columns} columns, not the shape {self.values.shape}")

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self: Shapes, index: Any) -> Shapes:
        return type(self)(self.values[index])

    @classmethod
    def empty(cls: type[Shapes]) -> Shapes:
        """No shapes."""
        return cls(np.zeros((0, cls.columns)))

    @staticmethod
    def concatenate(parts: Sequence[Shapes]) -> Shapes:
        """The shapes of one or more arrays of one kind, in order."""
        return type(parts[0])(np.concatenate([part.values for part in parts]))

    @property
    @abstractmethod
    def areas(self) -> np.ndarray:
        """(...,) in square pixels."""

    @property
    @abstractmethod
    def bounds(self) -> np.ndarray:
        """(..., 4): the upright box around each shape, as x1, y1, x2, y2."""

    @property
    @abstractmethod
    def corners(self) -> np.ndarray:
        """(..., 4, 2): the x, y of each shape's corners, clockwise as seen in the image."""

    @property
    def centers(self) -> np.ndarray:
        """(..., 2) as x, y."""
        return (self.bounds[..., :2] + self.bounds[..., 2:]) / 2

    @property
    def polygons(self) -> np.ndarray:
        """(...,) shapely's polygons."""
        return shapely.polygons(self.corners)

    @abstractmethod
    def overlap(self: Shapes, other: Shapes) -> np.ndarray:
        """The area that each shape shares with its partner in `other`."""

    def iou(self: Shapes, other: Shapes) -> np.ndarray:
        """Intersection over union, from 0 to 1. Shapes with no area score 0."""
        shared = self.overlap(other)
        return shared / np.maximum(self.areas + other.areas - shared, 1e-12)

    @abstractmethod
    def transform(self: Shapes, matrix: np.ndarray) -> Shapes:
        """The shapes after the affine `matrix` (2, 3), or after one matrix each (..., 2, 3)."""

    def shift(self: Shapes, x: float, y: float) -> Shapes:
        """The shapes moved right by `x` and down by `y`."""
        return self.transform(np.array([[1, 0, x], [0, 1, y]]))

    @abstractmethod
    def clip(self: Shapes, bounds: Sequence[float] | np.ndarray) -> Shapes:
        """The parts within the box x1, y1, x2, y2, or within one box each (..., 4). A shape outside has no area."""

    @abstractmethod
    def enclose(self: Shapes, starts: np.ndarray) -> Shapes:
        """One shape around each run of rows. The runs begin at `starts`, which rise from 0."""

    # A model works on tensors of the same columns, on its own device.

    @staticmethod
    @abstractmethod
    def to_detectron2(values: "torch.Tensor") -> Any:
        """Detectron2's own type for such shapes (N, columns), as `Instances` hold them."""

    @staticmethod
    @abstractmethod
    def soft_nms(
        values: "torch.Tensor", scores: "torch.Tensor", classes: "torch.Tensor", **settings: Any
    ) -> tuple["torch.Tensor", "torch.Tensor"]:
        """The rows that survive, best first, and their new scores. `settings` are those of `rsd2.ops.soft_nms`."""
