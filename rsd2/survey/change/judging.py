"""Pair the objects of two dates, and judge those that are left over. docs/counting.md explains the rule."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from rsd2.evaluation.pairing import pair_points
from rsd2.io.rasters.pool import RasterPool
from rsd2.io.survey.imagery import Imagery, Sheet
from rsd2.progress_bar import progress_bar
from rsd2.structures.detections import Detections
from rsd2.survey.change.overlay import BLOCK, MOST_SHIFT, SIDE, Picture, difference, shift_between

if TYPE_CHECKING:
    from rsd2.scene.result import Result

KEPT, NEW, GONE, UNSURE = "kept", "new", "gone", "unsure"
_OBJECT_PIXELS = 16
_REACH = 0.5  # of an object's side, within which it is the same on both dates
_POINT_REACH = 0.75  # a point may lie anywhere on its object
_MOST_TRACE = 0.5  # of an object's own score, that the other date may have there
_LEAST_DIFFERENCE = 0.4
_SAME_PICTURE = 0.2  # a smaller difference means that the model has only missed the object once


@dataclass
class Date:
    """All that a model saw on one date: N objects, sheet by sheet, with the faint ones."""

    imagery: Imagery
    found: Detections  # each in its sheet's pixels
    sheets: np.ndarray  # (N,) indices into the imagery's
    is_sure: np.ndarray  # (N,) bool: whether it reached its threshold
    sides: np.ndarray  # (N,) in the units of `Sheet.pixel`
    points: np.ndarray  # (N, 3) in the space of `Georeference.to_space`

    @classmethod
    def of(cls, imagery: Imagery, results: Sequence["Result"]) -> "Date":
        """`results` are in the order of the sheets."""
        parts = [Detections.concatenate([result.found, result.faint]) for result in results]
        found = Detections.concatenate(parts)
        sheets = np.arange(len(parts)).repeat(list(map(len, parts)))
        is_sure = found.scores >= np.array(results[0].thresholds)[found.classes]
        sides = np.sqrt(found.shapes.bodies.areas) * np.array([sheet.pixel for sheet in imagery.sheets])[sheets]
        points = [
            imagery.place(sheet).to_space(part.shapes.centers)
            for sheet, part in zip(imagery.sheets, parts, strict=True)
        ]
        return cls(imagery, found, sheets, is_sure, sides, np.vstack(points))


class Evidence(NamedTuple):
    """What the other date tells of each of one date's N objects."""

    partners: np.ndarray  # (N,) the index of the same object there, or -1
    is_shown: np.ndarray  # (N,) bool: whether both dates show its ground
    traces: np.ndarray  # (N,) the highest score of its class there
    differences: np.ndarray  # (N,) of the two pictures, as `overlay.difference` gives them
    points: np.ndarray  # (N, 3) where it would lie there

    @property
    def is_kept(self) -> np.ndarray:
        """(N,) bool: whether the other date has the object too."""
        return (self.partners >= 0) | (self.is_shown & (self.differences < _SAME_PICTURE))

    def is_changed(self, scores: np.ndarray) -> np.ndarray:
        """Tell (N,) which objects, with these scores, the other date clearly lacks."""
        is_lacking = (self.partners < 0) & (self.traces < _MOST_TRACE * scores)
        return is_lacking & self.is_shown & (self.differences >= _LEAST_DIFFERENCE)


def compare(before: Date, after: Date, pools: Sequence[RasterPool]) -> tuple[Evidence, Evidence]:
    """Return the evidence on the objects of each date. `pools` open the rasters of each."""
    dates = before, after
    old, new = evidence = [
        Evidence(np.full(count, -1), np.zeros(count, bool), np.zeros(count), np.zeros(count), date.points.copy())
        for date in dates
        for count in [len(date.found)]
    ]
    sure_sides = np.concatenate([date.sides[date.is_sure] for date in dates])
    if not len(sure_sides):
        return old, new
    coarsest = max(np.median([sheet.pixel for sheet in date.imagery.sheets]) for date in dates)
    _overlay(dates, evidence, pools, float(max(coarsest, np.median(sure_sides) / _OBJECT_PIXELS)))

    reach = _REACH if before.found.shapes.has_area else _POINT_REACH
    for category in np.unique(np.concatenate([date.found.classes[date.is_sure] for date in dates])):
        members = [np.flatnonzero(date.found.classes == category) for date in dates]
        first, second = (rows[date.is_sure[rows]] for date, rows in zip(dates, members, strict=True))
        radius = reach * np.median(np.concatenate([before.sides[first], after.sides[second]]))
        first = first[np.argsort(-before.found.scores[first])]
        partners = pair_points(old.points[first] / radius, after.points[second] / radius, np.ones(len(second), bool))
        old.partners[first[partners >= 0]] = second[partners[partners >= 0]]
        new.partners[second[partners[partners >= 0]]] = first[partners >= 0]
        for date, own, rows, other, theirs in (
            (before, old, first, after, members[1]),
            (after, new, second, before, members[0]),
        ):
            near = KDTree(other.points[theirs]).query_ball_point(
                own.points[rows], np.maximum(radius, reach * date.sides[rows])
            )
            own.traces[rows] = [other.found.scores[theirs[indices]].max(initial=0) for indices in near]
    return old, new


