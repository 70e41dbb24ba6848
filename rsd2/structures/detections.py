"""What a detector found in one image."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from rsd2.structures.geometries import geometry_of
from rsd2.structures.geometry import Geometry
from rsd2.structures.polygons import Polygons
from rsd2.structures.upright import UprightBoxes


@dataclass(frozen=True, eq=False)
class Detections:
    """N shapes of any geometry, each with a score and a class.

    `len` is N, and an index, a slice or a mask selects detections. It unpacks into `boxes, scores, classes`.
    """

    shapes: Geometry
    scores: np.ndarray  # (N,) from 0 to 1
    classes: np.ndarray  # (N,) indices into the class names

    def __post_init__(self) -> None:
        if not len(self.shapes) == len(self.scores) == len(self.classes):
            raise ValueError(f"there are {len(self.shapes)} shapes, {len(self)} scores and {len(self.classes)} classes")

    def __len__(self) -> int:
        return len(self.scores)

    def __getitem__(self, which: Any) -> "Detections":
        which = [which] if isinstance(which, int | np.integer) else which
        return Detections(self.shapes[which], self.scores[which], self.classes[which])

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.boxes, self.scores, self.classes))

    @property
    def boxes(self) -> np.ndarray:
        """(N, 4): the upright bounds of the shapes, as x1, y1, x2, y2 in pixels."""
        return self.shapes.bounds

    @classmethod
    def from_bytes(cls, packed: bytes, geometry: type[Geometry]) -> "Detections":
        """Undo `to_bytes`."""
        count = int(np.frombuffer(packed, "<f8", 1)[0])
        scores, classes = np.frombuffer(packed, "<f8", 2 * count, offset=8).reshape(2, count)
        return cls(geometry.from_bytes(packed[8 + 16 * count :]), scores, classes.astype(np.int64))

    def to_bytes(self) -> bytes:
        """Pack N, the scores and the classes as little-endian doubles, and then the shapes."""
        return np.concatenate([[len(self)], self.scores, self.classes]).astype("<f8").tobytes() + self.shapes.to_bytes()

    @classmethod
    def empty(cls, geometry: type[Geometry] = UprightBoxes) -> "Detections":
        """Return no detections."""
        return cls(geometry.empty(), np.zeros(0), np.zeros(0, np.int64))

    @classmethod
    def concatenate(cls, parts: Sequence["Detections"]) -> "Detections":
        """Return the detections of one or more parts, in order."""
        shapes = Geometry.concatenate([part.shapes for part in parts])
        scores = np.concatenate([part.scores for part in parts])
        return cls(shapes, scores, np.concatenate([part.classes for part in parts]))

    @classmethod
    def from_instances(cls, instances: Any, geometry: type[Geometry] | None = None) -> "Detections":
        """Build it from Detectron2's `Instances`, on any device. By default their fields tell the `geometry`."""
        instances = instances.to("cpu")
        shapes = (geometry or geometry_of(instances)).from_instances(instances)
        return cls(shapes, instances.scores.double().numpy(), instances.pred_classes.numpy())

    def to_instances(self, image_size: tuple[int, int]) -> Any:
        """Convert to Detectron2's `Instances`, in an image of this height and width."""
        import torch
        from detectron2.structures import Instances

        columns = {"scores": torch.from_numpy(self.scores), "pred_classes": torch.from_numpy(self.classes)}
        return Instances(image_size, **self.shapes.to_predictions(), **columns)

    def at_least(self, thresholds: Sequence[float]) -> "Detections":
        """Return those that reach their class's threshold."""
        return self[self.scores >= np.array(thresholds)[self.classes]]

    def centred_in(self, area: shapely.Geometry | None) -> "Detections":
        """Return those whose centre lies in `area` or on its edge; with None, all."""
        return self if area is None else self[shapely.intersects_xy(area, self.shapes.centers)]

    def apart(self) -> "Detections":
        """Return outlines that share no ground. The one with the higher score keeps what two have."""
        assert isinstance(self.shapes, Polygons)
        shapes = self.shapes.apart(self.scores)
        return self.with_shapes(shapes)[shapes.areas > 0]

    def best_first(self) -> "Detections":
        """Sort by falling score. Equal scores keep their order."""
        return self[np.argsort(-self.scores, kind="stable")]

    def with_shapes(self, shapes: Geometry) -> "Detections":
        """Return the same scores and classes, for shapes that have moved."""
        return Detections(shapes, self.scores, self.classes)
