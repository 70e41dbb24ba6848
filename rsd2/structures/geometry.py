"""What rsd2 asks of a shape, whatever its kind."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np
import shapely

Shapes = TypeVar("Shapes", bound="Geometry")


@dataclass(frozen=True, eq=False)
class Geometry(ABC):
    """An array of shapes of one kind. In pixels, x runs right and y down, and pixel (0, 0) spans 0 to 1.

    Sampling, suppression, merging, scoring, drawing and writing use these methods alone, so a new kind of shape is
    one subclass. Shapes index and broadcast as NumPy arrays do: `a.iou(b)` compares them row by row, and
    `a[:, None].iou(b)` compares each with each.
    """

    values: np.ndarray  # (..., columns)
    name: ClassVar[str]  # as `--geometry` has it
    columns: ClassVar[int]  # how many numbers describe one shape
    table_columns: ClassVar[tuple[str, ...]] = ()  # what a CSV file holds beside the bounds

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

    @classmethod
    @abstractmethod
    def from_labels(cls: type[Shapes], boxes: np.ndarray, outlines: Sequence[np.ndarray | None]) -> Shapes:
        """From upright boxes (N, 4), and for each object that has an outline, its points (M, 2)."""

    @classmethod
    @abstractmethod
    def from_instances(cls: type[Shapes], instances: Any) -> Shapes:
        """From a model's `Instances`, on the CPU."""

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
        """(...,) shapely's shapes."""
        return self.outlines(self.corners)

    def outlines(self, corners: np.ndarray) -> np.ndarray:
        """(...,) shapely's shapes, for `corners` that may have been moved, as onto a map."""
        return shapely.polygons(corners)

    @property
    def bodies(self) -> "Geometry":
        """The ground that each object covers, in a geometry that has areas. For boxes, the boxes themselves."""
        return self

    @property
    def table_values(self) -> np.ndarray:
        """(..., len(table_columns))."""
        return self.values[..., :0]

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

    @abstractmethod
    def to_detectron2(self) -> Any:
        """The N bodies as Detectron2's `Boxes` or `RotatedBoxes`."""

    def to_predictions(self) -> dict[str, Any]:
        """The fields of `Instances` that `from_instances` reads."""
        return {"pred_boxes": self.to_detectron2()}
