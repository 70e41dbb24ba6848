"""The one record into which every label format is read."""

import math
import struct
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import shapely

from rsd2.structures.masks import RunLengths, trace_mask

Box = tuple[float, float, float, float]
Where = int | str | None  # the line in a file, or words such as "annotation 7"

_UPRIGHT = 0.01  # pixels by which a side may lean, from writing few decimals


class Label(NamedTuple):
    """One thing that was marked in an image.

    An "object" has a box, and perhaps an outline or a mask. A rotated box is an outline of four corners, whose `box` is
    its upright bounds. A "point" is an object of unknown size, and its box has no area. An "ignored" region has no
    class, and is neither object nor background.
    """

    name: str
    box: Box  # x1, y1, x2, y2 in pixels of the upright image; pixel (0, 0) spans 0 to 1
    outline: shapely.Polygon | shapely.MultiPolygon | None = None  # as drawn: with holes and parts, and never clipped
    difficult: bool = False  # trained on, but not scored
    crowd: bool = False  # many objects of one class, which are neither trained on nor scored
    where: Where = None
    kind: Literal["object", "point", "ignored"] = "object"
    keypoint: tuple[float, float] | None = None  # where a model of points learns a boxed object, if not at its centre
    mask: RunLengths | None = None  # if it was painted. Tracing is slow, so only `shape` does it

    @property
    def shape(self) -> shapely.Geometry:
        """Its outline, its traced mask, its point or else its box."""
        if self.kind == "point":
            return shapely.Point(self.box[:2])
        return (trace_mask(self.mask) if self.mask else self.outline) or shapely.box(*self.box)

    @property
    def has_outline(self) -> bool:
        """Whether it was drawn or painted as more than an upright box."""
        return self.outline is not None or self.mask is not None

    @property
    def corners(self) -> list[float] | None:
        """x1, y1, ... x4, y4 in the file's order, if the outline is one quadrilateral."""
        values = [] if self.outline is None else shapely.get_coordinates(self.outline).ravel().tolist()
        return values[:8] if len(values) == 10 else None

    @property
    def is_rotated(self) -> bool:
        """Whether it has four corners, and a side that runs along neither of the image's."""
        return self.outline is not None and leans(self.corners or ())

    @property
    def rings(self) -> list[list[float]]:
        """The outline as COCO's polygons."""
        return list(map(one_ring, shapely.get_parts(self.outline)))

    def as_ignored(self) -> "Label":
        """Return the same place as an ignored region."""
        return Label("", self.box, self.outline, where=self.where, kind="ignored", mask=self.mask)


@dataclass
class LabelledImage:
    """An image, and its labels of each kind."""

    path: Path
    width: int
    height: int
    labels: list[Label] = field(default_factory=list)  # the objects that have a box, crowds included
    splits: set[str] = field(default_factory=set)  # those that the folder puts it in
    mask: Path | None = None  # an image that is not 0 on the objects
    # What the label file calls this image and its classes, for detections that refer to them by number.
    source_id: int | str | None = None
    source_classes: Mapping[int, str] = field(default_factory=dict)
    points: list[Label] = field(default_factory=list)
    ignored: list[Label] = field(default_factory=list)
    area: Any = None  # the part that is labelled, as shapely's polygons in pixels. None: all of it
    folder: int = 0  # the number of its folder, where several are one data set
    folder_weight: float = 1.0  # multiplies that folder's share of the training crops
    # The classes whose objects it may show without labels, each with the side in pixels below which that is so.
    unlabelled: dict[str, float] = field(default_factory=dict)

    @property
    def objects(self) -> list[Label]:
        """All that has a class: boxes, then points."""
        return self.labels + self.points

    def add(self, labels: Sequence[Label]) -> None:
        """Put each label with those of its kind."""
        lists = {"object": self.labels, "point": self.points, "ignored": self.ignored}
        for label in labels:
            lists[label.kind].append(label)


class Problem(NamedTuple):
    """Something in the data that was mended, left out or assumed."""

    kind: str
    message: str
    file: Path
    where: Where = None

    def __str__(self) -> str:
        where = f", line {self.where}" if isinstance(self.where, int) else f", {self.where}" if self.where else ""
        return f"{self.file}{where}: {self.message}"


def spelled_as(known: Iterable[str], names: Iterable[str], *, exact: bool = True) -> dict[str, str]:
    """Return, for each of the class `names`, the first `known` one that differs only in case and spaces, or else
    itself.

    With `exact`, one that is known as it is stays so.
    """

    def key(name: str) -> str:
        return " ".join(unicodedata.normalize("NFC", name).casefold().split())

    known = list(known)
    spellings = {key(name): name for name in reversed(known)}
    return {name: name if exact and name in known else spellings.get(key(name), name) for name in names}


