"""What happens between steps, as Detectron2 hooks."""

import logging
import math
import time
from collections import deque
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import torch
from detectron2.engine import HookBase
from detectron2.utils import comm
from detectron2.utils.events import CommonMetricPrinter, JSONWriter, TensorboardXWriter

from rsd2.config.text import dump_config
from rsd2.engine.run_folder import BEST_MODEL, CHECKPOINT_NAME, CONFIG, FINAL_MODEL, POINTER
from rsd2.engine.testing import evaluate_model
from rsd2.errors import naming_errors, printable

logger = logging.getLogger(__name__)


class Metrics(HookBase):
    """Writes the losses to the log, metrics.json and TensorBoard, every 20 steps and at the end of each stage."""

    _PERIOD = 20

    def __init__(self, folder: Path, steps: int | None) -> None:
        """With the number of `steps`, the log tells the time that is left."""
        self._folder = folder
        self._last_written = -1
        self._writers = [CommonMetricPrinter(steps), JSONWriter(str(folder / "metrics.json"))]
        if printable(folder) == str(folder):
            self._writers.append(TensorboardXWriter(str(folder)))
        else:
            logger.warning("There will be no TensorBoard log, since it cannot write to a name that is not UTF-8")

    def after_step(self) -> None:
        """Write, if it is time to."""
        trainer = self.trainer
        done = trainer.iter + 1
        if trainer.stopping:
            return  # `after_train` writes
        stage_ended = done == trainer.stage.steps.stop
        if stage_ended or done % self._PERIOD == 0:
            self._write()
        if stage_ended and done < trainer.max_iter:  # or its losses would stay in every later line
            for scalars in (trainer.storage.histories(), trainer.storage.latest()):
                for name in (*trainer.loss_names, "total_loss"):
                    del scalars[name]

    def after_train(self) -> None:
        """Write what is left, and close the files."""
        if self._last_written < self.trainer.iter < self.trainer.max_iter:  # else the last step has written
            self._write()
        for writer in self._writers:
            with self._naming_errors(writer):
                writer.close()

    def _write(self) -> None:
        self._last_written = self.trainer.iter
        for writer in self._writers:
            with self._naming_errors(writer):
                writer.write()

    def _naming_errors(self, writer: object) -> AbstractContextManager[None]:
        return naming_errors(self._folder / ("metrics.json" if isinstance(writer, JSONWriter) else ""))


class Checkpoints(HookBase):
    """Keeps the two newest. The pointer moves only once a checkpoint is whole, so a kill at any moment is safe."""

    def __init__(self, period: int) -> None:
        self.period = period
        self._written: list[str] = []

    def after_step(self) -> None:
        """Save a checkpoint if one is due, and at the end the final model too."""
        trainer = self.trainer
        finished = trainer.iter + 1 == trainer.max_iter or trainer.stopping
        if not (finished or (trainer.iter + 1) % self.period == 0):
            return
        name = f"model_{trainer.iter:07d}.pth"
        stale = [old for old in self._written[:-1] if old != name]
        self._written = [*self._written[-1:], name]
        state = trainer.state_dict()  # gathers from every rank
        if comm.is_main_process():
            if finished:
                trainer.files.write_model(FINAL_MODEL, trainer.model, trainer.cfg)
            trainer.files.write_model(name, trainer.model, trainer.cfg, trainer=state)
            trainer.files.file(POINTER).write_text(name)
            for old in stale:
                trainer.files.file(old).remove()
        if trainer.stopping:
            done = f"Stopped after step {trainer.iter + 1} of {trainer.max_iter}"
            logger.warning("%s. The model so far is %s; --resume carries on", done, trainer.folder / FINAL_MODEL)

    def state_dict(self) -> dict[str, Any]:
        """Return the names of the checkpoints that are kept."""
        return {"written": self._written}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Take up those names."""
        # These get deleted, and a checkpoint may come from a stranger.
        self._written = [name for name in state["written"] if CHECKPOINT_NAME.fullmatch(name)]


class Validation(HookBase):
    """Scores the model every `period` steps and at the end, and keeps the best as model_best.pth."""

    def __init__(self, period: int, datasets: tuple[str, ...]) -> None:
        self.period = period
        self.datasets = datasets
        self.best = -1.0

    def after_step(self) -> None:
        """Score the model, if it is time to."""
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
                trainer.files.write_model(BEST_MODEL, trainer.model, trainer.cfg)
                logger.info("Best so far: %s %.2f after step %d, saved as model_best.pth", key, score, trainer.iter + 1)
        comm.synchronize()

    def state_dict(self) -> dict[str, Any]:
        """Return the best score so far."""
        return {"best": self.best}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Take up that score."""
        self.best = state["best"]


class WeightAveraging(HookBase):
    """Ends the run with the mean of the weights, and of the norms' statistics, over its last `share` of steps."""

    def __init__(self, share: float) -> None:
        self.share = share
        self._count = 0
        self._mean: list[torch.Tensor] = []

    def after_step(self) -> None:
        """Add the weights to the mean, and after the last step give the model that mean."""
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
        """Return the mean so far, and its number of steps."""
        return {"count": self._count, "mean": self._mean}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Take up that mean."""
        self._count = state["count"]
        self._mean = state["mean"]


class Deadline(HookBase):
    """Keeps the number of steps to what the recent pace allows, since a machine's speed varies."""

    _PERIOD = 20  # steps between two looks at the clock
    _REMEMBERED = 5  # looks that the pace is taken from

    def __init__(self, deadline: float, most_steps: float = math.inf) -> None:
        self.deadline = deadline
        self.most_steps = most_steps
        self._times: deque[float] = deque(maxlen=self._REMEMBERED)

    def after_step(self) -> None:
        """Move the last step to where the deadline will fall."""
        trainer = self.trainer
        done = trainer.iter + 1
        now = time.monotonic()
        if done % self._PERIOD or done == trainer.max_iter:
            return
        self._times.append(now)
        left = max(0.0, self.deadline - now)
        if len(self._times) > 1 and trainer.iter in trainer.stages[-1].steps:
            pace = (now - self._times[0]) / (self._PERIOD * (len(self._times) - 1))
            trainer.end_at(done + max(1, round(min(left / pace, self.most_steps - done))))
            left = min(left, (trainer.max_iter - done) * pace)
            trainer.files.file(CONFIG).write_text(dump_config(trainer.cfg))
        logger.info("Step %d of about %d, with %d:%02d left", done, trainer.max_iter, *divmod(left, 60))
