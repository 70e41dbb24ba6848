"""Count a survey: gather what its samples found in each zone, and estimate each class."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas
import shapely

from rsd2.io.survey.file import Layers, Plot, SurveyFile
from rsd2.structures.labels import spelled_as
from rsd2.survey.counting.estimator import FEWEST_PLOTS, Draws, estimate
from rsd2.survey.counting.ground import Ground, Spots, pairs_within, read_ground
from rsd2.survey.counting.sampling import Snapshot, current_detections, valid_samples
from rsd2.survey.counting.zones import Zones, read_zones

AREA_COLUMNS = "detected_m2", "estimate_m2", "low_m2", "high_m2"  # of outlines
GOAL = 0.05  # the half-width that `Count.more_plots` aims at
_ALL_DONE = 1e-6  # a zone with a smaller share of ground outside done plots is counted exactly


@dataclass
class Count:
    """A count, with what a report tells of it."""

    table: pandas.DataFrame  # with a row for each zone and class
    zones: Zones
    ground: Ground
    detections: Spots
    checked: list[Plot]  # the sample's plots that are done
    skipped: list[int]  # the ids of those that were passed over
    other_plots: int  # done, but not of the sample
    models: list[str]  # whose detections the samples were drawn from, or else that of the map
    more_plots: int | None  # about how many more would reach `GOAL` for the commonest class. None with no interval


class _Sorted:
    """Points, by zone and class. The last zone is all of the ground."""

    def __init__(self, points: np.ndarray, classes: np.ndarray, areas: np.ndarray, zones: Zones) -> None:
        self.points, self.areas = points, areas
        rows, numbers = pairs_within(points, zones.shapes)
        self.zone_count = len(zones.names) + 1
        self._rows = np.concatenate([rows, np.arange(len(points))])
        self._zones = np.concatenate([numbers, np.full(len(points), len(zones.names))])
        self._classes = classes[self._rows]

    def amounts(self, unit: float) -> Any:
        """Return what each point counts as: its area (N,) in this `unit`, or 1 where that is 0."""
        return self.areas / unit if unit else 1

    def total(self, category: int, weights: Any = 1, groups: np.ndarray | None = None, count: int = 1) -> np.ndarray:
        """Sum one class's `weights` (N,) as (count, zones), by `groups` (N,). A group of `count` is left out."""
        own = self._classes == category
        rows = self._rows[own]
        cells = self._zones[own] + (0 if groups is None else groups[rows] * self.zone_count)
        sums = np.bincount(cells, np.broadcast_to(weights, len(self.points))[rows], (count + 1) * self.zone_count)
        return sums.reshape(count + 1, -1)[:count].astype(float)


class _Batch:
    """The draws of one call of `sample`, beside the detections that they were drawn from."""

    def __init__(
        self,
        note: dict[str, Any],
        snapshot: Snapshot,
        found: _Sorted,
        labels: _Sorted,
        done: dict[int, Plot],
        done_ground: shapely.Geometry,
    ) -> None:
        self.note, self.snapshot, self.found, self.labels = note, snapshot, found, labels
        draws = note["draws"]
        # A plot that was moved or reshaped is no longer the one that was drawn.
        self.is_checked = np.array(
            [[*done[own["plot"]].bounds] == own["bounds"] if own["plot"] in done else False for own in draws]
        )
        last = max(np.flatnonzero(self.is_checked), default=0)
        self.checked = [done[own["plot"]] for own, is_done in zip(draws, self.is_checked, strict=True) if is_done]
        self.skipped = [own["plot"] for own, is_done in zip(draws[:last], self.is_checked, strict=False) if not is_done]
        self.checked_size = float(self.is_checked @ [own["size"] for own in draws])
        regions = shapely.from_wkb([note["aside"], *(own["region"] for own in draws)])
        self._label_turns, self._found_turns = (_turns(own.points, regions) for own in (labels, found))
        self._is_done = _within(found.points, done_ground)

    def draws(self, category: int, unit: float) -> list[np.ndarray]:
        """Return the arrays of `Draws`, up to `risk`: of the objects, or of their area in a `unit` other than 0."""
        count = len(self.is_checked) + 1
        amounts = self.found.amounts(unit)
        counted = self.snapshot.counted * amounts
        labelled = self.labels.total(category, self.labels.amounts(unit), self._label_turns, count)
        detected = self.found.total(category, counted, self._found_turns, count)
        replaced = self.found.total(category, counted * self._is_done, self._found_turns, count).cumsum(axis=0)[:-1]
        unknown = self.found.total(category, counted) - replaced
        risks = self.snapshot.risks * np.maximum(amounts, 1) ** 2
        risk = self.found.total(category, risks).repeat(count - 1, axis=0)
        waiting = detected.cumsum(axis=0)[:-1] - replaced
        sizes, left = (np.array([own[key] for own in self.note["draws"]]) for key in ("size", "left"))
        even = np.full(count - 1, self.note["even"])
        columns = sizes, left, even, labelled[1:], detected[1:], labelled.cumsum(axis=0)[:-1], unknown, waiting, risk
        return [column[self.is_checked] for column in columns]


