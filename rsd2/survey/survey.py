"""Define `rsd2.Survey`."""

import time
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from rsd2.arguments import (
    DEFAULT_RECIPE,
    GEOMETRY_NAMES,
    SHIPPED_MODEL,
    as_classes,
    as_model,
    as_opts,
    as_path,
    require_count,
    require_positive,
    require_type,
)
from rsd2.errors import require_choice
from rsd2.install import using_torch
from rsd2.io.files import file_digest, refuse_overwriting
from rsd2.io.labels.layers import split_layer
from rsd2.io.survey.file import Plot, SurveyFile
from rsd2.io.survey.notes import write_notes
from rsd2.isolation import library_call
from rsd2.results import Run
from rsd2.survey import labelling
from rsd2.survey.making import complete_survey, create_survey
from rsd2.survey.mapping import finished_map, map_file, map_survey, write_finished_map
from rsd2.survey.models import model_of, store_model

if TYPE_CHECKING:
    from rsd2.runtime.model import ModelFile
    from rsd2.scene.result import Results
    from rsd2.survey.counting.tally import Count, Counter


class Survey:
    """Imagery, a person's labels of some plots of it, and a model's detections, in one GeoPackage.

    Every call reads the file as it is then, so the page, Python and QGIS can work on it side by side.

    Args:
        path: a survey, or a GeoPackage that `predict` wrote, which then gets a survey's layers.
    """

    @library_call()
    def __init__(self, path: str | Path) -> None:
        self.path = as_path("path", path).expanduser().absolute()
        complete_survey(self.path)
        self.file = SurveyFile(self.path)
        self._counter: Counter | None = None

    def __repr__(self) -> str:
        return f"rsd2.Survey({str(self.path)!r})"

    @classmethod
    @library_call()
    def create(
        cls,
        path: str | Path,
        imagery: Any,
        *,
        classes: Sequence[str] | str | None = None,
        geometry: str | None = None,
        model: Any = None,
    ) -> "Survey":
        """Make a survey. If `path` is one already, it keeps all that it has, and gets any new images.

        Args:
            path: a .gpkg file.
            imagery: one or several images, folders or archives.
            classes: what to find. By default the model's classes, and whatever the labels have.
            geometry: "upright", "oriented", "point" or "outline". By default the model's, or that of the labels.
            model: a model file, "shipped" or a `Model` to go on from.
        """
        task = _Task.of(classes, geometry, model)  # a wrong one fails before there is a file
        create_survey(as_path("path", path).expanduser().absolute(), imagery)
        survey = cls(path)
        task.set_in(survey.file)
        return survey

    @library_call()
    def set_task(
        self, classes: Sequence[str] | str | None = None, geometry: str | None = None, model: Any = None
    ) -> None:
        """Add classes, choose the geometry, or go on from another model. The arguments are those of `create`."""
        _Task.of(classes, geometry, model).set_in(self.file)

    @property
    @library_call()
    def plots(self) -> list[Plot]:
        """All plots, oldest first."""
        with self.file.reading() as layers:
            return layers.plots()

    @property
    @library_call()
    def model(self) -> Path | None:
        """A copy of the survey's model, or None if it has none yet."""
        return model_of(self.file)

    @library_call()
    def suggest(self, n: int = 10, *, seed: int | None = None) -> list[Plot]:
        """Add and return `n` open plots whose labels would teach the model most, or fewer if there is no more room."""
        from rsd2.survey.suggesting import suggest  # SciPy is slow to import

        require_count("n", n)
        require_count("seed", seed or 0)
        if model := self.model:
            with using_torch():
                added = suggest(self.file, n, model, seed)
        else:
            added = suggest(self.file, n, None, seed)
        return [plot for plot in self.plots if plot.id in added]

    @library_call()
    def sample(self, n: int = 40, *, seed: int | None = None) -> list[Plot]:
        """Add and return `n` open plots for the count, drawn at random. Label them in this order."""
        from rsd2.survey.counting.sampling import sample  # SciPy is slow to import

        require_count("n", n)
        require_count("seed", seed or 0)
        added = set(sample(self.file, n, seed))
        return [plot for plot in self.plots if plot.id in added]

    def count(
        self, by: Any = None, *, field: str | None = None, output: str | Path | None = None, overwrite: bool = False
    ) -> Any:
        """Return a DataFrame of each zone and class: `zone`, `label`, `detected`, `estimate`, `low`, `high` and more.

        Args:
            by: polygons in any CRS, as a GeoDataFrame or as "FILE", "FILE:FIELD" or "FILE:LAYER:FIELD"; or "image".
            field: the column that names the zones.
            output: a .csv table, a .gpkg layer of zones, or an .html report.
            overwrite: replace the output even if rsd2 did not write it, or if it has been changed since.
        """
        return self.full_count(by, field=field, output=output, overwrite=overwrite).table

    @library_call()
    def full_count(
        self, by: Any = None, *, field: str | None = None, output: str | Path | None = None, overwrite: bool = False
    ) -> "Count":
        """Do as `count`, but return the `table` along with the plots that were `checked` and `skipped`."""
        from rsd2.survey.counting.outputs import count_file, write_count
        from rsd2.survey.counting.tally import Counter

        require_type(str, "text", field=field)
        target = None if output is None else count_file(as_path("output", output), overwrite)
        if target and isinstance(by, str | Path) and by != "image":
            refuse_overwriting([target.path], [split_layer(by)[0]])
        self._counter = self._counter or Counter(self.file)
        result = self._counter.count(by, field)
        if target:
            write_count(result, target)
        return result

    @library_call()
    def add_plot(self, image: str | Path, bounds: Sequence[float]) -> Plot:
        """Add and return an open plot: x1, y1, x2, y2 in the pixels of one of the survey's images."""
        sheet = self.file.imagery.sheet_of(as_path("image", image))
        with self.file.writing() as layers:
            return layers.plots(labelling.add_plot(layers, sheet, labelling.as_bounds(bounds, sheet)))[0]

    @library_call()
    def label(self, plot: Plot, objects: Sequence[labelling.Drawn]) -> None:
        """Give a plot these labels in place of any that it has, and mark it as done.

        Args:
            objects: a class and a shapely point or polygon, in the pixels of the plot's image, for every object whose
                centre lies in the plot. With none, the plot is background.
        """
        drawn = labelling.as_drawn(objects)
        with self.file.writing() as layers:
            plot = labelling.current(layers, plot)
            labelling.replace_labels(layers, plot, drawn)
            labelling.set_done(layers, plot, True)

    @library_call()
    def train(self, minutes: float | None = None, *, output: str | Path | None = None, opts: Sequence[Any] = ()) -> Run:
        """Train on the done plots, going on from the survey's model. The new model replaces that unless it is worse.

        Args:
            minutes: by default two, unless `opts` sets the steps.
            output: the run's folder. By default a new one in NAME_rounds, beside the survey.
            opts: overrides of the config, as KEY, value, KEY, value...

        Returns:
            The run, with the `scores` and `old_scores` on the plots for validation, and whether it was `adopted`.
        """
        started = time.monotonic()
        require_positive("minutes", minutes)
        folders = (self.path.with_name(f"{self.path.stem}_rounds") / str(number) for number in count(1))
        folder = as_path("output", output or next(folder for folder in folders if not folder.exists()))
        with using_torch():
            from rsd2.data.folders import Folders
            from rsd2.recipe.folder_training import Job
            from rsd2.survey.rounds import train_round

            deadline = started + 60 * minutes if minutes else None
            job = Job(Folders([self.path]), folder, DEFAULT_RECIPE, as_opts(opts), deadline=deadline, minutes=minutes)
            return train_round(self.file, job)

    @library_call()
    def predict(
        self,
        model: Any = None,
        only: Sequence[str] | str | None = None,
        *,
        output: str | Path | None = None,
        overwrite: bool = False,
    ) -> "Results":
        """Replace `detections` with those of all the imagery, and return them as `rsd2.predict` does.

        Args:
            model: a model file, "shipped" or a `Model`. By default the survey's, or else the shipped one.
            only: the classes to keep.
            output: where to `export` the finished map afterwards, with `overwrite` as there.
        """
        names = as_classes("only", only)
        target = None if output is None else map_file(as_path("output", output), overwrite)
        with using_torch():
            weights = _model_file((self.model or SHIPPED_MODEL) if model is None else model)
            results = map_survey(self.file, weights, names)
        complete_survey(self.path)
        if target:
            write_finished_map(self.file, target)
        return results

    @library_call()
    def to_geodataframe(self) -> Any:
        """Return the finished map: the labels within done plots, and the detections elsewhere.

        Its columns are `label`, `score`, `image_path`, and `checked`, which is true for a label.
        """
        with self.file.reading() as layers:
            return finished_map(layers)

    @library_call()
    def export(self, output: str | Path, *, overwrite: bool = False) -> Path:
        """Write the finished map as a GeoPackage of its own, and return its path."""
        path = as_path("output", output)
        write_finished_map(self.file, map_file(path, overwrite))
        return path


