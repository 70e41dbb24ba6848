"""Lay a survey's ground on one plane, on which each piece of it belongs to one sheet."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import shapely
from rasterio import Affine, features
from scipy import ndimage

from rsd2.errors import FileError
from rsd2.io.rasters.georeference import reproject
from rsd2.io.rasters.raster import Raster, Window
from rsd2.io.survey.features import FeatureTable
from rsd2.io.survey.file import Layers, Plot, SurveyFile, centres
from rsd2.io.survey.imagery import Imagery, Sheet
from rsd2.io.survey.notes import write_notes
from rsd2.progress_bar import progress_bar
from rsd2.structures.polygons import Polygons

_NUDGE = 0.01  # pixels right and down, so that a centre on the edge between two plots is in just one
_PHOTOS_APART = 2.0**20  # on the plane
_MASK_SIDE = 512  # cells, in which a sheet's nodata is traced
_BEND = 512  # pixels, after which an edge gets another corner, since it bends in another CRS


class Spots(NamedTuple):
    """The centres of N objects."""

    points: np.ndarray  # (N, 2) on the plane
    names: np.ndarray  # (N,) of their classes
    scores: np.ndarray  # (N,)
    sides: np.ndarray  # (N,) the root of the area of each one's bounds, in the units of `Sheet.pixel`
    areas: np.ndarray  # (N,) of outlines, in square metres. 0 for a detection that is none

    @classmethod
    def concatenate(cls, parts: Sequence["Spots"]) -> "Spots":
        """Join any number of parts."""
        nothing = cls(np.zeros((0, 2)), np.zeros(0, object), *np.zeros((3, 0)))
        return cls(*map(np.concatenate, zip(nothing, *parts, strict=True)))


class Ground:
    """The plane is the survey's map, except that photos lie side by side and not on top of each other."""

    def __init__(self, imagery: Imagery, footprints: dict[str, str]) -> None:
        """`footprints` are as `trace_footprints` gives them."""
        self.imagery = imagery
        sheets = imagery.sheets
        shown = np.array([self.to_plane(sheet, _frame(sheet)) for sheet in sheets])
        for number, sheet in enumerate(sheets):
            if footprints[sheet.name]:
                shown[number] = self.to_plane(sheet, shapely.from_wkb(footprints[sheet.name]))
        self.parts = shown.copy()  # for each sheet, the ground that no earlier one shows
        self.is_whole = np.array([not footprints[sheet.name] for sheet in sheets])
        earlier = defaultdict(list)
        for own, other in shapely.STRtree(shown).query(shown, "intersects").T.tolist():
            if other < own and (shown[own] & shown[other]).area > 1e-6 * shown[own].area:
                earlier[own].append(other)
        for own, others in earlier.items():
            if rival := next((sheets[other] for other in others if sheets[other].mosaic != sheets[own].mosaic), None):
                cause = f"{rival.name} and {sheets[own].name} show the same ground at different times"
                raise FileError(imagery.path, f"{cause}, so their counts do not add up. Make a survey of each date")
            self.parts[own] = shown[own] - shapely.union_all(shown[others])
            self.is_whole[own] = False
        self.tree = shapely.STRtree(self.parts)

    def offset(self, sheet: Sheet) -> np.ndarray:
        """Return how far a sheet lies on the plane from its place on the map."""
        return np.array([_PHOTOS_APART * max(0, -1 - sheet.mosaic), 0])

    def points_to_plane(self, sheet: Sheet, pixels: np.ndarray) -> np.ndarray:
        """Move points (N, 2) from a sheet's pixels."""
        return self.imagery.place(sheet).to_map(pixels, self.imagery.crs) + self.offset(sheet)

    def points_to_pixels(self, sheet: Sheet, points: np.ndarray) -> np.ndarray:
        """Undo `points_to_plane`."""
        return self.imagery.place(sheet).to_pixels(points - self.offset(sheet), self.imagery.crs)

    def to_plane(self, sheet: Sheet, shape: shapely.Geometry) -> shapely.Geometry:
        """Move a polygon from a sheet's pixels."""
        moved = shapely.transform(shapely.segmentize(shape, _BEND), lambda pixels: self.points_to_plane(sheet, pixels))
        return shapely.make_valid(moved)

    def of_plots(self, plots: Sequence[Plot]) -> shapely.Geometry:
        """Return the ground of some plots."""
        return shapely.union_all([self.to_plane(plot.sheet, plot.shape) for plot in plots])

    def centres_of(self, plots: Sequence[Plot]) -> np.ndarray:
        """Return the middle (N, 2) of each plot."""
        return centres(np.array([self.to_plane(plot.sheet, plot.shape) for plot in plots], object))

    def spots(
        self,
        sheet: Sheet,
        bounds: np.ndarray,
        names: np.ndarray,
        scores: np.ndarray,
        outlines: np.ndarray | None = None,
    ) -> Spots:
        """Return objects whose `bounds` (N, 4), and any `outlines` (N,), are in a sheet's pixels."""
        points = self.points_to_plane(sheet, (bounds[:, :2] + bounds[:, 2:]) / 2 + _NUDGE)
        sides = np.sqrt((bounds[:, 2:] - bounds[:, :2]).prod(axis=1)) * sheet.pixel
        place = self.imagery.place(sheet)
        if outlines is None or not (len(outlines) and place.pixel_size):
            return Spots(points, names, scores, sides, np.zeros(len(sides)))
        return Spots(points, names, scores, sides, Polygons.around(outlines).measures(place.ground_steps)["area_m2"])

    def labels(self, layers: Layers, plots: Sequence[Plot]) -> Spots:
        """Return the labels in some plots, each once."""
        parts = []
        taken: set[int] = set()
        for plot in plots:
            found = layers.labels(plot.sheet, plot.shape)
            found = found.where(np.array([number not in taken for number in found.ids.tolist()], bool))
            taken.update(found.ids.tolist())
            parts.append(self.spots(plot.sheet, shapely.bounds(found.shapes), found.names, found.scores, found.shapes))
        return Spots.concatenate(parts)

    def detections(self, table: FeatureTable) -> Spots:
        """Return all of a layer's detections."""
        parts = []
        for rows in table.batches("label", "score", "image_path"):
            names = rows.values["label"].astype(str).astype(object)
            scores = np.nan_to_num(rows.values["score"].astype(float), nan=1)
            for sheet, own in self.imagery.by_sheet(rows.values["image_path"]):
                if sheet:
                    shapes = self.imagery.to_pixels(sheet, rows.shapes[own], table.crs)
                    outlines = shapes if "area_m2" in table.columns else None
                    parts.append(self.spots(sheet, shapely.bounds(shapes), names[own], scores[own], outlines))
                else:  # someone drew them in a GIS
                    points = reproject(centres(rows.shapes[own]), table.crs, self.imagery.crs)
                    parts.append(Spots(points, names[own], scores[own], *np.zeros((2, len(own)))))
        return Spots.concatenate(parts)

    def owners(self, points: np.ndarray) -> np.ndarray:
        """Return the number (N,) of the sheet whose ground each point (N, 2) is on, or -1."""
        owners = np.full(len(points), -1)
        rows, sheets = pairs_within(points, self.parts)
        owners[rows] = sheets
        return owners


