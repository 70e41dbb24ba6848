"""What happens between steps, as Detectron2 hooks."""

import logging
import time
from collections import deque
from pathlib import Path
from typing import Any

import torch
from detectron2.engine import HookBase
from detectron2.utils import comm

from rsd2.engine.testing import evaluate_model
from rsd2.io.files import write_text
from rsd2.io.model_file import write_model_file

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
        finished = trainer.iter + 1 == trainer.max_iter or trainer.stopping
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
        if trainer.stopping:
            done = f"Stopped after step {trainer.iter + 1} of {trainer.max_iter}"
            logger.warning("%s. The model so far is %s; --resume carries on", done, trainer.folder / "model_final.pth")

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
        if trainer.stopping or ((trainer.iter + 1) % self.period and trainer.iter + 1 < trainer.max_iter):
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


class WeightAveraging(HookBase):
    """Ends the run with the mean of the weights, and of the norms' statistics, over its last `share` of steps."""

    def __init__(self, share: float) -> None:
        self.share, self._count = share, 0
        self._mean: list[torch.Tensor] = []

    def after_step(self) -> None:
        trainer = self.trainer
        if not self._count and trainer.iter + 1 < (1 - self.share) * trainer.max_iter:
            return
        current = [tensor for tensor in trainer.model.state_dict().values() if tensor.is_floating_point()]
        self._count += 1
        pairs = zip(self._mean or current, current, strict=True)
        self._mean = [mean.to(now.device).lerp(now, 1 / self._count) for mean, now in pairs]
        if trainer.iter + 1 == trainer.max_iter:
            for mean, now in zip(self._mean, current, strict=True):
                now.copy_(mean)

    def state_dict(self) -> dict[str, Any]:
        return {"count": self._count, "mean": self._mean}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._count, self._mean = state["count"], state["mean"]


class Deadline(HookBase):
    """Keeps the number of steps to what the recent pace allows, since a machine's speed varies."""

    _PERIOD, _REMEMBERED = 20, 5

    def __init__(self, deadline: float) -> None:
        self.deadline = deadline
        self._times: deque[float] = deque(maxlen=self._REMEMBERED)

    def after_step(self) -> None:
        trainer, done, now = self.trainer, self.trainer.iter + 1, time.monotonic()
        if done % self._PERIOD or done == trainer.max_iter:
            return
        self._times.append(now)
        left = max(0.0, self.deadline - now)
        if len(self._times) > 1 and trainer.iter in trainer.stages[-1].steps:
            pace = (now - self._times[0]) / (self._PERIOD * (len(self._times) - 1))
            trainer.end_at(done + max(1, round(left / pace)))
            write_text(trainer.folder / "config.yaml", trainer.cfg.dump())
        logger.info("Step %d of about %d, with %d:%02d left", done, trainer.max_iter, *divmod(left, 60))
