"""Train and score a project's experiments, skipping the finished ones, and make its table."""

import json
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from tabulate import tabulate

from rsd2.config import load_config
from rsd2.engine import run
from rsd2.errors import FileError, require_choice
from rsd2.files import write_text

RESULT_VERSION = 1


@dataclass(frozen=True)
class Experiment:
    config: str
    opts: dict[str, Any] = field(default_factory=dict)
    model_of: str | None = None  # score this experiment's model, and train none


class Project:
    """The experiments.yaml in `folder`, with results under `output`."""

    def __init__(self, folder: Path, output: Path) -> None:
        path, self.output = folder / "experiments.yaml", output
        try:
            content = yaml.safe_load(path.read_text(encoding="utf-8"))
            self.experiments = {name: Experiment(**entry) for name, entry in content["experiments"].items()}
        except (AttributeError, KeyError, TypeError, yaml.YAMLError) as error:
            raise FileError(
                path, f"needs `experiments`, each with `config` and perhaps `opts` and `model_of`: {error}"
            ) from error
        self.published: dict[str, dict[str, float]] = content.get("published", {})

    def run(self, name: str) -> None:
        require_choice("the experiment", name, self.experiments)
        experiment, folder = self.experiments[name], self.output / name
        if experiment.model_of:
            self.run(experiment.model_of)
        if self.result(name):
            return
        cfg, settings = self._config(name), self._settings(name)
        # What an interrupted run left is worth resuming only if it had these settings.
        resume = self._record(name).get("settings") == settings
        record = {"version": RESULT_VERSION, "settings": settings}
        write_text(folder / "result.json", json.dumps(record))
        started = time.monotonic()
        scores = run.evaluate(cfg) if experiment.model_of else run.train(cfg, resume=resume)
        minutes = None if resume or experiment.model_of else (time.monotonic() - started) / 60
        write_text(
            folder / "result.json", json.dumps(record | {"scores": scores[cfg.DATASETS.TEST[0]] | {"minutes": minutes}})
        )

    def result(self, name: str) -> dict[str, float] | None:
        """The scores, if the experiment has finished with its present settings."""
        record = self._record(name)
        return record.get("scores") if record.get("settings") == self._settings(name) else None

    def table(self) -> str:
        """Markdown, with a column for each finished experiment and each published result."""
        columns = {name: scores for name in self.experiments if (scores := self.result(name))} | self.published
        classes = dict.fromkeys(key for scores in columns.values() for key in scores if key.startswith("voc_AP-"))
        rows = [
            [key.removeprefix("voc_AP-"), *(scores.get(key) for scores in columns.values())]
            for key in (*classes, "voc_mAP", "AP", "minutes")
        ]
        return tabulate(rows, ["", *columns], "github", floatfmt=".1f", missingval="")

    def _config(self, name: str) -> Any:
        experiment = self.experiments[name]
        opts = {"OUTPUT_DIR": self.output / name, **experiment.opts}
        if experiment.model_of:
            opts["MODEL.WEIGHTS"] = self.output / experiment.model_of / "model_final.pth"
        return load_config(experiment.config, [word for pair in opts.items() for word in pair])

    def _settings(self, name: str) -> list[str]:
        source = self.experiments[name].model_of
        return [self._config(name).dump(), *(self._settings(source) if source else [])]

    def _record(self, name: str) -> dict[str, Any]:
        path = self.output / name / "result.json"
        return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
