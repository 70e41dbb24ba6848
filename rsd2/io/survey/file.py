"""Read and change a survey's plots, labels and detections, in the pixels of its images."""

import os
import re
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from rsd2.arguments import SHIPPED_MODEL
from rsd2.errors import FileError, printable
from rsd2.io.database import connect, transaction
from rsd2.io.files import file_digest
from rsd2.io.layer_records import columns, layer_records
from rsd2.io.survey.features import FeatureTable
from rsd2.io.survey.imagery import Imagery, Sheet
from rsd2.io.survey.notes import SURVEY_VERSION, has_note, read_note, relative_name, write_notes
from rsd2.structures.labels import spelled_as

TRAINING, VALIDATION, COUNT = PURPOSES = "training", "validation", "count"
UNNAMED_CLASS = "object"
_YES = "1", "1.0", "true", "yes", "done"  # as a GIS or a script may have saved a tick
_DETECTIONS = re.compile(r"detections(_epsg_\d+|_\d\d?)?", re.IGNORECASE)


@dataclass(frozen=True)
class Plot:
    """A piece of ground that a person labels. Once it is done, `labels` has every object whose centre lies in it."""

    id: int
    image_path: Path
    bounds: tuple[float, ...]  # x1, y1, x2, y2 in that image's pixels
    done: bool
    purpose: str  # "training", "validation" or "count". A plot that teaches gets its purpose when it is done
    begun: bool = field(repr=False)  # whether the person has changed anything in it
    sheet: Sheet = field(repr=False, compare=False)
    shape: shapely.Geometry = field(repr=False)  # in those pixels. A plot that was drawn in a GIS may be any polygon
    on_map: shapely.Geometry = field(repr=False)


class Objects(NamedTuple):
    """N labels or detections, in one sheet's pixels."""

    ids: np.ndarray  # (N,) in their layer
    names: np.ndarray  # (N,) of their classes
    scores: np.ndarray  # (N,) NaN for a label
    shapes: np.ndarray  # (N,) shapely's

    @classmethod
    def concatenate(cls, parts: Sequence["Objects"]) -> "Objects":
        """Join any number of parts."""
        nothing = cls(np.zeros(0, int), np.zeros(0, object), np.zeros(0), np.zeros(0, object))
        return cls(*map(np.concatenate, zip(nothing, *parts, strict=True)))

    def where(self, which: np.ndarray) -> "Objects":
        """Select some by a mask or by indices."""
        return Objects(*(column[which] for column in self))

    def centred_in(self, ground: shapely.Geometry) -> np.ndarray:
        """Tell (N,) which have their centre in `ground` or on its edge."""
        return shapely.intersects_xy(ground, centres(self.shapes))


def centres(shapes: np.ndarray) -> np.ndarray:
    """Return the middle (N, 2) of each shape's upright bounds."""
    return shapely.bounds(shapes).reshape(-1, 2, 2).mean(axis=1)


