"""Draw plots for the count, and store with them all that their estimate needs, whatever is predicted later."""

import io
import logging
from typing import Any, NamedTuple

import numpy as np
import shapely

from rsd2.errors import FileError
from rsd2.io.files import bytes_digest
from rsd2.io.survey.file import COUNT, Layers, SurveyFile, detection_tables
from rsd2.io.survey.notes import has_note, write_notes
from rsd2.survey import sizing
from rsd2.survey.counting import design
from rsd2.survey.counting.ground import Ground, Spots, read_ground
from rsd2.survey.faint import read_faint
from rsd2.survey.labelling import add_plot

logger = logging.getLogger(__name__)


class Snapshot(NamedTuple):
    """The N detections that a sample was drawn from, faint ones too."""

    points: np.ndarray  # (N, 2) on the plane
    classes: np.ndarray  # (N,) indices into `names`
    names: np.ndarray
    counted: np.ndarray  # (N,) bool: whether it reached its threshold
    risks: np.ndarray  # (N,) as `design.sizes_of` gives them
    areas: np.ndarray  # (N,) as `Spots` has them

    def to_bytes(self) -> bytes:
        """Pack it."""
        np.savez(packed := io.BytesIO(), **self._asdict())
        return packed.getvalue()

    @classmethod
    def from_bytes(cls, packed: bytes) -> "Snapshot":
        """Undo `to_bytes`."""
        return cls(**np.load(io.BytesIO(packed)))


def current_detections(layers: Layers, ground: Ground) -> Spots:
    """Return the detections of the map."""
    return Spots.concatenate([ground.detections(table) for table in detection_tables(layers.database)])


def valid_samples(layers: Layers) -> list[dict[str, Any]]:
    """Return the samples' notes. One that was drawn before images were added says nothing of those, and is void."""
    return [note for note in layers.note("samples", []) if note["sheets"] == len(layers.imagery.sheets)]


def sample(file: SurveyFile, count: int, seed: int | None) -> list[int]:
    """Add up to `count` open plots at random, and return their ids in the order of the draws."""
    ground = read_ground(file)
    with file.reading() as layers:
        if not layers.is_mapped:
            raise FileError(file.path, "has no detections to check yet; predict on it first")
        detections = current_detections(layers, ground)
        faint, thresholds = read_faint(layers)
        model = layers.note("mapped", {}).get("model", "")
    spots = Spots.concatenate([detections, *(ground.spots(*part) for part in faint)])
    names, classes = np.unique(spots.names.astype(str), return_inverse=True)
    counted = np.arange(len(classes)) < len(detections.names)
    lowest = np.ones(len(names))  # with no model at hand, a class's lowest score tells its threshold
    np.minimum.at(lowest, classes, spots.scores)
    limits = np.array([thresholds.get(name) or min(0.5, low) for name, low in zip(names, lowest, strict=True)])
    odds = spots.scores / np.maximum(limits[classes], 1e-3)

    owners = ground.owners(spots.points)
    rows = np.flatnonzero(owners >= 0)
    cells = _Cells(ground, spots.points[rows], owners[rows], spots.sides[rows], counted[rows])
    sizes, risks = design.sizes_of(cells.grids, cells.of_points, design.Doubt.of(odds[rows], counted[rows]))
    risks, areas = risks.astype(np.float32), spots.areas[rows].astype(np.float32)
    packed = Snapshot(spots.points[rows], classes[rows].astype(np.int32), names, counted[rows], risks, areas).to_bytes()
    key = f"detections {bytes_digest(packed)}"
    even = float(np.mean(1 / sizes[sizes > 0]))

    with file.writing() as layers:
        samples = valid_samples(layers)
        drawn = {entry["plot"] for earlier in samples for entry in earlier["draws"]}
        aside = ground.of_plots([plot for plot in layers.plots() if plot.done or plot.id in drawn])
        sizes[cells.covered_by(aside)] = 0
        rng = np.random.default_rng(None if seed is None else [seed, len(samples)])
        draws: list[dict[str, Any]] = []
        for cell, left in zip(*design.draw(sizes, count, rng), strict=True):
            number, bounds = cells.place(cell)
            sheet = file.imagery.sheets[number]
            region = ground.to_plane(sheet, shapely.box(*bounds))
            region = region if ground.is_whole[number] else region & ground.parts[number]
            plot = add_plot(layers, sheet, bounds, COUNT)
            draws.append({"plot": plot, "bounds": bounds, "size": sizes[cell], "left": left, "region": region.wkb_hex})
        if draws:
            batch = {"detections": key, "model": model, "even": even, "aside": aside.wkb_hex, "draws": draws}
            batch["sheets"] = len(file.imagery.sheets)
            write_notes(
                layers.database, samples=[*samples, batch], **{} if has_note(layers.database, key) else {key: packed}
            )
    if len(draws) < count:
        logger.warning("Only %d more plots were left to draw", len(draws))
    return [entry["plot"] for entry in draws]


