"""Choose the plots whose labels would teach a model most, for the work that they take."""

import logging
import time
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial.distance import cdist
from scipy.stats import rankdata

from rsd2.io.survey.file import Layers, Objects, Plot, SurveyFile, centres
from rsd2.io.survey.imagery import Sheet
from rsd2.io.survey.notes import write_notes
from rsd2.io.survey.schema import add_empty
from rsd2.io.survey.styles import store_styles
from rsd2.survey.appearance import Appearance, blobbiness
from rsd2.survey.labelling import add_plot, settle
from rsd2.survey.looking import Patch, Searcher, Seen, draw_patches, visit
from rsd2.survey.sizing import FIRST_SIDE, MOST_OBJECTS, SIDES, in_pixels, plot_side

logger = logging.getLogger(__name__)

_MOST_SHRINKS = 8  # each by a fifth
_GLANCE = 7  # what opening a plot and looking it over costs, in objects
_MOST_MISSING = 0.02  # of a plot. Dark pixels here and there pass for nodata
# The sample.
_PATCH_SIDE = 512
_MOST_PATCHES = 400
_READING_SECONDS = 12
_SEARCHING_SECONDS = 20
_BATCH = 16  # patches that are searched at a time, the likeliest first
_MOST_REMEMBERED = 100  # plots that new ground is compared with
_EXPLORING = 10  # one plot in so many goes by the ground's looks alone, for what the model never sees
_USUAL_THRESHOLD = 0.45


class Candidates(NamedTuple):
    """N places that could become plots."""

    patches: np.ndarray  # (N,) the index of each one's patch
    bounds: np.ndarray  # (N, 4) in its sheet's pixels
    measures: np.ndarray  # (N, 8) of its appearance


@dataclass
class Known:
    """What the person has done so far."""

    plots: list[Plot]
    labels: dict[int, Objects]  # of each done plot, by its id

    @classmethod
    def of(cls, layers: Layers) -> "Known":
        """Read it from the survey."""
        plots = layers.plots()
        return cls(plots, {plot.id: layers.labels(plot.sheet, plot.shape) for plot in plots if plot.done})

    @property
    def with_objects(self) -> list[Plot]:
        """The done plots that are not empty."""
        return [plot for plot in self.plots if plot.done and len(self.labels[plot.id].ids)]

    def plot_sides(self, sheets: Sequence[Sheet], *, by_density: bool) -> dict[str, int]:
        """Return a plot's side on each sheet: several objects wide, but `by_density` with no more than a minute's."""
        if not (plots := self.with_objects):  # empty ground is quick to look over, so plots grow until objects turn up
            side = FIRST_SIDE * min(2.5, 1 + len(self.labels) / 10)
            return {sheet.name: max(1, round(min(side, max(sheet.width, sheet.height) / 2))) for sheet in sheets}
        boxes = [shapely.bounds(self.labels[plot.id].shapes) * plot.sheet.pixel for plot in plots]
        sides = np.sqrt(np.concatenate([(box[:, 2:] - box[:, :2]).prod(axis=1) for box in boxes]))
        side = plot_side(sides, [(box[:, :2] + box[:, 2:]) / 2 for box in boxes], plots[0].sheet.pixel)
        if by_density:
            room = [plot.shape.area * plot.sheet.pixel**2 / len(self.labels[plot.id].ids) for plot in plots]
            side = min(side, np.sqrt(MOST_OBJECTS * np.percentile(room, 25)))
        return {sheet.name: in_pixels(side, sheet.pixel) for sheet in sheets}