class SurveyFile:
    """The file of a survey. It keeps nothing but the list of images in memory, since others may change the file."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        with connect(path) as database:
            require_known_version(database, path)
            self.imagery = Imagery.from_note(self.path, read_note(database, "imagery"))

    @contextmanager
    def reading(self) -> Iterator["Layers"]:
        """Yield the layers as they are at one moment."""
        with connect(self.path) as database:
            database.execute("BEGIN")
            yield Layers(database, self.imagery)

    @contextmanager
    def writing(self) -> Iterator["Layers"]:
        """Yield the layers. All changes are on disk after the block, or else none."""
        with transaction(self.path) as database:
            yield Layers(database, self.imagery)


def require_known_version(database: sqlite3.Connection, path: Path) -> None:
    """Refuse a survey that a later rsd2 wrote."""
    if (version := read_note(database, "version", SURVEY_VERSION)) != SURVEY_VERSION:
        raise FileError(path, f"is a survey of version {version}, but this rsd2 reads {SURVEY_VERSION}; upgrade rsd2")


def note_prediction(path: Path, images: dict[str, str], model: Path | None) -> None:
    """Note in a GeoPackage what its new detections came from, for when it is next opened as a survey.

    Args:
        images: for each name in `image_path`, the file's path from the GeoPackage's folder.
    """
    prediction: dict[str, Any] = {"images": images}
    name = ""
    if model and os.path.isfile(model):
        digest = file_digest(model)
        prediction |= {} if model == SHIPPED_MODEL else {"model": relative_name(model, path), "digest": digest}
        name = (
            "The survey's own model"
            if model.stem == digest
            else "rsd2's model"
            if model == SHIPPED_MODEL
            else model.name
        )
        name = f"{printable(name)}, whose SHA-256 begins with {digest}"
    with transaction(path) as database:
        rounds = sum(summary["adopted"] for summary in read_note(database, "rounds", []))
        write_notes(database, prediction=prediction, previewed={}, faint=None)
        write_notes(database, mapped={"at": time.time(), "models": rounds, "model": name})
        if has_note(database, "imagery") and columns(database, "preview"):
            FeatureTable(database, "preview").delete()


def detection_tables(database: sqlite3.Connection) -> list[FeatureTable]:
    """Return the layer of detections, or one for each CRS."""
    return [FeatureTable(database, name) for name in layer_records(database) if _DETECTIONS.fullmatch(name)]


class Layers:
    """A survey's layers, within one transaction."""

    def __init__(self, database: sqlite3.Connection, imagery: Imagery) -> None:
        self.database = database
        self.imagery = imagery
        self._tables: dict[str, FeatureTable] = {}
        self._classes: list[str] | None = None

    def forget(self) -> None:
        """Drop what it remembers, after a layer was made anew or the classes have changed."""
        self._tables = {}
        self._classes = None

    @property
    def has_model(self) -> bool:
        """Whether the survey has a model."""
        return has_note(self.database, "model")

    @property
    def is_mapped(self) -> bool:
        """Whether a prediction has written the detections."""
        return has_note(self.database, "mapped") or any(table.last_id for table in detection_tables(self.database))

    @property
    def version_of_map(self) -> object:
        """A value that changes when a prediction or a GIS changes the detections."""
        statement = "SELECT table_name, last_change FROM gpkg_contents WHERE table_name LIKE 'detections%'"
        sizes = [(table.last_id, table.count) for table in detection_tables(self.database)]
        return repr([self.note("mapped"), sizes, *map(tuple, self.database.execute(statement))])

    def note(self, key: str, default: Any = None) -> Any:
        """Return one of the survey's notes."""
        return read_note(self.database, key, default)

    def table(self, name: str) -> FeatureTable:
        """Return `labels`, `plots` or `preview`."""
        if name not in self._tables:
            if name not in map(str.lower, layer_records(self.database)):
                raise FileError(self.imagery.path, f"its layer {name} is gone. If you renamed it, name it so again")
            self._tables[name] = FeatureTable(self.database, name)
        return self._tables[name]

    @property
    def classes(self) -> list[str]:
        """The classes that the person named, and then any others of the labels. `Car` and `car` are one."""
        if self._classes is None:
            names = list(map(_text, [*self.note("classes", []), *self.table("labels").distinct("label")]))
            self._classes = [name for name in dict.fromkeys(spelled_as(names, names, exact=False).values()) if name]
        return self._classes

    def plots(self, number: int | None = None) -> list[Plot]:
        """Return all plots, oldest first, or only the one of this id."""
        table = self.table("plots")
        rows = table.read("image_path", "done", "purpose", "begun")
        plots = []
        for id_, shape, name, done, purpose, begun in zip(rows.ids, rows.shapes, *rows.values.values(), strict=True):
            if number not in (None, id_):
                continue
            if (purpose := _text(purpose).lower()) not in ("", *PURPOSES):
                cause = f"plot {id_} has the purpose {purpose!r}; choose from {', '.join(PURPOSES)}, or leave it empty"
                raise FileError(self.imagery.path, cause)
            shape = shapely.make_valid(shape)
            sheet = self.imagery.named(name) or self._sheet_under(int(id_), shape)
            pixels = self.imagery.to_pixels(sheet, shape, table.crs)
            bounds = tuple(int(value) if value.is_integer() else value for value in pixels.bounds)
            file = self.imagery.file(sheet)
            plots.append(
                Plot(int(id_), file, bounds, _text(done).lower() in _YES, purpose, bool(begun), sheet, pixels, shape)
            )
        return plots

    def ground(self, plots: Sequence[Plot], sheet: Sheet) -> shapely.Geometry:
        """Return the ground of those of the plots that lie on a sheet's mosaic, in its pixels."""
        shapes = np.array([plot.on_map for plot in plots if plot.sheet.mosaic == sheet.mosaic], object)
        near = shapes[shapely.intersects(shapes, shapely.box(*sheet.bounds))]
        return shapely.union_all(shapely.make_valid(self.imagery.to_pixels(sheet, near, self.table("plots").crs)))

    def labels(self, sheet: Sheet, ground: shapely.Geometry) -> Objects:
        """Return the labels that are centred on some ground of a sheet."""
        labels = self.objects(self.table("labels"), sheet, ground)
        names = [_text(name) for name in labels.names]
        if "" in names and len(self.classes) > 1:
            cause = f"label {labels.ids[names.index('')]} has no class; choose from {', '.join(self.classes)}"
            raise FileError(self.imagery.path, cause)
        spellings = spelled_as(self.classes, names, exact=False) | {"": next(iter(self.classes), UNNAMED_CLASS)}
        return labels._replace(names=np.array([spellings[name] for name in names], object))

    def within(self, plots: Sequence[Plot], table: FeatureTable | None = None) -> dict[int, tuple[str, str]]:
        """Return the class and the sheet's name, by id, of each label in the plots, or of each of another layer's."""
        inside: dict[int, tuple[str, str]] = {}
        for plot in plots:
            found = self.objects(table, plot.sheet, plot.shape) if table else self.labels(plot.sheet, plot.shape)
            inside |= {id_: (name, plot.sheet.name) for id_, name in zip(found.ids.tolist(), found.names, strict=True)}
        return inside

    def detections(self, sheet: Sheet, ground: shapely.Geometry) -> Objects:
        """Return the newest detections there: the preview's where there is one, and elsewhere the map's."""
        mapped = Objects.concatenate([self.objects(table, sheet, ground) for table in detection_tables(self.database)])
        previewed = shapely.union_all([shapely.box(*box) for box in self.note("previewed", {}).get(sheet.name, ())])
        if previewed.is_empty:
            return mapped
        preview = self.objects(self.table("preview"), sheet, ground & previewed, own=True)
        return Objects.concatenate([preview, mapped.where(~mapped.centred_in(previewed))])

    def objects(self, table: FeatureTable, sheet: Sheet, ground: shapely.Geometry, *, own: bool = False) -> Objects:
        """Return a layer's features that are centred on `ground`: of the sheet's mosaic, or only its `own`."""
        if ground.is_empty:
            return Objects.concatenate([])
        outline = shapely.segmentize(shapely.box(*ground.bounds).buffer(1, join_style="mitre"), 512)
        bounds = self.imagery.to_map(sheet, [outline], table.crs)[0].bounds
        rows = table.read("label", "score", "image_path", bounds=bounds)
        names = rows.values["image_path"]
        owners = {name: self.imagery.named(name) or sheet for name in set(names)}
        is_near = {name: owner is sheet if own else owner.mosaic == sheet.mosaic for name, owner in owners.items()}
        shapes = self.imagery.to_pixels(sheet, rows.shapes, table.crs)
        found = Objects(rows.ids, rows.values["label"], rows.values["score"].astype(float), shapes)
        return found.where(np.array([is_near[name] for name in names], bool) & found.centred_in(ground))

    def _sheet_under(self, number: int, shape: shapely.Geometry) -> Sheet:
        """Find the image of a plot that was drawn in a GIS."""
        crs = self.table("plots").crs
        shares = {
            sheet.name: (self.imagery.to_pixels(sheet, shape, crs) & shapely.box(0, 0, sheet.width, sheet.height)).area
            for sheet in self.imagery.near(shape)
        }
        sheets = [sheet for sheet in self.imagery.near(shape) if shares[sheet.name]]
        if not sheets:
            raise FileError(self.imagery.path, f"plot {number} lies on none of its images; move it or delete it")
        if other := next((sheet for sheet in sheets if sheet.mosaic != sheets[0].mosaic), None):
            cause = f"plot {number} could be on {sheets[0].name} or on {other.name}; fill in its image_path"
            raise FileError(self.imagery.path, cause)
        return max(sheets, key=lambda sheet: shares[sheet.name])


def _text(value: object) -> str:
    return "" if value is None else " ".join(str(value).split())