class _Task(NamedTuple):
    classes: list[str]
    geometry: str | None
    model: Path | None = None
    model_geometry: str | None = None

    @classmethod
    def of(cls, classes: Any, geometry: str | None, model: Any) -> "_Task":
        names = as_classes("classes", classes)
        if geometry is not None:
            require_choice("geometry", geometry, GEOMETRY_NAMES)
        if model is None:
            return cls(names, geometry)
        with using_torch():
            weights = _model_file(model)
            cfg = weights.build().cfg
        require_choice("the model's geometry", cfg.MODEL.GEOMETRY, GEOMETRY_NAMES)
        return cls(names or cfg.MODEL.CLASS_NAMES, geometry, weights.path, cfg.MODEL.GEOMETRY)

    def set_in(self, file: SurveyFile) -> None:
        with file.writing() as layers:
            is_open = not (layers.note("geometry") or layers.table("labels").last_id)
            labelling.set_task(layers, self.classes, self.geometry or (self.model_geometry if is_open else None))
            # Repeating the command that made the survey must not undo its rounds of training.
            if self.model and (digest := file_digest(self.model)) != layers.note("given_model"):
                store_model(layers.database, self.model)
                write_notes(layers.database, given_model=digest)


def _model_file(model: Any) -> "ModelFile":
    from rsd2.runtime.model import ModelFile

    is_loaded = isinstance(getattr(model, "file", None), ModelFile)
    return model.file if is_loaded else ModelFile(as_model("model", model))
