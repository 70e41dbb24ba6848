"""Answer the page's questions about a survey, and make its changes. All places are x, y on the board."""

import functools
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from rsd2.errors import Rsd2Error, printable
from rsd2.io.survey.features import FeatureTable, Rows
from rsd2.io.survey.file import COUNT, Layers, Objects, Plot, centres, detection_tables
from rsd2.io.survey.imagery import Sheet
from rsd2.io.survey.styles import COLOURS
from rsd2.review.board import Board
from rsd2.survey import labelling
from rsd2.survey.survey import Survey

Json = dict[str, Any]

# A view that has more than this shows a sample of the detections, as dots.
_MOST_PIXELS = 30e6
_MOST_SHEETS = 120
_MOST_SHAPES = 5000  # more are drawn as dots too
_MOST_DOTS = 30_000
_THUMBNAILS = 60
_LARGEST_PLOT = 4096


class Desk:
    """A survey, as the page sees it."""

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self.file = survey.file
        self.board = Board(self.file.imagery.sheets)
        self._summary = functools.lru_cache(1)(self._summary_at)
        self._tally = functools.lru_cache(1)(self._tally_at)
        self._counting = threading.Lock()
        self._dots = functools.lru_cache(1)(self._dots_at)

    def summary(self) -> Json:
        """Return the classes, the plots and the rounds. Its "revision" changes whenever anyone changes the file."""
        files = self.file.path, Path(f"{self.file.path}-wal")
        return self._summary(str([(file.stat().st_mtime_ns, file.stat().st_size) for file in files if file.exists()]))

    def counts(self) -> Json:
        """Return each class's count and, once a sample is being checked, its interval."""
        with self.file.reading() as layers:
            done = [plot for plot in layers.plots() if plot.done]
            if not any(plot.purpose == COUNT for plot in done):  # this is much quicker than the estimate
                counts = Counter(self._tally(layers.version_of_map))
                counts.update(name for name, _ in layers.within(done).values())
                for table in detection_tables(layers.database):
                    counts.subtract(name for name, _ in layers.within(done, table).values())
                rows = [{"label": str(name), "estimate": count, "low": None} for name, count in (+counts).most_common()]
                return {"rows": rows, "checked": 0, "skipped": [], "more": None}
        from rsd2.survey.counting.outputs import records_of  # SciPy is slow to import

        with self._counting:  # one at a time, since the first may take much memory
            count = self.survey.full_count()
        return {
            "rows": records_of(count),
            "checked": len(count.checked),
            "skipped": count.skipped,
            "more": count.more_plots,
        }

    def view(self, bounds: Sequence[float]) -> Json:
        """Return the "objects" in x1, y1, x2, y2 as the finished map has them or, from afar, some as "dots"."""
        parts = self.board.within(bounds)
        with self.file.reading() as layers:
            if len(parts) > _MOST_SHEETS or sum(part.area for _, part in parts) > _MOST_PIXELS:
                dots = self._dots(
                    (layers.version_of_map, layers.table("preview").last_id, len(layers.note("rounds", [])))
                )
                return {"objects": [], "dots": dots[((dots >= bounds[:2]) & (dots <= bounds[2:])).all(axis=1)].tolist()}
            own = [plot for plot in layers.plots() if plot.done or plot.begun]
            found = [(sheet, layers.labels(sheet, part)) for sheet, part in parts]
            found += [(sheet, layers.detections(sheet, part - layers.ground(own, sheet))) for sheet, part in parts]
        if sum(len(objects.ids) for _, objects in found) > _MOST_SHAPES:
            dots = np.vstack([centres(objects.shapes) + self.board.corners[sheet.name] for sheet, objects in found])
            return {"objects": [], "dots": dots.round().astype(int).tolist()}
        return {"objects": [item for pair in found for item in self._listed(*pair)], "dots": []}

    def doubtful(self, page: int) -> Json:
        """Return one page of the detections that nobody has checked, with the lowest scores first."""
        end = (page + 1) * _THUMBNAILS
        with self.file.reading() as layers:
            done = [plot for plot in layers.plots() if plot.done]
            objects = []
            for table in _newest_tables(layers):
                checked = layers.within(done, table)
                rows = table.read("label", "score", "image_path", lowest=end + len(checked) + 1)
                for sheet, found in self._by_sheet(table, rows):
                    objects += self._listed(sheet, found.where(~np.isin(found.ids, list(checked))))
        objects.sort(key=lambda item: item["score"] or 0)
        return {"objects": objects[end - _THUMBNAILS : end], "more": len(objects) > end}

    def plot(self, number: int) -> Json:
        """Return a plot's labels or, until the person begins on it, the model's detections as "proposed"."""
        with self.file.reading() as layers:
            return self._contents(layers, labelling.current(layers, number))

    def change(self, number: int, change: Json) -> Json:
        """Change a plot, and return it as `plot` does.

        Args:
            change: the objects that were "proposed" to the person, which count only if nobody has begun on the plot;
                those to "remove" and to "add"; and perhaps whether it is "done".
        """
        with self.file.writing() as layers:
            plot = labelling.current(layers, number)
            proposed, add, remove = (
                labelling.as_drawn((item["label"], self.board.shape(plot.sheet, item)) for item in items)
                for items in (change.get(key, ()) for key in ("proposed", "add", "remove"))
            )
            if self._contents(layers, plot)["proposed"]:
                labelling.change_labels(layers, plot, proposed)
            labelling.change_labels(layers, plot, add, remove)
            if "done" in change:
                labelling.set_done(layers, plot, bool(change["done"]))
            return self._contents(layers, labelling.current(layers, number))

    def add_plot(self, bounds: Sequence[float]) -> Json:
        """Add a plot, on the sheet that has most of it."""
        if not (parts := self.board.within(bounds)):
            raise Rsd2Error("there is no imagery there")
        sheet, part = max(parts, key=lambda pair: pair[1].area)
        if part.area > _LARGEST_PLOT**2:
            raise Rsd2Error(f"a plot may have at most {_LARGEST_PLOT} x {_LARGEST_PLOT} pixels; zoom in")
        with self.file.writing() as layers:
            return {"id": labelling.add_plot(layers, sheet, labelling.as_bounds(part.bounds, sheet))}

    def set_task(self, task: Json) -> Json:
        """Add "classes", and perhaps choose the "geometry"."""
        with self.file.writing() as layers:
            labelling.set_task(layers, task["classes"], task.get("geometry"))
        return {}

    def _summary_at(self, revision: str) -> Json:
        with self.file.reading() as layers:
            rounds = layers.note("rounds", [])
            mapped = layers.note("mapped", {})
            geometry = "point" if layers.table("labels").has_points else layers.note("geometry")
            return {
                "revision": revision,
                "name": printable(self.file.path.stem),
                "size": self.board.size,
                "start": (
                    self.board.corners[(first := self.board.sheets[0]).name] + [first.width / 2, first.height / 2]
                ).tolist(),
                "classes": layers.classes,
                "colours": COLOURS,
                "geometry": geometry,
                "plots": [self._outline(plot) for plot in layers.plots()],
                "labels": layers.table("labels").count,
                "rounds": rounds,
                "hasModel": layers.has_model,
                "isMapped": layers.is_mapped,
                "isMapOld": mapped.get("models", 0) < sum(summary["adopted"] for summary in rounds),
            }

    def _outline(self, plot: Plot) -> Json:
        frame = plot.shape if isinstance(plot.shape, shapely.Polygon) else plot.shape.convex_hull
        points = self.board.drawn(plot.sheet, [frame])[0]["points"]
        image = printable(plot.image_path.name)
        return {"id": plot.id, "points": points, "done": plot.done, "purpose": plot.purpose, "image": image}

    def _contents(self, layers: Layers, plot: Plot) -> Json:
        labels = layers.labels(plot.sheet, plot.shape)
        objects = self._listed(plot.sheet, labels)
        if plot.done or plot.begun:
            return self._outline(plot) | {"objects": objects, "proposed": False}
        # Where it overlaps a done plot, the person has spoken. Any other label means that they began on it in a GIS.
        done = layers.ground([other for other in layers.plots() if other.done], plot.sheet)
        if is_proposed := bool(labels.centred_in(done).all()):
            objects += self._listed(plot.sheet, layers.detections(plot.sheet, plot.shape - done))
        return self._outline(plot) | {"objects": objects, "proposed": is_proposed}

    def _listed(self, sheet: Sheet, objects: Objects) -> list[Json]:
        scores = [None if np.isnan(score) else score for score in objects.scores.round(3).tolist()]
        rows = zip(objects.names, scores, self.board.drawn(sheet, objects.shapes), strict=True)
        return [{"label": str(name), "score": score, **shape} for name, score, shape in rows]

    def _by_sheet(self, table: FeatureTable, rows: Rows) -> Iterator[tuple[Sheet, Objects]]:
        found = Objects(rows.ids, rows.values["label"], rows.values["score"].astype(float), rows.shapes)
        for sheet, own in self.file.imagery.by_sheet(rows.values["image_path"]):
            if sheet:
                shapes = self.file.imagery.to_pixels(sheet, rows.shapes[own], table.crs)
                yield sheet, found.where(own)._replace(shapes=shapes)

    def _tally_at(self, _version: object) -> Counter[str]:
        with self.file.reading() as layers:
            return sum((table.tally("label") for table in detection_tables(layers.database)), Counter())

    def _dots_at(self, _version: object) -> np.ndarray:
        dots = [np.zeros((0, 2))]
        with self.file.reading() as layers:
            for table in _newest_tables(layers):
                for sheet, found in self._by_sheet(table, table.read("label", "score", "image_path", most=_MOST_DOTS)):
                    dots.append(centres(found.shapes) + self.board.corners[sheet.name])
        return np.vstack(dots).round().astype(int)


def _newest_tables(layers: Layers) -> list[FeatureTable]:
    """Return the map's layers or, until there is a map, the preview."""
    return detection_tables(layers.database) if layers.is_mapped else [layers.table("preview")]
