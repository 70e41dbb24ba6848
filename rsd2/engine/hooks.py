"""Checkpoints and validation, as Detectron2 hooks."""

import logging
from pathlib import Path
from typing import Any

from detectron2.engine import HookBase
from detectron2.utils import comm

from rsd2.engine.testing import evaluate_model
from rsd2.files import write_text
from rsd2.model_file import write_model_file

logger = logging.getLogger(__name__)

POINTER = "last_checkpoint"  # Detectron2's name for the file that names the newest checkpoint


def last_checkpoint(folder: Path) -> Path | None:
    pointer = folder / POINTER
    return folder / pointer.read_text(encoding="utf-8").strip() if pointer.is_file() else None


class Checkpoints(HookBase):
    """Keeps the two newest. The pointer moves only once a checkpoint is whole, so a kill at any moment is safe."""

    def __init__(self, period: int) -> None:
        self.period = period
        self._written: list[str] = []

    def after_step(self) -> None:
        trainer = self.trainer
        finished = trainer.iter + 1 == trainer.max_iter
        if not (finished or (trainer.iter + 1) % self.period == 0):
            return
        name = f"model_{trainer.iter:07d}.pth"
        *stale, self._written = *self._written[:-1], [*self._written[-1:], name]
        state = trainer.state_dict()  # gathers from every rank
        if comm.is_main_process():
            if finished:
                write_model_file(trainer.folder / "model_final.pth", trainer.model, trainer.cfg)
            write_model_file(trainer.folder / name, trainer.model, trainer.cfg, trainer=state)
            write_text(trainer.folder / POINTER, name)
            for old in stale:
                (trainer.folder / old).unlink(missing_ok=True)

    def state_dict(self) -> dict[str, Any]:
        return {"written": self._written}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._written = list(state["written"])


class Validation(HookBase):
    """Scores the model every `period` steps and at the end, and keeps the best as model_best.pth."""

    def __init__(self, period: int, datasets: tuple[str, ...]) -> None:
        self.period, self.datasets = period, datasets
        self.best = -1.0

    def after_step(self) -> None:
        trainer = self.trainer
        if (trainer.iter + 1) % self.period and trainer.iter + 1 < trainer.max_iter:
            return
        results = {name: evaluate_model(trainer.cfg, trainer.model, name) for name in self.datasets}
        trainer.stage.prepare(trainer.model, trainer.trainable)
        if comm.is_main_process():
            for name, scores in results.items():
                scalars = {f"{name}/{key}": value for key, value in scores.items()}
                trainer.storage.put_scalars(**scalars, smoothing_hint=False)
            key = next(key for key in ("voc_mAP", "IoU", "PSNR") if key in results[self.datasets[0]])
            score = sum(scores[key] for scores in results.values()) / len(results)
            if score > self.best:
                self.best = score
                write_model_file(trainer.folder / "model_best.pth", trainer.model, trainer.cfg)
                logger.info("Best so far: %s %.2f after step %d, saved as model_best.pth", key, score, trainer.iter + 1)
        comm.synchronize()

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.best = state["best"]