def pairs_within(points: np.ndarray, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of each of the points (N, 2) and each of the polygons (M,) that holds it."""
    order = np.argsort(points[:, 0])
    x, y = points[order].T
    shapely.prepare(shapes)
    rows = [np.zeros(0, int)]
    for shape, (x1, y1, x2, y2) in zip(shapes, shapely.bounds(shapes).tolist(), strict=True):
        start, end = np.searchsorted(x, (x1, x2)).tolist()
        near = start + np.flatnonzero((y[start:end] >= y1) & (y[start:end] <= y2))
        rows.append(order[near[shapely.intersects_xy(shape, x[near], y[near])]])
    return np.concatenate(rows), np.arange(len(shapes)).repeat([len(own) for own in rows[1:]])


def trace_footprints(imagery: Imagery, known: dict[str, str]) -> dict[str, str]:
    """Return, by each sheet's name, the pixels that hold data as hexadecimal WKB, or "" if all do."""
    footprints = dict(known)
    for sheet in progress_bar([own for own in imagery.sheets if own.name not in known], "tracing", leave=False):
        with imagery.open(sheet) as raster:
            footprints[sheet.name] = _footprint(raster)
    return footprints


def read_ground(file: SurveyFile) -> Ground:
    """Return a survey's ground. Its sheets' nodata is traced once, and noted in the file."""
    with file.reading() as layers:
        known = layers.note("footprints", {})
    if (footprints := trace_footprints(file.imagery, known)) != known:
        with suppress(FileError), file.writing() as layers:  # a survey that is read-only can be counted too
            write_notes(layers.database, footprints=footprints)
    return Ground(file.imagery, footprints)


def _frame(sheet: Sheet) -> shapely.Geometry:
    return shapely.box(0, 0, sheet.width, sheet.height)


def _footprint(raster: Raster) -> str:
    step = -(-max(raster.width, raster.height) // _MASK_SIDE)
    valid = raster.validity(Window(0, 0, raster.width, raster.height), step)
    # It grows a little, so that no ground is lost between the samples, nor under a roof that has the nodata value.
    if valid is None or (valid := ndimage.binary_dilation(valid, np.ones((3, 3)), 2)).all():
        return ""
    scale = Affine.scale(raster.width / valid.shape[1], raster.height / valid.shape[0])
    pieces = features.shapes(valid.astype(np.uint8), valid, transform=scale)
    return str(shapely.union_all([shapely.geometry.shape(piece) for piece, _ in pieces]).wkb_hex)