class Counter:
    """Counts one survey again and again. It reads the detections anew only after a prediction."""

    def __init__(self, file: SurveyFile) -> None:
        self.file = file
        self._ground: Ground | None = None
        self._detections: tuple[object, Spots] | None = None

    def count(self, by: Any = None, field: str | None = None) -> Count:
        """Count each class in each zone."""
        ground = self._ground = self._ground or read_ground(self.file)
        zones = read_zones(by, field, ground)
        with self.file.reading() as layers:
            if not (self._detections and self._detections[0] == layers.version_of_map):
                self._detections = layers.version_of_map, current_detections(layers, ground)
            return _count(layers, ground, zones, self._detections[1])


def _count(layers: Layers, ground: Ground, zones: Zones, detections: Spots) -> Count:
    done = {plot.id: plot for plot in layers.plots() if plot.done}
    done_ground = ground.of_plots(list(done.values()))
    notes = valid_samples(layers)
    snapshots = {
        key: Snapshot.from_bytes(layers.note(key)) for key in dict.fromkeys(own["detections"] for own in notes)
    }
    spots = ground.labels(layers, list(done.values()))
    detected_names = pandas.unique(detections.names).tolist()
    names = [
        *layers.classes,
        *spots.names,
        *sorted(detected_names),
        *(str(n) for own in snapshots.values() for n in own.names),
    ]
    spellings = spelled_as(names, names, exact=False)
    classes = list(dict.fromkeys(spellings.values()))
    numbers = {name: classes.index(spelling) for name, spelling in spellings.items()}

    def numbered(own: Sequence[str] | np.ndarray) -> np.ndarray:
        return pandas.Series(own, dtype=object).map(numbers).to_numpy(int)

    is_inside = _within(spots.points, done_ground)
    labels = _Sorted(spots.points[is_inside], numbered(spots.names[is_inside]), spots.areas[is_inside], zones)
    found = _Sorted(detections.points, numbered(detections.names), detections.areas, zones)
    sorted_snapshots = {
        key: _Sorted(own.points, numbered(own.names)[own.classes], own.areas, zones) for key, own in snapshots.items()
    }
    batches = [
        _Batch(own, snapshots[own["detections"]], sorted_snapshots[own["detections"]], labels, done, done_ground)
        for own in notes
    ]
    checked = [plot for batch in batches for plot in batch.checked]
    skipped = [number for batch in batches for number in batch.skipped]

    shapes = np.append(zones.shapes, shapely.union_all(ground.parts))
    shares = shapely.area(shapes) / shapes[-1].area
    is_exact = _are_covered(shapes, done_ground)
    is_unchecked = ~_within(detections.points, done_ground)

    def totals(category: int, unit: float = 0) -> np.ndarray:
        """Return detected, estimate, low and high (4, zones): the count or, with a typical object's area, the area."""
        size = unit or 1
        own = np.full((4, len(shapes)), np.nan)
        least = labels.total(category, labels.amounts(unit))[0] * size
        own[0] = found.total(category, found.amounts(unit))[0] * size
        own[1] = least + found.total(category, is_unchecked * found.amounts(unit))[0] * size
        if len(checked) >= FEWEST_PLOTS:
            columns = map(np.concatenate, zip(*(batch.draws(category, unit) for batch in batches), strict=True))
            middle, low, high = size * np.array(estimate(Draws._make([*columns, shares, len(skipped)])))
            # What has been labelled is certain. If the estimate must rise to that, its upper end rises with it.
            rise = (least - middle).clip(min=0)
            own[1:] = middle + rise, np.floor(np.maximum(low, least)), np.ceil(high + rise)
        if checked:
            own[1:, is_exact] = least[is_exact]
        return own.round(1)

    values = np.array([totals(category) for category in range(len(classes))]).reshape(-1, 4, len(shapes))
    models = [batch.note["model"] for batch in batches if batch.checked] or [layers.note("mapped", {}).get("model", "")]
    table = _table(zones, classes, values[..., :-1], ground.centres_of(checked))
    if detections.areas.any():
        units = (_typical_area(category, found, labels) for category in range(len(classes)))
        areas = np.array([totals(category, unit) for category, unit in enumerate(units)])
        table[list(AREA_COLUMNS)] = areas[..., :-1].transpose(2, 0, 1).reshape(-1, 4)
    more = _more_plots(values[..., -1], len(checked), sum(batch.checked_size for batch in batches))
    plots = checked, skipped, len(done) - len(checked)
    return Count(table, zones, ground, detections, *plots, list(dict.fromkeys(models)), more)