def bounds(points: Sequence[float]) -> Box:
    """Return the box around x1, y1, x2, y2, ..., or NaN if any of them is not finite."""
    poison = sum(points) * 0  # a NaN may be sorted to anywhere
    xs = sorted(points[::2])  # for a few corners, quicker than min and max
    ys = sorted(points[1::2])
    return xs[0] + poison, ys[0], xs[-1], ys[-1]


def leans(corners: Sequence[float]) -> bool:
    """Tell whether the ring through x1, y1, x2, y2, ... has a side that runs along neither axis."""
    return any(
        abs(corners[place] - corners[place - 2]) > _UPRIGHT and abs(corners[place + 1] - corners[place - 1]) > _UPRIGHT
        for place in range(0, len(corners), 2)
    )


def polygon_of(rings: Iterable[Sequence[float]]) -> shapely.Polygon | shapely.MultiPolygon | None:
    """Make a part of each ring x1, y1, x2, y2, ... that has three or more finite points."""
    closed = ([*ring, *ring[:2]] for ring in rings if len(ring) >= 6 and math.isfinite(sum(ring)))
    # Through WKB, since shapely's constructors take three times as long on one small polygon.
    parts = [shapely.from_wkb(struct.pack(f"<BIII{len(ring)}d", 1, 3, 1, len(ring) // 2, *ring)) for ring in closed]
    return shapely.MultiPolygon(parts) if len(parts) > 1 else next(iter(parts), None)


def one_ring(polygon: shapely.Polygon) -> list[float]:
    """Return COCO's x1, y1, x2, y2, ... That cannot have holes, so a cut of no width joins each to the exterior."""
    if not polygon.interiors:
        return shapely.get_coordinates(polygon)[:-1].ravel().tolist()
    exterior, *holes = map(shapely.get_coordinates, shapely.get_rings(shapely.orient_polygons(polygon)))
    return np.concatenate([exterior, *(np.vstack([hole, exterior[:1]]) for hole in holes)])[:-1].ravel().tolist()


def point_label(name: str, x: float, y: float, where: Where = None) -> Label:
    """Return an object that is marked by one point."""
    return Label(name, (x, y, x, y), where=where, kind="point")


def polygon_label(name: str, points: list[float], where: Where = None) -> Label:
    """Return the object within x1, y1, x2, y2, ..., whose last point may repeat the first."""
    if len(points) > 6 and points[:2] == points[-2:]:
        points = points[:-2]
    return Label(name, bounds(points), polygon_of([points]), False, False, where)


def box_label(name: str, box: Box, degrees: float = 0.0, where: Where = None) -> Label:
    """`box` turned about its centre, clockwise as seen in the image."""
    x1, y1, x2, y2 = box
    if not degrees or not (x1 < x2 and y1 < y2):  # an inverted box stays so, to be reported
        return Label(name, box, None, False, False, where)
    corners = turn([x1, y1, x2, y1, x2, y2, x1, y2], degrees, (x1 + x2) / 2, (y1 + y2) / 2)
    return polygon_label(name, corners, where)


def ellipse_label(name: str, box: Box, degrees: float = 0.0, where: Where = None) -> Label:
    """Return the ellipse within `box`, turned as in `box_label`. Its box is exact, and its outline has 16 corners."""
    x1, y1, x2, y2 = box
    if not (x1 < x2 and y1 < y2):
        return Label(name, box, where=where)
    x = (x1 + x2) / 2
    y = (y1 + y2) / 2
    outline = [value for cos, sin in _CIRCLE for value in (x + (x2 - x) * cos, y + (y2 - y) * sin)]
    if degrees:
        outline = turn(outline, degrees, x, y)
        half_width = math.hypot(outline[0] - x, outline[8] - x)  # from the ends of the two axes
        half_height = math.hypot(outline[1] - y, outline[9] - y)
        box = centered(x, y, 2 * half_width, 2 * half_height)
    return Label(name, box, polygon_of([outline]), where=where)


_CIRCLE = [(math.cos(step * math.pi / 8), math.sin(step * math.pi / 8)) for step in range(16)]


def centered(x: float, y: float, width: float, height: float) -> Box:
    """Return the box of a size around a centre."""
    return x - width / 2, y - height / 2, x + width / 2, y + height / 2


def turn(points: Sequence[float], degrees: float, x: float, y: float) -> list[float]:
    """x1, y1, x2, y2, ... turned about (x, y), clockwise as seen in the image."""
    angle = math.radians(degrees) if math.isfinite(degrees) else math.nan
    cos = math.cos(angle)
    sin = math.sin(angle)
    turned: list[float] = []
    for across, down in zip(points[::2], points[1::2], strict=True):
        across -= x
        down -= y
        turned.append(x + across * cos - down * sin)
        turned.append(y + across * sin + down * cos)
    return turned
