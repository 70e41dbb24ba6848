"""Train and score a project's experiments, skipping the finished ones, and make its table."""

import functools
import json
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from statistics import mean, stdev
from typing import Any

import yaml
from tabulate import tabulate

from rsd2.arguments import DEFAULT_RECIPE
from rsd2.config.dotted import flatten, nest
from rsd2.config.loading import PATH_KEYS, default_config, open_config
from rsd2.config.migrations import migrate_config
from rsd2.config.overrides import to_opts
from rsd2.data.benchmarks.benchmark import data_sets_folder
from rsd2.data.folders import Folders
from rsd2.engine import run
from rsd2.errors import FileError, require_choice
from rsd2.io.files import write_text
from rsd2.io.outputs import OutputFile
from rsd2.io.pretrained import hub_name
from rsd2.recipe import generator
from rsd2.recipe.folder_training import Job, train_on_folder

RESULT_VERSION = 1
_FORMATS = {"PSNR": ".2f", "SSIM": ".3f", "IoU": ".3f", "ms_per_image": ".0f"}


@dataclass(frozen=True)
class Experiment:
    """One entry of a list. docs/training-reference.md explains the fields."""

    config: str = str(DEFAULT_RECIPE)
    opts: dict[str, Any] = field(default_factory=dict)
    model_of: str | None = None  # score this experiment's model, and train none
    model: str | None = None  # or score this file, by its own config. The path starts at the list's folder
    weights_of: dict[str, str] = field(default_factory=dict)  # config keys to point at other experiments' models
    seeds: tuple[int, ...] = ()  # it stands for one run with each
    control: str | None = None  # the table also gives its difference from this experiment, seed by seed
    data: str | None = None  # a folder under $DETECTRON2_DATASETS, to train on as `rsd2 train` does
    super_resolve: str | None = None  # that command's option

    @property
    def sources(self) -> dict[str, str]:
        """The experiments whose models this one needs, by config key."""
        return self.weights_of | ({"MODEL.WEIGHTS": self.model_of} if self.model_of else {})


def _expand(name: str, entry: dict[str, Any]) -> Iterator[tuple[str, Experiment]]:
    """An entry with `vary`, a list of mappings from names to partial entries, stands for every combination."""
    for choice in product(*(axis.items() for axis in entry.get("vary", []))):
        merged: dict[str, Any] = {}
        for part in (entry, *(part for _, part in choice)):
            merged |= part | {"opts": merged.get("opts", {}) | part.get("opts", {})}
        merged.pop("vary", None)
        yield "-".join([name, *(str(label) for label, _ in choice)]), Experiment(**merged)


def _with_seeds(listed: dict[str, Experiment]) -> dict[str, dict[str, Experiment]]:
    """Return each experiment's runs, by name.

    A run starts from the models of its own seed, where a source has seeds.
    """

    def run_of(name: str, seed: int) -> str:
        return f"{name}-seed{seed}" if name in listed and listed[name].seeds else name

    def seeded(experiment: Experiment, seed: int) -> Experiment:
        return replace(
            experiment,
            opts=experiment.opts | {"SEED": seed},
            model_of=experiment.model_of and run_of(experiment.model_of, seed),
            weights_of={key: run_of(source, seed) for key, source in experiment.weights_of.items()},
        )

    return {
        name: {run_of(name, seed): seeded(experiment, seed) for seed in experiment.seeds} or {name: experiment}
        for name, experiment in listed.items()
    }


def _cell(runs: Sequence[Mapping[str, Any]], key: str) -> str:
    """Return one run's score, or the mean of several and their standard deviation."""
    values = [scores[key] for scores in runs if scores.get(key) is not None]
    form = _FORMATS.get(key.split("-")[0], ".1f")
    if len(values) < 2:
        return format(values[0], form) if values else ""
    return f"{mean(values):{form}} ± {stdev(values):{form}}"


def _read_record(folder: Path) -> dict[str, Any]:
    path = folder / "result.json"
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


@functools.cache
def _defaults() -> dict[str, Any]:
    return flatten(yaml.safe_load(default_config().dump()))