def _typical_area(category: int, *parts: _Sorted) -> float:
    """Return the mean area of a class's objects, weighted by area, since the large ones make the errors."""
    squares, total = (sum(part.total(category, part.areas**power)[0, -1] for part in parts) for power in (2, 1))
    return squares / total if total else 1.0


def _table(zones: Zones, classes: list[str], values: np.ndarray, plots: np.ndarray) -> pandas.DataFrame:
    """`values` are (classes, 4, zones), and `plots` the centres (N, 2) of the checked ones."""
    names = pandas.Series(zones.names).repeat(len(classes)).tolist()
    table = pandas.DataFrame({"zone": names, "label": classes * len(zones.names)})
    table[["detected", "estimate", "low", "high"]] = values.transpose(2, 0, 1).reshape(-1, 4)
    checked = np.bincount(pairs_within(plots, zones.shapes)[1], minlength=len(zones.names))
    for name, column in (("plots", checked), ("area_km2", zones.km2), ("covered", zones.covered)):
        table[name] = column.repeat(len(classes))
    table["per_km2"] = table["estimate"] / (table["area_km2"] * table["covered"]).replace(0, np.nan)
    return table.astype({"detected": int})


def _are_covered(shapes: np.ndarray, cover: shapely.Geometry) -> np.ndarray:
    shapely.prepare(cover)
    left = shapely.area(shapes)
    touched = shapely.intersects(cover, shapes)
    left[touched] = shapely.area(shapely.difference(shapes[touched], cover))
    return left <= _ALL_DONE * shapely.area(shapes)


def _within(points: np.ndarray, shape: shapely.Geometry) -> np.ndarray:
    shapely.prepare(shape)
    return shapely.intersects_xy(shape, points)


def _turns(points: np.ndarray, regions: np.ndarray) -> np.ndarray:
    """Return the index (N,) of the first of the regions that holds each point, or else their number."""
    turns = np.full(len(points), len(regions))
    np.minimum.at(turns, *pairs_within(points, regions))
    return turns


def _more_plots(totals: np.ndarray, checked: int, share: float) -> int | None:
    """`totals` (classes, 4) are of all the ground, of which the `checked` plots have this `share` of the design."""
    if not len(totals) or np.isnan(totals).any():
        return None
    _, count, low, high = totals[totals[:, 1].argmax()]
    if (excess := ((high - low) / 2 / (GOAL * max(count, 1))) ** 2) <= 1:
        return 0
    # A variance falls with the number of plots, and with the share of the ground that is left.
    return math.ceil(checked * excess / (1 + min(1, share) * (excess - 1))) - checked
