"""Train and score a project's experiments, skipping the finished ones, and make its table."""

import json
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product, repeat
from pathlib import Path
from typing import Any

import yaml
from tabulate import tabulate

from rsd2.config import default_config, open_config
from rsd2.engine import run
from rsd2.errors import FileError, require_choice
from rsd2.io.files import write_text

RESULT_VERSION = 1
_FORMATS = {"PSNR": ".2f", "SSIM": ".3f", "IoU": ".3f", "ms_per_image": ".0f"}


@dataclass(frozen=True)
class Experiment:
    """One entry of a list. docs/training.md explains the fields."""

    config: str
    opts: dict[str, Any] = field(default_factory=dict)
    model_of: str | None = None  # score this experiment's model, and train none
    weights_of: dict[str, str] = field(default_factory=dict)  # config keys to point at other experiments' models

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


def _agree(stored: Any, current: Any, default: Any) -> bool:
    """Whether two configs mean the same. A key that is newer than the stored one counts there as its default."""
    if not (isinstance(stored, dict) and isinstance(current, dict) and isinstance(default, dict)):
        return stored == current
    return all(_agree(stored.get(key, default[key]), value, default[key]) for key, value in current.items())


class Project:
    """A list of experiments: the given file, or a folder's experiments.yaml. Results go under `output`."""

    def __init__(self, path: Path, output: Path) -> None:
        path = path / "experiments.yaml" if path.is_dir() else path
        self.output = output
        try:
            content = yaml.safe_load(path.read_text(encoding="utf-8"))
            self.experiments = dict(pair for item in content["experiments"].items() for pair in _expand(*item))
        except (AttributeError, KeyError, TypeError, yaml.YAMLError) as error:
            raise FileError(path, f"is not a list of experiments (see docs/training.md): {error}") from error
        self.published: dict[str, dict[str, float]] = content.get("published", {})
        self.columns: list[str] = content.get("columns", [])

    def run(self, name: str) -> None:
        """Train and score an experiment, after those that it needs, unless it has finished."""
        require_choice("the experiment", name, self.experiments)
        experiment = self.experiments[name]
        folder = self.output / name
        for source in experiment.sources.values():
            self.run(source)
        if self.result(name):
            return
        cfg = self._config(name)
        # What an interrupted run left is worth resuming only if it had these settings.
        resume = self._is_current(name)
        record = {"version": RESULT_VERSION, "settings": self._settings(name)}
        write_text(folder / "result.json", json.dumps(record))
        started = time.monotonic()
        scores = run.evaluate(cfg) if experiment.model_of else run.train(cfg, resume=resume)
        minutes = None if resume or experiment.model_of else (time.monotonic() - started) / 60
        first = next(iter(scores.values()), {})
        write_text(folder / "result.json", json.dumps(record | {"scores": first | {"minutes": minutes}}))

    def result(self, name: str) -> dict[str, float] | None:
        """The scores, if the experiment has finished with its present settings."""
        return self._record(name).get("scores") if self._is_current(name) else None

    def table(self) -> str:
        """Markdown: the list's `columns` for each finished experiment, or with none, AP per class."""
        columns = {name: scores for name in self.experiments if (scores := self.result(name))} | self.published
        if self.columns:
            lines = [[name, *map(scores.get, self.columns)] for name, scores in columns.items()]
            formats = ["", *(_FORMATS.get(key.split("-")[0], ".1f") for key in self.columns)]
            return tabulate(lines, ["", *self.columns], "github", floatfmt=formats, missingval="")
        classes = dict.fromkeys(key for scores in columns.values() for key in scores if key.startswith("voc_AP-"))
        rows = [
            [key.removeprefix("voc_AP-"), *(scores.get(key) for scores in columns.values())]
            for key in (*classes, "voc_mAP", "AP", "minutes")
        ]
        return tabulate(rows, ["", *columns], "github", floatfmt=".1f", missingval="")

    def _config(self, name: str) -> Any:
        experiment = self.experiments[name]
        opts = {"OUTPUT_DIR": self.output / name, **experiment.opts}
        opts |= {key: self.output / source / "model_final.pth" for key, source in experiment.sources.items()}
        return open_config(Path(experiment.config), [word for pair in opts.items() for word in pair])[0]

    def _settings(self, name: str) -> list[dict[str, Any]]:
        """Its config and its sources'. Parsed, since equal configs may be dumped with other YAML aliases."""
        own = yaml.safe_load(self._config(name).dump())
        sources = self.experiments[name].sources.values()
        return [own, *(settings for source in sources for settings in self._settings(source))]

    def _is_current(self, name: str) -> bool:
        """Whether what the experiment has stored was made with its present settings."""
        stored = self._record(name).get("settings", [])
        current = self._settings(name)
        default = yaml.safe_load(default_config().dump())
        return len(stored) == len(current) and all(map(_agree, stored, current, repeat(default)))

    def _record(self, name: str) -> dict[str, Any]:
        path = self.output / name / "result.json"
        return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
