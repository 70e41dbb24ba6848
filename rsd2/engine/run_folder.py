"""The files of a run, under the one rule for outputs."""

import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from detectron2.config import CfgNode
from detectron2.utils import comm

from rsd2.config.model_files import write_model_file
from rsd2.config.text import dump_config
from rsd2.errors import FileError
from rsd2.io.files import remove_partial_files
from rsd2.io.outputs import OutputFile, locked
from rsd2.io.provenance import LOG, MARK, read_record

CONFIG = "config.yaml"
REPORT = "report.html"
FINAL_MODEL = "model_final.pth"
BEST_MODEL = "model_best.pth"
POINTER = "last_checkpoint"  # Detectron2's name for the file that names the newest checkpoint
CHECKPOINT_NAME = re.compile(r"model_[0-9]{7,}\.pth")
_LOGS = "log.txt", "metrics.json"


@dataclass
class RunFolder:
    """The folder of a run. Whatever else lies in it is never touched."""

    path: Path
    overwrite: bool = False
    trained_on: dict[str, str] = field(default_factory=dict)  # goes into each model file
    is_claimed: bool = False
    _written: set[Path] = field(default_factory=set)

    def file(self, name: str | Path) -> OutputFile:
        """Return one of its files."""
        return OutputFile(self.path / name, LOG if name in _LOGS else MARK, self.overwrite)

    def models(self) -> list[Path]:
        """Return the files in it that have the name of a run's model or checkpoint."""
        paths = sorted(self.path.glob("model_*.pth"))
        return [
            path for path in paths if path.name in (FINAL_MODEL, BEST_MODEL) or CHECKPOINT_NAME.fullmatch(path.name)
        ]

    def outputs(self, cfg: CfgNode | None = None, *, training: bool = True) -> list[Path]:
        """Return the files that a run, or only its scoring, may replace or add to."""
        datasets = (*cfg.DATASETS.VAL, *cfg.DATASETS.TEST) if cfg else ()
        names = [REPORT, "log.txt", *(f"inference/{name}/scores.json" for name in datasets)]
        names += [CONFIG, POINTER, "metrics.json", *(path.name for path in self.models())] if training else []
        return [self.path / name for name in names]

    def check(self, cfg: CfgNode | None = None, *, training: bool = True) -> None:
        """Raise if the run would replace something of the user's."""
        for file in self._files(self.outputs(cfg, training=training)):
            file.check()

    @contextmanager
    def claimed(self, cfg: CfgNode, *, training: bool = True, resuming: bool = False) -> Iterator[None]:
        """Wrap a run: check its files, and keep other runs out."""
        with ExitStack() as stack:
            if comm.is_main_process():
                stack.enter_context(locked(self.path, is_folder=True))
                self._adopt(cfg, training, resuming)
            self.is_claimed = True
            stack.callback(setattr, self, "is_claimed", False)
            yield

    def accept_edits(self, config: Path) -> None:
        """If a run starts from this folder's own `config`, it saves the user's edits again, and so loses none."""
        own = self.file(CONFIG)
        if comm.is_main_process() and config.resolve() == own.path.resolve() and read_record(own.path):
            own.adopt()

    def begin(self, cfg: CfgNode, *, resuming: bool) -> None:
        """Save the config, once nothing but training itself can fail."""
        remove_partial_files(self.path)
        if not resuming:
            (self.path / POINTER).unlink(missing_ok=True)  # or a later --resume could pick up an earlier run
        self.file(CONFIG).write_text(dump_config(cfg))

    def forget(self) -> None:
        """Make it so that the run here cannot be resumed. Its models stay."""
        for file in map(self.file, (CONFIG, POINTER)):
            file.check()
            file.path.unlink(missing_ok=True)

    def write_model(self, name: str, model: torch.nn.Module, cfg: CfgNode, **extra: Any) -> None:
        """Save a model file or a checkpoint."""
        with self.file(name).writing() as scratch:
            write_model_file(scratch, model, cfg, self.trained_on, **extra)
        self._written.add(self.path / name)

    def remove_unless_written(self, models: Iterable[Path]) -> None:
        """Delete those of an earlier run's `models` that this run has not replaced, if they are still rsd2's."""
        for file in self._files(set(models) - self._written):
            file.remove()

    def finished_by(self) -> str:
        """Return the digest of the `rsd2 train` command that finished the run here, or ""."""
        record = read_record(self.path / FINAL_MODEL)
        return record.command if record else ""

    def last_checkpoint(self) -> Path | None:
        """Return the newest checkpoint, if there is one. The pointer may not lead out of the folder."""
        pointer = self.path / POINTER
        if not pointer.is_file():
            return None
        name = pointer.read_text(encoding="utf-8", errors="replace").strip()
        if not name or Path(name).name != name:
            raise FileError(pointer, f"must hold the name of a checkpoint beside it, but holds {name[:200]!r}")
        return self.path / name

    def _adopt(self, cfg: CfgNode, training: bool, resuming: bool) -> None:
        files = self._files(self.outputs(cfg, training=training))
        if resuming:  # a run may have been stored with no records, and the user may have chosen its checkpoint
            for file in [self.file(POINTER)] if read_record(self.path / POINTER) else files:
                if file.path.is_file():
                    file.adopt()
        self.check(cfg, training=training)
        for file in files:
            if file.kind == LOG:
                file.adopt()

    def _files(self, paths: Iterable[Path]) -> list[OutputFile]:
        return [self.file(path.relative_to(self.path).as_posix()) for path in paths]