def _overlay(dates: Sequence[Date], evidence: Sequence[Evidence], pools: Sequence[RasterPool], pixel: float) -> None:
    """Fill in what the pictures tell. The blocks are on the first date's sheets, in pixels of this size."""
    imagery = dates[0].imagery
    blocks = _blocks(dates, pixel)
    shifts: dict[int, np.ndarray] = {}  # where a block's is unclear, as on water, it takes the last one of its sheet
    for (number, row, column), members in progress_bar(sorted(blocks.items()), "comparing", unit="block"):
        sheet = imagery.sheets[number]
        place, zoom = imagery.place(sheet), pixel / sheet.pixel
        origin = np.array([column, row]) * BLOCK - MOST_SHIFT
        corners = place.to_map((origin + np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * SIDE) * zoom)
        before, after = (
            Picture.read(date.imagery, pool, corners, place.crs) for date, pool in zip(dates, pools, strict=True)
        )
        measured = shift_between(before, after)
        shift = shifts[number] = shifts.get(number, np.zeros(2)) if measured is None else measured
        for is_after, (date, own, entries) in enumerate(zip(dates, evidence, members, strict=True)):
            table = np.reshape(entries, (-1, 3))
            rows = table[:, 0].astype(int)
            centres = table[:, 1:] / zoom - origin - is_after * shift  # in the picture of before
            radii = date.sides[rows] / pixel / 2
            own.is_shown[rows] = before.shows(centres, radii) & after.shows(centres + shift, radii)
            own.points[rows] = place.to_space((origin + centres + (not is_after) * shift) * zoom)
            own.differences[rows] = [
                difference(before, after, centre, shift, int(np.clip(radius, 2, MOST_SHIFT)))
                for centre, radius in zip(centres, radii, strict=True)
            ]


def _blocks(dates: Sequence[Date], pixel: float) -> dict[tuple[int, int, int], tuple[list, list]]:
    """Return, by sheet, row and column, each date's sure objects there: as their index, and x, y in that sheet."""
    imagery = dates[0].imagery
    blocks: dict[tuple[int, int, int], tuple[list, list]] = defaultdict(lambda: ([], []))

    def add(is_after: bool, sheet: Sheet, rows: np.ndarray, pixels: np.ndarray) -> None:
        cells = (pixels * sheet.pixel / pixel // BLOCK).clip(min=0).astype(int).tolist()
        for index, (x, y), (column, row) in zip(rows.tolist(), pixels.tolist(), cells, strict=True):
            blocks[imagery.numbers[sheet.name], row, column][is_after].append((index, x, y))

    for is_after, date in zip((False, True), dates, strict=True):
        centres = date.found.shapes.centers
        starts = np.searchsorted(date.sheets, np.arange(len(date.imagery.sheets) + 1))
        for sheet, start, end in zip(date.imagery.sheets, starts, starts[1:], strict=False):
            rows = start + np.flatnonzero(date.is_sure[start:end])
            place = date.imagery.place(sheet)
            if not is_after:
                add(False, sheet, rows, centres[rows])
                continue
            outline = imagery.from_crs(place.to_map(place.outline()), place.crs)
            for other in imagery.near(shapely.multipoints(outline).envelope):
                pixels = place.to_other(centres[rows], imagery.place(other))
                is_on = ((pixels >= 0) & (pixels < (other.width, other.height))).all(axis=1)
                add(True, other, rows[is_on], pixels[is_on])
                rows = rows[~is_on]
    return blocks
