"""The one record into which every label format is read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

Box = tuple[float, float, float, float]


class Label(NamedTuple):
    name: str
    box: Box  # x1, y1, x2, y2 in pixels of the upright image; pixel (0, 0) spans 0 to 1
    outline: Any = None  # as in COCO: polygons [[x1, y1, x2, y2, ...], ...], or a run-length mask
    difficult: bool = False
    crowd: bool = False
    where: int | str | None = None  # the line in its file, or words such as "annotation 7"


@dataclass
class LabelledImage:
    path: Path
    width: int
    height: int
    labels: list[Label] = field(default_factory=list)
    splits: set[str] = field(default_factory=set)  # those that the folder puts it in
    mask: Path | None = None  # an image that is not 0 on the objects
    # What the label file calls this image and its classes, for detections that refer to them by number.
    source_id: int | str | None = None
    source_classes: Mapping[int, str] = field(default_factory=dict)


class Problem(NamedTuple):
    """Something in the data that was mended, left out or assumed."""

    kind: str
    message: str
    file: Path
    where: int | str | None = None

    def __str__(self) -> str:
        where = f", line {self.where}" if isinstance(self.where, int) else f", {self.where}" if self.where else ""
        return f"{self.file}{where}: {self.message}"


def bounds(points: list[float]) -> Box:
    """The box around x1, y1, x2, y2, ..., or NaN if any of them is not finite."""
    poison = sum(points) * 0  # min and max would skip a NaN
    return min(points[::2]) + poison, min(points[1::2]), max(points[::2]), max(points[1::2])
