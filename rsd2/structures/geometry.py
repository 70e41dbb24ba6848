"""What rsd2 asks of a shape, whatever its kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np
import shapely

Shapes = TypeVar("Shapes", bound="Geometry")
GroundSteps = Callable[[np.ndarray, np.ndarray], np.ndarray]  # metres east and north (N, 2), between pixels (N, 2)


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
    has_area: ClassVar[bool] = True  # if not, labels that are only points can train it, and a radius pairs it
    needs_outlines: ClassVar[bool] = False  # whether its labels need more than upright boxes
    is_outline: ClassVar[bool] = False  # whether it follows an object's own edge, with holes and parts
    turns_exactly: ClassVar[bool] = True  # whether a shape can follow its image to any angle
    iou_margin: ClassVar[float] = 0.0  # by which a true positive's IoU must exceed the threshold
    map_type: ClassVar[str] = "Polygon"  # of a GIS layer
    coco_category: ClassVar[dict[str, Any]] = {}  # what each category of a COCO file holds beside its name

    def __post_init__(self) -> None:
        if self.values.shape[-1:] != (self.columns,):
            raise ValueError(f"{type(self).__name__} have {self.columns} columns, not the shape {self.values.shape}")

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self: Shapes, index: Any) -> Shapes:
        return type(self)(self.values[index])

    @classmethod
    def empty(cls: type[Shapes]) -> Shapes:
        """Return no shapes."""
        return cls(np.zeros((0, cls.columns)))

    @classmethod
    @abstractmethod
    def from_labels(cls: type[Shapes], boxes: np.ndarray, outlines: Sequence[Any]) -> Shapes:
        """Build it from upright boxes (N, 4) and each object's outline, or None.

        An outline is points (M, 2) that have its hull or, for a geometry that `is_outline`, shapely's shape.
        """

    @classmethod
    @abstractmethod
    def from_instances(cls: type[Shapes], instances: Any) -> Shapes:
        """Build it from a model's `Instances`, on the CPU."""

    @staticmethod
    def concatenate(parts: Sequence[Shapes]) -> Shapes:
        """Return the shapes of one or more arrays of one kind, in order."""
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
        return shapely.polygons(self.corners)

    def rings(self) -> Sequence[Sequence[np.ndarray]]:
        """Return, for each of N shapes, the x, y (M, 2) of each ring that draws it."""
        return [[corners] for corners in self.corners]

    def measures(self, ground_steps: GroundSteps) -> dict[str, np.ndarray]:
        """Return the columns (N,) that a map holds of the shapes' sizes on the ground."""
        return {}

    def coco_fields(self) -> Iterable[dict[str, Any]]:
        """Return, for each of N shapes, what its COCO annotation holds beside the box."""
        return [{}] * len(self)

    def with_size(self: Shapes, size: Sequence[float] | np.ndarray) -> Shapes:
        """Give this width and height to each shape that has none of its own."""
        return self

    def to_bytes(self) -> bytes:
        """Pack N shapes, so that `from_bytes` gives them back exactly."""
        return self.values.astype("<f8").tobytes()

    @classmethod
    def from_bytes(cls: type[Shapes], packed: bytes) -> Shapes:
        """Undo `to_bytes`."""
        return cls(np.frombuffer(packed, "<f8").reshape(-1, cls.columns))

    @property
    def bodies(self) -> "Geometry":
        """The ground that each object covers, in a geometry that has areas. For boxes, the boxes themselves."""
        return self

    @property
    def table_values(self) -> np.ndarray:
        """(..., len(table_columns)), rounded for text."""
        return self.values[..., :0]

    @abstractmethod
    def overlap(self: Shapes, other: Shapes) -> np.ndarray:
        """Return the area that each shape shares with its partner in `other`."""

    def iou(self: Shapes, other: Shapes) -> np.ndarray:
        """Intersection over union, from 0 to 1. Shapes with no area score 0."""
        shared = self.overlap(other)
        return shared / np.maximum(self.areas + other.areas - shared, 1e-12)

    @abstractmethod
    def transform(self: Shapes, matrix: np.ndarray) -> Shapes:
        """Return the shapes after the affine `matrix` (2, 3), or after one matrix each (..., 2, 3)."""

    def shift(self: Shapes, x: float, y: float) -> Shapes:
        """Return the shapes moved right by `x` and down by `y`."""
        return self.transform(np.array([[1, 0, x], [0, 1, y]]))

    @abstractmethod
    def clip(self: Shapes, bounds: Sequence[float] | np.ndarray) -> Shapes:
        """Return the parts within the box x1, y1, x2, y2, or within one box each (..., 4).

        A shape outside has no area.
        """

    @abstractmethod
    def enclose(self: Shapes, starts: np.ndarray) -> Shapes:
        """Return one shape around each run of rows. The runs begin at `starts`, which rise from 0."""

    @abstractmethod
    def to_detectron2(self) -> Any:
        """Return the N bodies as Detectron2's `Boxes` or `RotatedBoxes`."""

    def to_predictions(self) -> dict[str, Any]:
        """Return the fields of `Instances` that `from_instances` reads."""
        return {"pred_boxes": self.to_detectron2()}
