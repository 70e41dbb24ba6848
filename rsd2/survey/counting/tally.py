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

    def __init__(self, points: np.ndarray, classes: np.ndarray, zones: Zones) -> None:
        self.points = points
        rows, numbers = pairs_within(points, zones.shapes)
        self.zone_count = len(zones.names) + 1
        self._rows = np.concatenate([rows, np.arange(len(points))])
        self._zones = np.concatenate([numbers, np.full(len(points), len(zones.names))])
        self._classes = classes[self._rows]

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

    def draws(self, category: int) -> list[np.ndarray]:
        """Return the arrays of `Draws`, up to `risk`."""
        count = len(self.is_checked) + 1
        counted = self.snapshot.counted
        labelled = self.labels.total(category, 1, self._label_turns, count)
        detected = self.found.total(category, counted, self._found_turns, count)
        replaced = self.found.total(category, counted & self._is_done, self._found_turns, count).cumsum(axis=0)[:-1]
        unknown = self.found.total(category, counted) - replaced
        risk = self.found.total(category, self.snapshot.risks).repeat(count - 1, axis=0)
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
    labels = _Sorted(spots.points[is_inside], numbered(spots.names[is_inside]), zones)
    found = _Sorted(detections.points, numbered(detections.names), zones)
    sorted_snapshots = {
        key: _Sorted(own.points, numbered(own.names)[own.classes], zones) for key, own in snapshots.items()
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
    values = np.full((len(classes), 4, len(shapes)), np.nan)  # detected, estimate, low and high
    for category, own in enumerate(values):
        least = labels.total(category)[0]
        own[0] = found.total(category)[0]
        own[1] = least + found.total(category, is_unchecked)[0]
        if len(checked) >= FEWEST_PLOTS:
            columns = map(np.concatenate, zip(*(batch.draws(category) for batch in batches), strict=True))
            middle, low, high = estimate(Draws._make([*columns, shares, len(skipped)]))
            # What has been labelled is certain. If the estimate must rise to that, its upper end rises with it.
            rise = (least - middle).clip(min=0)
            own[1:] = (middle + rise).round(1), np.floor(np.maximum(low, least)), np.ceil(high + rise)
        if checked:
            own[1:, is_exact] = least[is_exact]

    models = [batch.note["model"] for batch in batches if batch.checked] or [layers.note("mapped", {}).get("model", "")]
    table = _table(zones, classes, values[..., :-1], ground.centres_of(checked))
    more = _more_plots(values[..., -1], len(checked), sum(batch.checked_size for batch in batches))
    plots = checked, skipped, len(done) - len(checked)
    return Count(table, zones, ground, detections, *plots, list(dict.fromkeys(models)), more)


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