def suggest(file: SurveyFile, count: int, model: Path | None, seed: int | None) -> list[int]:
    """Add up to `count` open plots, and return their ids. What the model saw on the way becomes the preview."""
    imagery = file.imagery
    with file.writing() as layers:
        settle(layers)
        known = Known.of(layers)
    rng = np.random.default_rng([seed or 0, len(known.plots)])
    sides = known.plot_sides(imagery.sheets, by_density=not model)
    patch_side = max(_PATCH_SIDE, 2 * int(np.median(list(sides.values()))))
    # Objects come in groups, so the ground around those that are known is always in the sample.
    near = known.with_objects[-_MOST_REMEMBERED:]
    patches = draw_patches(imagery.sheets, patch_side, _MOST_PATCHES, near, rng)
    with file.reading() as layers:
        taken = {
            name: layers.ground(known.plots, sheet) for name, sheet in {p.sheet.name: p.sheet for p in patches}.items()
        }
    candidates = _candidates(file, patches, sides, taken)
    remembered = known.plots[-_MOST_REMEMBERED:]
    familiar = _measures(file, remembered)
    has_objects = np.array([plot.done and len(known.labels[plot.id].ids) > 0 for plot in remembered], bool)
    ours, theirs = _standardised(candidates.measures, familiar)
    promise = _promise(candidates.measures, ours, theirs[has_objects])

    best = np.zeros(len(patches))
    np.maximum.at(best, candidates.patches, promise)
    order = [index for index in np.argsort(-best * rng.random(len(best)) ** 0.25).tolist() if best[index]]
    searcher = Searcher(imagery, model) if model else None
    seen = _search(searcher, patches, order) if searcher else _mapped(file, patches, order)
    worth, bounds = _worth(candidates, seen, known)
    distances = cdist(ours, theirs).min(axis=1, initial=np.inf)

    with file.writing() as layers:  # another process may have added plots meanwhile
        plots = layers.plots()
        added: list[int] = []
        is_free = np.ones(len(bounds), bool)
        while len(added) < count and is_free.any():
            is_exploring = len(added) % _EXPLORING == _EXPLORING - 1 or not worth[is_free].any()
            novelty = 1 - 0.9 * np.exp(-distances)
            gains = (promise * rng.uniform(0.8, 1, len(promise)) if is_exploring else worth) * novelty
            chosen = int(np.argmax(np.where(is_free, gains, -1)))
            sheet = patches[candidates.patches[chosen]].sheet
            is_free[chosen] = False
            if not (shapely.box(*bounds[chosen]) & layers.ground(plots, sheet)).area:
                added.append(add_plot(layers, sheet, bounds[chosen].tolist()))
                plots += layers.plots(added[-1])
                meets = ((bounds[:, :2] < bounds[chosen, 2:]) & (bounds[:, 2:] > bounds[chosen, :2])).all(axis=1)
                is_free &= ~meets | (candidates.patches != candidates.patches[chosen])
                distances = np.minimum(distances, np.linalg.norm(ours - ours[chosen], axis=1))
    if len(added) < count:
        logger.warning("Found room for only %d more plots", len(added))
    if searcher:
        _store_preview(file, searcher, [patches[index] for index in seen], list(seen.values()), plots)
    return added


