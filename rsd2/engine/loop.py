"""Take a run's steps, through its stages, and save or restore their state."""

import logging
import math
import signal
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from threading import current_thread, main_thread
from typing import Any, ClassVar
from weakref import WeakSet

import torch
from detectron2.config import CfgNode
from detectron2.engine import HookBase, TrainerBase, hooks
from detectron2.modeling import build_model
from detectron2.utils import comm
from detectron2.utils.events import EventStorage
from torch.nn.parallel import DistributedDataParallel

from rsd2.config.checks import building_from_config
from rsd2.data.sampling.crops import CropSampler, build_batches
from rsd2.engine.hooks import Checkpoints, Deadline, Metrics, Validation, WeightAveraging
from rsd2.engine.run_folder import RunFolder
from rsd2.engine.scout import Scout
from rsd2.engine.solver import LearningRate, build_optimizers, most_steps
from rsd2.engine.stages import Stage, build_stages, hold_norms
from rsd2.errors import FileError, Rsd2Error
from rsd2.io.model_file import TRAINING_ONLY
from rsd2.modeling.contract import contract_of, false_positives, parameter_groups, start_training
from rsd2.ops.precision import gpu_precision, has_bfloat16, in_bfloat16

logger = logging.getLogger(__name__)

Batches = Iterable[list[dict[str, Any]]]


