"""What a detector found in one image."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from rsd2.structures.geometries import geometry_of
from rsd2.structures.geometry import Geometry
from rsd2.structures.upright import UprightBoxes


class _Columns(NamedTuple):
    boxes: np.ndarray  # (N, 4) x1, y1, x2, y2 in pixels: the upright bounds of the shapes
    scores: np.ndarray  # (N,) from 0 to 1
    classes: np.ndarray  # (N,) indices into the class names


class Detections(_Columns):
    """N `shapes` of any geometry, each with a score and a class. It unpacks into `boxes, scores, classes`."""

    shapes: Geometry

    def __new__(cls, shapes: Geometry | np.ndarray, scores: np.ndarray, classes: np.ndarray) -> "Detections":
        """A plain array (N, 4) stands for upright boxes."""
        if not isinstance(shapes, Geometry):
            shapes = UprightBoxes(np.asarray(shapes))
        if not len(shapes) == len(scores) == len(classes):
            raise ValueError(f"there are {len(shapes)} shapes, {len(scores)} scores and {len(classes)} classes")
        detections = super().__new__(cls, shapes.bounds, scores, classes)
        detections.shapes = shapes
        return detections

    @classmethod
    def empty(cls, geometry: type[Geometry] = UprightBoxes) -> "Detections":
        """No detections."""
        return cls(geometry.empty(), np.zeros(0), np.zeros(0, np.int64))

    @classmethod
    def concatenate(cls, parts: Sequence["Detections"]) -> "Detections":
        """The detections of one or more parts, in order."""
        shapes = Geometry.concatenate([part.shapes for part in parts])
        scores = np.concatenate([part.scores for part in parts])
        return cls(shapes, scores, np.concatenate([part.classes for part in parts]))

    @classmethod
    def from_instances(cls, instances: Any, geometry: type[Geometry] | None = None) -> "Detections":
        """From Detectron2's `Instances`, on any device. Masks are passed over, unless that is the `geometry`."""
        instances = instances.to("cpu")
        shapes = (geometry or geometry_of(instances)).from_instances(instances)
        return cls(shapes, instances.scores.double().numpy(), instances.pred_classes.numpy())

    def to_instances(self, image_size: tuple[int, int]) -> Any:
        """As Detectron2's `Instances`, in an image of this height and width."""
        import torch
        from detectron2.structures import Instances

        columns = {"scores": torch.from_numpy(self.scores), "pred_classes": torch.from_numpy(self.classes)}
        return Instances(image_size, **self.shapes.to_predictions(), **columns)

    def select(self, which: np.ndarray) -> "Detections":
        """The detections at some indices, or where a mask (N,) is true."""
        return Detections(self.shapes[which], self.scores[which], self.classes[which])

    def at_least(self, thresholds: Sequence[float]) -> "Detections":
        """Those that reach their class's threshold."""
        return self.select(self.scores >= np.array(thresholds)[self.classes])

    def centred_in(self, area: shapely.Geometry | None) -> "Detections":
        """Those whose centre lies in `area` or on its edge; with None, all."""
        return self if area is None else self.select(shapely.intersects_xy(area, self.shapes.centers))

    def best_first(self) -> "Detections":
        """In order of falling score. Equal scores keep their order."""
        return self.select(np.argsort(-self.scores, kind="stable"))

    def with_shapes(self, shapes: Geometry) -> "Detections":
        """The same scores and classes, for shapes that have moved."""
        return Detections(shapes, self.scores, self.classes)

    def _replace(self, **columns: np.ndarray) -> "Detections":  # type: ignore[override]
        """As for any named tuple. The shapes stay, unless there are new `boxes`."""
        shapes = columns.pop("boxes", self.shapes)
        return Detections(shapes, **({"scores": self.scores, "classes": self.classes} | columns))

    @classmethod
    def _make(cls, columns: Iterable[Any]) -> "Detections":  # type: ignore[override]
        return cls(*columns)