class _Cells:
    """A grid over each sheet, whose cells are of a plot's size. They are numbered through all sheets, row by row."""

    def __init__(
        self, ground: Ground, points: np.ndarray, owners: np.ndarray, sides: np.ndarray, counted: np.ndarray
    ) -> None:
        self.ground = ground
        sheets = ground.imagery.sheets
        members = np.split(np.argsort(owners, kind="stable"), np.bincount(owners, minlength=len(sheets)).cumsum()[:-1])
        pixels = [ground.points_to_pixels(sheet, points[rows]) for sheet, rows in zip(sheets, members, strict=True)]
        spaced = [own[counted[rows]] * sheet.pixel for sheet, rows, own in zip(sheets, members, pixels, strict=True)]
        pixel = float(np.median([sheet.pixel for sheet in sheets]))
        area = sum(sheet.width * sheet.height * sheet.pixel**2 for sheet in sheets)
        side = sizing.cell_side(sides[counted], spaced, pixel, area)
        self.edges = [design.edges(sheet.width, sheet.height, sizing.in_pixels(side, sheet.pixel)) for sheet in sheets]
        self.grids = [self._grid(number) for number in range(len(sheets))]
        self.starts = np.cumsum([0, *(grid.size for grid in self.grids)])
        self.of_points = np.zeros(len(points), int)
        for number, (rows, own) in enumerate(zip(members, pixels, strict=True)):
            x, y = (
                np.searchsorted(edges[1:-1], values, "right")
                for edges, values in zip(self.edges[number], own.T, strict=True)
            )
            self.grids[number][y, x] = True
            self.of_points[rows] = self.starts[number] + y * self.grids[number].shape[1] + x

    def place(self, cell: int) -> tuple[int, list[int]]:
        """Return the number of a cell's sheet, and its x1, y1, x2, y2 there."""
        number = int(np.searchsorted(self.starts, cell, "right")) - 1
        x, y = self.edges[number]
        row, column = divmod(cell - self.starts[number], len(x) - 1)
        return number, [int(value) for value in (x[column], y[row], x[column + 1], y[row + 1])]

    def covered_by(self, shape: shapely.Geometry) -> np.ndarray:
        """Return the cells that lie wholly within a shape on the plane."""
        cells = [np.zeros(0, int)]
        for number in self.ground.tree.query(shape, "intersects"):
            is_covered = shapely.covers(
                self._in_pixels(number, shape & self.ground.parts[number].envelope), self._boxes(number)
            )
            cells.append(self.starts[number] + np.flatnonzero(is_covered))
        return np.concatenate(cells)

    def _grid(self, number: int) -> np.ndarray:
        x, y = self.edges[number]
        if self.ground.is_whole[number]:
            return np.ones((len(y) - 1, len(x) - 1), bool)
        return shapely.intersects(self._in_pixels(number, self.ground.parts[number]), self._boxes(number))

    def _boxes(self, number: int) -> np.ndarray:
        """Return a sheet's cells (rows, columns), a hair too small, so that a touch does not count."""
        x, y = self.edges[number]
        return shapely.box(x[:-1] + 0.005, y[:-1, None] + 0.005, x[1:] - 0.005, y[1:, None] - 0.005)

    def _in_pixels(self, number: int, shape: shapely.Geometry) -> shapely.Geometry:
        sheet = self.ground.imagery.sheets[number]
        own = shapely.make_valid(shapely.transform(shape, lambda points: self.ground.points_to_pixels(sheet, points)))
        own = own.buffer(0.002, join_style="mitre")  # closes the cracks that rounding leaves between plots
        shapely.prepare(own)
        return own