class TrainingLoop(TrainerBase):
    """Trains any model that keeps Detectron2's contract, on one process or several."""

    alive: ClassVar[WeakSet["TrainingLoop"]] = WeakSet()  # so that a class method can find the loop that has a config

    def __init__(self, cfg: CfgNode, records: list[dict[str, Any]]) -> None:
        super().__init__()
        if (geometry := contract_of(cfg).geometry.name) != cfg.MODEL.GEOMETRY:
            raise Rsd2Error(
                f"this model gives {geometry} shapes, but rsd2's trainer would teach it {cfg.MODEL.GEOMETRY} ones. "
                "Train it with Detectron2's own trainer (see docs/detectron2.md), or for boxes set MODEL.MASK_ON False"
            )
        if not contract_of(cfg).handles_unlabelled_classes and any(
            "unlabelled_classes" in record for record in records
        ):
            raise Rsd2Error(
                "some images are not labelled for every class, and this model would learn their objects as background. "
                "Use the default detector or the fusion detector, or give the folders the same classes with --rename"
            )
        if cfg.INPUT.SAMPLER.SCOUTED and not contract_of(cfg).reports_false_positives:
            raise Rsd2Error(
                "INPUT.SAMPLER.SCOUTED needs the default detector, since no other reports its false positives"
            )
        if cfg.INPUT.SAMPLER.CONTEXT and not contract_of(cfg).handles_unlabelled_pixels:
            raise Rsd2Error("INPUT.SAMPLER.CONTEXT needs the default detector, or that ground would be background")
        self.cfg = cfg
        self.records = records
        self.folder = Path(cfg.OUTPUT_DIR)
        self.files = RunFolder(self.folder)
        self.device = torch.device(cfg.MODEL.DEVICE)
        self.start_iter = 0
        self.max_iter = cfg.SOLVER.MAX_ITER
        self.samples = CropSampler(cfg, records, enlarges=contract_of(cfg).enlargement > 1)
        places = self.samples.places
        self.remembered = {"hard_places": places.hard_places, "scouted_places": places.scouted_places}
        self.scout = Scout(self.samples, cfg.SOLVER.IMS_PER_BATCH) if cfg.INPUT.SAMPLER.SCOUTED else None
        if self.device.type != "cpu":  # its loader has workers
            for remembered in self.remembered.values():
                remembered.share_memory()
        with building_from_config():
            self.model = self.build_model(cfg)
            start_training(self.model)
            self.optimizers = build_optimizers(cfg, self.model)
            self.learning_rate = LearningRate(cfg)
        self.trainable = [parameter for parameter in self.model.parameters() if parameter.requires_grad]
        is_gan = "discriminator" in parameter_groups(self.model).values()
        self.gpu_precision = gpu_precision(self.device, is_gan) if cfg.SOLVER.AMP.ENABLED else None
        self.scaler = torch.amp.GradScaler(enabled=self.gpu_precision == torch.float16)
        self.stages = build_stages(cfg)
        for stage in self.stages:
            stage.frozen_modules(self.model)  # a wrong name fails now, not hours in

        self.deadline: float | None = None  # the last stage is fitted to end then, on `time.monotonic`
        self.loss_names: list[str] = []  # of the last step
        self.stopping = False  # whether this step is the last, after Ctrl-C
        self._interrupted = False
        self._entered = -1  # the first step of the stage that the model is prepared for
        self.alive.add(self)
        self.register_hooks(self.build_hooks())

    @classmethod
    def build_model(cls, cfg: CfgNode) -> torch.nn.Module:
        """Return the model that `cfg` describes, with no weights loaded."""
        return build_model(cfg)

    @classmethod
    def build_train_loader(cls, cfg: CfgNode) -> Batches:
        """Return this process's batches, without end. The loop asks anew whenever a stage begins or turns end."""
        loop = next(loop for loop in cls.alive if loop.cfg is cfg)
        return build_batches(cfg, loop.samples, loop.iter)

    def build_hooks(self) -> list[HookBase]:
        """Return the hooks, in their order. The metrics are written after all of them."""
        cfg = self.cfg
        chosen: list[HookBase] = [hooks.IterationTimer()]
        if cfg.SOLVER.AVERAGE_SHARE:
            chosen.append(WeightAveraging(cfg.SOLVER.AVERAGE_SHARE))
        if cfg.TEST.EVAL_PERIOD > 0 and (validate_on := tuple(cfg.DATASETS.VAL or cfg.DATASETS.TEST)):
            if not cfg.DATASETS.VAL:
                logger.warning(
                    "DATASETS.VAL is empty, so model_best.pth is chosen on DATASETS.TEST: its score is biased"
                )
            chosen.append(Validation(cfg.TEST.EVAL_PERIOD, validate_on))
        return [*chosen, Checkpoints(cfg.SOLVER.CHECKPOINT_PERIOD)]

    @property
    def stage(self) -> Stage:
        """The stage of the current step."""
        return next(stage for stage in self.stages if self.iter in stage.steps)

    def run(self) -> None:
        """Train to the end of the schedule. Unlike `TrainerBase.train`, it logs no traceback for bad input."""
        if self.deadline:
            self.register_hooks([Deadline(self.deadline, most_steps(self.cfg, self.records))])
        if comm.is_main_process():
            steps = None if self.deadline else self.max_iter  # a deadline reports the time left by itself
            self.register_hooks([Metrics(self.folder, steps)])
        with EventStorage(self.start_iter) as self.storage, self._deferring_interrupts():
            self.before_train()
            try:
                self.iter = self.start_iter
                while self.iter < self.max_iter:
                    self.before_step()
                    self.run_step()
                    self.stopping = self._interrupted
                    self.after_step()
                    if self.stopping:
                        raise KeyboardInterrupt
                    self.iter += 1
            finally:
                self.after_train()

    def end_at(self, steps: int) -> None:
        """Stretch or shrink the last stage, so that the run has this many steps."""
        self.max_iter = self.cfg.SOLVER.MAX_ITER = steps
        self.stages[-1] = replace(self.stages[-1], steps=range(self.stages[-1].steps.start, steps))

    def run_step(self) -> None:
        """Learn from one batch."""
        stage = self.stage
        if self._entered != stage.steps.start:
            self._enter(stage)
        # A few crops have statistics of their own, which a model learns to rely on, and then lacks in prediction.
        if self.iter >= (1 - self.cfg.SOLVER.FIXED_NORM_SHARE) * self.max_iter:
            hold_norms(self.model)
        # Shadows, lean and a labeller's habits have a direction, which turned crops hide from the model.
        if self.samples.turns and self.iter >= (1 - self.cfg.SOLVER.UNTURNED_SHARE) * self.max_iter:
            self.samples.turns = False
            self._batches = iter(self.build_train_loader(self.cfg))  # its workers hold copies of the samples
        for places in self.remembered.values():
            places.set_progress(self.iter / self.max_iter)
        started = time.perf_counter()
        batch = next(self._batches)
        data_time = time.perf_counter() - started

        rate = self.learning_rate.at(self.iter, stage)
        for group in (group for optimizer in self.optimizers for group in optimizer.param_groups):
            group["lr"] = rate * group["lr_factor"]
        try:
            with self._precision():
                losses = stage.select(self._parallel_model(batch))
        except FloatingPointError as error:  # Detectron2's RPN notices divergence before any loss does
            raise self._diverged("the RPN's output") from error
        values = self._mean_over_ranks(losses)
        for name, value in values.items():
            if not math.isfinite(value):
                raise self._diverged(f"{name} ({value})")
        self._update(torch.stack(list(losses.values())).sum())
        alarms = [alarm for alarm in false_positives(self.model) if "origin" in batch[alarm.crop]]  # rsd2's own crops
        self.samples.places.hard_places.add(batch, alarms)
        if self.scout:
            with self._precision():
                self.scout.look(self.model, self.iter)

        self.learning_rate.observe(self.iter, stage, sum(values.values()))
        self.loss_names = list(values)
        self.storage.put_scalars(total_loss=sum(values.values()), data_time=data_time, **values)
        self.storage.put_scalars(lr=rate, stage=self.stages.index(stage), smoothing_hint=False)

    def state_dict(self) -> dict[str, Any]:
        """Return all that a resumed run needs beside the weights. Every rank must call it."""
        on_gpu = self.device.type == "cuda"
        return {
            **super().state_dict(),
            "optimizers": [optimizer.state_dict() for optimizer in self.optimizers],
            "training_only": {k: v for k, v in self.model.state_dict().items() if k.startswith(TRAINING_ONLY)},
            "learning_rate": self.learning_rate.state_dict(),
            "scaler": self.scaler.state_dict(),
            **{key: comm.all_gather(places.state_dict()) for key, places in self.remembered.items()},
            "random": comm.all_gather([torch.get_rng_state(), torch.cuda.get_rng_state() if on_gpu else None]),
        }

    def resume(self, checkpoint: dict[str, Any], path: Path) -> None:
        """Take up the state in a `checkpoint`, which was read from `path`."""
        if "trainer" not in checkpoint:
            raise FileError(path, "holds a model but no training state; start from it with MODEL.WEIGHTS")
        try:
            self._restore(checkpoint, path)
        except (AttributeError, KeyError, TypeError) as error:
            raise FileError(path, f"its training state is damaged: {error!r}") from error
        logger.info("Resuming from %s, after step %d of %d", path, self.start_iter, self.max_iter)

    def _restore(self, checkpoint: dict[str, Any], path: Path) -> None:
        state = checkpoint["trainer"]
        try:
            self.model.load_state_dict(checkpoint["model"] | state["training_only"])
            for optimizer, saved in zip(self.optimizers, state["optimizers"], strict=True):
                optimizer.load_state_dict(saved)
        except (RuntimeError, ValueError) as error:
            raise FileError(path, f"was saved with another model or optimizer than this config's: {error}") from error
        self.load_state_dict(state)
        self.learning_rate.load_state_dict(state["learning_rate"])
        if state["scaler"]:
            self.scaler.load_state_dict(state["scaler"])
        if len(state["random"]) == comm.get_world_size():
            on_cpu, on_gpu = state["random"][comm.get_rank()]
            torch.set_rng_state(on_cpu)
            if on_gpu is not None and self.device.type == "cuda":
                torch.cuda.set_rng_state(on_gpu)
        for key, places in self.remembered.items():
            if ranks := state[key]:
                places.load_state_dict(ranks[comm.get_rank() % len(ranks)], len(self.samples.places.images))
        self.start_iter = state["iteration"] + 1

    @contextmanager
    def _deferring_interrupts(self) -> Iterator[None]:
        """The first Ctrl-C lets the step finish, so that what is saved is whole. Several ranks just stop."""
        usual = signal.getsignal(signal.SIGINT)
        if comm.get_world_size() > 1 or current_thread() is not main_thread() or not callable(usual):
            yield
            return

        def defer(*_: object) -> None:
            self._interrupted = True
            signal.signal(signal.SIGINT, usual)

        signal.signal(signal.SIGINT, defer)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, usual)

    def _enter(self, stage: Stage) -> None:
        self._entered = stage.steps.start
        logger.info("Stage %s: steps %d to %d", stage.name, stage.steps.start + 1, stage.steps.stop)
        stage.prepare(self.model, self.trainable)
        self.samples.size = stage.crop_size or self.cfg.INPUT.SAMPLER.SIZE
        self.samples.places.coarsest = stage.levels - 1 if stage.levels else None
        self._batches = iter(self.build_train_loader(self.cfg))
        self._parallel_model = self.model
        if comm.get_world_size() > 1:
            # Wrapped anew, since DDP fixes its set of parameters. Detectron2's own helper fails on a CPU.
            self._parallel_model = DistributedDataParallel(
                self.model,
                device_ids=[comm.get_local_rank()] if self.device.type == "cuda" else None,
                broadcast_buffers=False,
                find_unused_parameters=bool(stage.losses) or contract_of(self.cfg).skips_layers,
            )

    def _precision(self) -> torch.autocast:
        if self.cfg.SOLVER.BFLOAT16 and has_bfloat16(self.device):
            return in_bfloat16()
        return torch.autocast(self.device.type, self.gpu_precision, enabled=bool(self.gpu_precision))

    def _mean_over_ranks(self, losses: dict[str, torch.Tensor]) -> dict[str, float]:
        """Every rank sees the same values, so all stop together and decay their rate together."""
        values = torch.stack([loss.detach().float() for loss in losses.values()])
        if comm.get_world_size() > 1:
            torch.distributed.all_reduce(values)
        return dict(zip(losses, (values / comm.get_world_size()).tolist(), strict=True))

    def _update(self, loss: torch.Tensor) -> None:
        self.model.zero_grad()
        self.scaler.scale(loss).backward()
        for optimizer in self.optimizers:
            parameters = [p for group in optimizer.param_groups for p in group["params"] if p.grad is not None]
            if parameters:
                self.scaler.unscale_(optimizer)
                self._clip(parameters)
                self.scaler.step(optimizer)
        self.scaler.update()

    def _clip(self, parameters: list[torch.nn.Parameter]) -> None:
        clip = self.cfg.SOLVER.CLIP_GRADIENTS
        most = clip.CLIP_VALUE if clip.ENABLED and clip.CLIP_TYPE != "value" else math.inf
        norm = torch.nn.utils.clip_grad_norm_(parameters, most, clip.NORM_TYPE)
        if not self.scaler.is_enabled() and not norm.isfinite():  # mixed precision skips such a step by itself
            raise self._diverged("the gradient")
        if clip.ENABLED and clip.CLIP_TYPE == "value":
            torch.nn.utils.clip_grad_value_(parameters, clip.CLIP_VALUE)

    def _diverged(self, what: str) -> Rsd2Error:
        return Rsd2Error(
            f"{what} is not finite at step {self.iter + 1}, so training has stopped. "
            f"Earlier checkpoints in {self.folder} are untouched: --resume with a lower SOLVER.BASE_LR."
        )