def _candidates(
    file: SurveyFile, patches: Sequence[Patch], sides: Mapping[str, int], taken: Mapping[str, shapely.Geometry]
) -> Candidates:
    """Return places all over the patches that there is time to read, but for nodata and other plots."""
    parts = [Candidates(np.zeros(0, int), np.zeros((0, 4), int), np.zeros((0, 8)))]
    for index, raster in visit(file.imagery, patches, _READING_SECONDS):
        sheet, window = patches[index]
        size = np.minimum(sides[sheet.name], window[2:])
        steps = (
            np.linspace(start, start + length - side, 1 + -(-3 * (length - side) // side)).round()
            for start, length, side in zip(window[:2], window[2:], size, strict=True)
        )
        corners = np.stack(np.meshgrid(*steps), axis=2).reshape(-1, 2).astype(int)
        bounds = np.hstack([corners, corners + size])
        measures, missing = Appearance.of(raster, window).within(bounds)
        is_usable = (missing <= _MOST_MISSING) & ~shapely.intersects(
            shapely.box(*(bounds + np.array([1, 1, -1, -1]) / 2).T), taken[sheet.name]
        )
        parts.append(Candidates(np.full(is_usable.sum(), index), bounds[is_usable], measures[is_usable]))
    return Candidates(*map(np.concatenate, zip(*parts, strict=True)))


def _measures(file: SurveyFile, plots: Sequence[Plot]) -> np.ndarray:
    """Return the appearance (N, 8) of plots. It is NaN for those that there was no time for."""
    patches = list(map(Patch.of, plots))
    measures = np.full((len(plots), 8), np.nan)
    for index, raster in visit(file.imagery, patches, _READING_SECONDS / 3):
        window = patches[index].window
        measures[index] = Appearance.of(raster, window).within(np.array([window.bounds]))[0]
    return measures


def _standardised(measures: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scale both so that two of the `measures` at random are about 2 apart. What is unknown is far from all."""
    both = np.vstack([measures, others])
    both = np.sign(both) * np.sqrt(np.abs(both))
    spread = both[: len(measures)].std(axis=0) + 1e-6 if len(measures) else 1
    both = np.nan_to_num(both / spread / 2, nan=1e6)
    return both[: len(measures)], both[len(measures) :]


def _promise(measures: np.ndarray, standardised: np.ndarray, with_objects: np.ndarray) -> np.ndarray:
    """Guess (N,) from looks alone where objects are, from 0 to 1: among blobs, and on ground like known ones'."""
    ranks = rankdata(blobbiness(measures))
    if len(with_objects):
        ranks = (ranks + rankdata(-cdist(standardised, with_objects).min(axis=1))) / 2
    return 0.01 + (ranks / max(1, len(ranks))) ** 8


def _search(searcher: Searcher, patches: Sequence[Patch], order: Sequence[int]) -> dict[int, Seen]:
    deadline = time.monotonic() + _SEARCHING_SECONDS
    seen: dict[int, Seen] = {}
    for start in range(0, len(order), _BATCH):
        if (left := deadline - time.monotonic()) > 0:
            batch = order[start : start + _BATCH]
            found = searcher.search([patches[index] for index in batch], left)
            seen |= {batch[number]: in_patch for number, in_patch in found.items()}
    return seen


def _mapped(file: SurveyFile, patches: Sequence[Patch], order: Sequence[int]) -> dict[int, Seen]:
    """With no model, the detections that the survey came with tell where there is doubt."""
    with file.reading() as layers:
        found = {
            index: layers.detections(patches[index].sheet, shapely.box(*patches[index].window.bounds))
            for index in order
        }
    return {
        index: Seen(objects, np.nan_to_num(objects.scores, nan=1) / _USUAL_THRESHOLD)
        for index, objects in found.items()
    }


def _worth(candidates: Candidates, seen: Mapping[int, Seen], known: Known) -> tuple[np.ndarray, np.ndarray]:
    """Return what each place (N,) would teach for its work, and its bounds (N, 4), which shrink where it is crowded."""
    labelled = Counter(name for labels in known.labels.values() for name in labels.names)
    commonest = max(labelled.values(), default=0)
    worth = np.zeros(len(candidates.bounds))
    bounds = candidates.bounds.copy()
    for index, (objects, odds) in seen.items():
        rows = np.flatnonzero(candidates.patches == index)
        chances = odds**4 / (1 + odds**4)  # a half at the threshold
        rarity = np.sqrt([(commonest + 10) / (labelled[name] + 10) for name in objects.names])
        lessons = rarity * (2 * chances * (1 - chances) + chances / 2)
        points = centres(objects.shapes)
        for _ in range(_MOST_SHRINKS):
            is_crowded = _holds(bounds[rows], points) @ chances > MOST_OBJECTS
            sizes = bounds[rows, 2:] - bounds[rows, :2]
            steps = np.where(is_crowded[:, None] & (sizes > SIDES[0]), sizes // 10, 0)
            bounds[rows] += np.hstack([steps, -steps])
        holds = _holds(bounds[rows], points)
        worth[rows] = holds @ lessons / (_GLANCE + holds @ chances)
    return worth, bounds


def _holds(bounds: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Tell (N, M) which boxes (N, 4) hold which points (M, 2)."""
    return np.all((points >= bounds[:, None, :2]) & (points < bounds[:, None, 2:]), axis=2)


def _store_preview(
    file: SurveyFile, searcher: Searcher, patches: list[Patch], seen: list[Seen], plots: Sequence[Plot]
) -> None:
    """Search the open plots that the sample missed, and store all that the model found."""
    searched = defaultdict(list)
    for sheet, window in patches:
        searched[sheet.name].append(window.bounds)
    waiting = [Patch.of(plot) for plot in plots if not (plot.done or plot.begun)][-_MOST_REMEMBERED:]
    waiting = [
        patch for patch in waiting if not _union(searched[patch.sheet.name]).covers(shapely.box(*patch.window.bounds))
    ]
    for index, (objects, odds) in searcher.search(waiting, _READING_SECONDS / 2).items():
        sheet, window = waiting[index]
        is_new = ~objects.centred_in(_union(searched[sheet.name]))
        searched[sheet.name].append(window.bounds)
        patches.append(waiting[index])
        seen.append(Seen(objects.where(is_new), odds[is_new]))
    with file.writing() as layers:
        add_empty(layers.database, ["preview"], file.imagery.crs, searcher.detector.contract.geometry.map_type)
        table = layers.table("preview")
        for (sheet, _), (objects, odds) in zip(patches, seen, strict=True):
            _, names, scores, shapes = objects.where(odds >= 1)
            for name, score, shape in zip(names, scores, file.imagery.to_map(sheet, shapes, table.crs), strict=True):
                table.insert(shape, label=name, score=round(float(score), 7), image_path=sheet.name)
        write_notes(layers.database, previewed=searched)
        store_styles(layers)


def _union(boxes: Sequence[Sequence[int]]) -> shapely.Geometry:
    return shapely.union_all([shapely.box(*box) for box in boxes])