def _all_agree(stored: Sequence[dict[str, Any]], current: Sequence[dict[str, Any]], source: Path) -> bool:
    """Tell whether two lists of configs mean the same. A key that one lacks counts there as its default."""

    def whole(values: dict[str, Any]) -> dict[str, Any]:
        given = flatten(migrate_config(values, source))
        return {key: given.get(key, default) for key, default in _defaults().items()}

    return list(map(whole, stored)) == list(map(whole, current))


def _portable(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the settings that are not the defaults, less those that tell of one machine: its paths and its device."""
    return nest(
        {
            key: value
            for key, value in flatten(settings).items()
            if (value != _defaults()[key] or key == "RSD2_VERSION") and key != "MODEL.DEVICE"
            if key not in PATH_KEYS or hub_name(str(value))
        }
    )


class Project:
    """A list of experiments: the given file, or a folder's experiments.yaml. Runs go under `output`.

    Results can also be stored beside the list, where they stand in for those that `output` lacks.
    """

    def __init__(self, path: Path, output: Path, overwrite: bool = False) -> None:
        path = path / "experiments.yaml" if path.is_dir() else path
        self.folder = path.parent
        self.output = output
        self.stored = path.parent / "results" / path.stem
        self.overwrite = overwrite
        try:
            content = yaml.safe_load(path.read_text(encoding="utf-8"))
            self.listed = dict(pair for item in content["experiments"].items() for pair in _expand(*item))
            self.runs = _with_seeds(self.listed)
        except (AttributeError, KeyError, TypeError, yaml.YAMLError) as error:
            raise FileError(path, f"is not a list of experiments (see docs/training-reference.md): {error}") from error
        self.experiments = {name: one for runs in self.runs.values() for name, one in runs.items()}
        for name, experiment in self.listed.items():
            if experiment.super_resolve and not (experiment.data and "MODEL.WEIGHTS" in experiment.weights_of):
                raise FileError(path, f"{name} has `super_resolve`, so it needs `data` and a source of MODEL.WEIGHTS")
            if sum(map(bool, (experiment.model_of, experiment.model, experiment.data))) > 1:
                raise FileError(path, f"{name} can have only one of `model_of`, `model` and `data`")
            if experiment.control:
                require_choice("a control", experiment.control, self.listed)
        self.published: dict[str, dict[str, float]] = content.get("published", {})
        self.columns: list[str] = content.get("columns", [])

    def run(self, name: str) -> None:
        """Train and score an experiment, after those that it needs, unless it has finished."""
        require_choice("the experiment", name, self.listed | self.experiments)
        for run_name in self.runs.get(name, [name]):
            self._run_once(run_name)

    def _run_once(self, name: str) -> None:
        experiment = self.experiments[name]
        folder = self.output / name
        for source in experiment.sources.values():
            self.run(source)
        if self.result(name):
            return
        # What an interrupted run left is worth resuming only if it had these settings.
        resume = self._is_current(name)
        record = {"version": RESULT_VERSION, "settings": self._settings(name)}
        result = OutputFile(folder / "result.json", overwrite=self.overwrite or resume)
        result.write_text(json.dumps(record))
        started = time.monotonic()
        trains = not (experiment.model_of or experiment.model)
        if experiment.data:
            scores = self._train_on_folder(name, resume)
        else:
            cfg = self._config(name)
            start = run.train if trains else run.evaluate
            results = start(cfg, resume=resume and trains, overwrite=self.overwrite)
            scores = next(iter(results.values()), {})
        minutes = (time.monotonic() - started) / 60 if trains and not resume else None
        result.write_text(json.dumps(record | {"scores": scores | {"minutes": minutes}}))

    def _train_on_folder(self, name: str, resume: bool) -> dict[str, float]:
        """A source of MODEL.WEIGHTS stands for `--start-from`."""
        experiment = self.experiments[name]
        models = self._source_models(name)
        start = models.pop("MODEL.WEIGHTS", None)
        job = Job(
            Folders([data_sets_folder() / str(experiment.data)]),
            self.output / name,
            start or Path(experiment.config),
            to_opts(experiment.opts | models),
            tuning=bool(start),
            resume=resume,
            overwrite=self.overwrite,
            super_resolve=experiment.super_resolve,
        )
        return {key: value for key, value in train_on_folder(job).items() if isinstance(value, int | float)}

    def result(self, name: str) -> dict[str, float] | None:
        """Return the scores, if the experiment has finished with its present settings."""
        return _read_record(self.output / name).get("scores") if self._is_current(name) else None

    def store(self) -> None:
        """Store the finished runs' results beside the list, with their settings."""
        for name in self.experiments:
            if scores := self.result(name):
                record = {"version": RESULT_VERSION, "settings": self._portable_settings(name), "scores": scores}
                (self.stored / name).mkdir(parents=True, exist_ok=True)
                write_text(self.stored / name / "result.json", json.dumps(record, indent=1) + "\n")

    def stored_result(self, name: str) -> dict[str, float] | None:
        """Return the scores that are stored beside the list, if they are of the experiment's present settings."""
        record = _read_record(self.stored / name)
        is_current = record and _all_agree(record["settings"], self._portable_settings(name), self.stored / name)
        return record["scores"] if is_current else None

    def table(self) -> str:
        """Markdown: the list's `columns` for each finished experiment, or with none, AP per class."""
        results = self._results()
        if self.columns:
            rows = [[name, *(_cell(runs, key) for key in self.columns)] for name, runs in results.items()]
            return tabulate(rows, ["", *self.columns], "github", disable_numparse=True)
        classes = dict.fromkeys(key for runs in results.values() for key in runs[0] if key.startswith("voc_AP-"))
        rows = [
            [key.removeprefix("voc_AP-"), *(_cell(runs, key) for runs in results.values())]
            for key in (*classes, "voc_mAP", "AP", "minutes")
        ]
        return tabulate(rows, ["", *results], "github", disable_numparse=True)

    def _results(self) -> dict[str, list[dict[str, float]]]:
        """Return the scores of each experiment whose runs have all finished, its gains over its control, and the
        paper's.
        """
        results = {}
        for name, runs in self.runs.items():
            finished = [scores for each in runs if (scores := self.result(each) or self.stored_result(each))]
            if len(finished) == len(runs):
                results[name] = finished
        for name, experiment in self.listed.items():
            control = experiment.control
            if name in results and control in results and self.listed[control].seeds == experiment.seeds:
                results[f"{name} less {control}"] = [
                    {key: value - theirs[key] for key, value in ours.items() if None not in (value, theirs.get(key))}
                    for ours, theirs in zip(results[name], results[control], strict=True)
                ]
        return results | {name: [scores] for name, scores in self.published.items()}

    def _config(self, name: str) -> Any:
        """For one with `data`, the recipe before it is fitted to that."""
        experiment = self.experiments[name]
        opts: dict[str, Any] = {"OUTPUT_DIR": self.output / name}
        if experiment.data:
            opts["DATASETS.FOLDER.PATH"] = data_sets_folder() / experiment.data
        if experiment.super_resolve:
            require_choice("super_resolve", experiment.super_resolve, generator.SETTINGS)
            opts |= generator.SETTINGS[experiment.super_resolve]
        source = self.folder / experiment.model if experiment.model else Path(experiment.config)
        return open_config(source, to_opts(opts | experiment.opts | self._source_models(name)))[0]

    def _source_models(self, name: str) -> dict[str, Path]:
        sources = self.experiments[name].sources
        return {key: self.output / source / "model_final.pth" for key, source in sources.items()}

    def _settings(self, name: str) -> list[dict[str, Any]]:
        """Return its config and its sources'. Parsed, since equal configs may be dumped with other YAML aliases."""
        own = yaml.safe_load(self._config(name).dump())
        sources = self.experiments[name].sources.values()
        return [own, *(settings for source in sources for settings in self._settings(source))]

    def _is_current(self, name: str) -> bool:
        """Tell whether what the experiment has stored was made with its present settings."""
        return _all_agree(
            _read_record(self.output / name).get("settings", []), self._settings(name), self.output / name
        )

    def _portable_settings(self, name: str) -> list[dict[str, Any]]:
        return [_portable(settings) for settings in self._settings(name)]
