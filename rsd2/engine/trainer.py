"""The trainer that users subclass, in the manner of Detectron2's `DefaultTrainer`."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from detectron2.config import CfgNode
from detectron2.evaluation import DatasetEvaluator
from detectron2.utils import comm

from rsd2.config.dotted import value_of
from rsd2.config.ignored_keys import refuse_ignored_switches
from rsd2.config.loading import WEIGHT_KEYS, trained_config
from rsd2.config.model_files import read_model_file, trained_on
from rsd2.config.newer_keys import check_lacking_keys
from rsd2.data.sampling.crops import CropSampler, build_batches
from rsd2.data.trained_on import describe_training
from rsd2.engine.loop import Batches, TrainingLoop
from rsd2.engine.run_folder import FINAL_MODEL
from rsd2.engine.setting_up import check_classes, editable_copy, fill_in_from_data, running
from rsd2.engine.testing import BuildEvaluator, Results, run_evaluator, score_run, scores_folder
from rsd2.engine.weights import load_initial_weights, read_weights
from rsd2.errors import FileError, Rsd2Error
from rsd2.evaluation.evaluator import DetectionEvaluator
from rsd2.evaluation.image_quality import ImageQualityEvaluator
from rsd2.io.files import refuse_overwriting
from rsd2.modeling.contract import contract_of, thresholds_of

# Methods of `DefaultTrainer` that this trainer would never call, and what stands for each.
_NOT_CALLED = {
    "build_optimizer": "SOLVER.OPTIMIZER, or `self.optimizers`",
    "build_lr_scheduler": "SOLVER.LR_SCHEDULER_NAME and SOLVER.STAGES",
    "build_test_loader": "`build_evaluator`",
    "build_writers": "`build_hooks`",
}


class Trainer(TrainingLoop):
    """Trains and scores a config. Override `build_model`, `build_train_loader`, `build_evaluator` or `build_hooks`.

    Its `cfg` is a copy, in which it fills in the classes, the imagery's stretch and pixel size, and the thresholds.
    """

    def __init_subclass__(cls) -> None:
        for name in _NOT_CALLED.keys() & vars(cls):
            raise Rsd2Error(f"rsd2's trainer would never call {cls.__name__}.{name}: use {_NOT_CALLED[name]}")

    def __init__(self, cfg: CfgNode) -> None:
        check_lacking_keys(cfg, training=True)
        cfg = editable_copy(cfg)
        super().__init__(cfg, fill_in_from_data(cfg))
        self.scored = 1.0  # the share of each data set that is scored at the end
        self._is_resumed: bool | None = None  # None until it has its first weights

    @classmethod
    def build_train_loader(cls, cfg: CfgNode) -> Batches:
        """Return INPUT.SAMPLER's crops in batches. Those of a trainer's own `cfg` follow its stages and mistakes."""
        if any(loop.cfg is cfg for loop in cls.alive):
            return super().build_train_loader(cfg)
        cfg = editable_copy(cfg)
        records = fill_in_from_data(cfg)
        return build_batches(cfg, CropSampler(cfg, records, enlarges=contract_of(cfg).enlargement > 1), 0)

    @classmethod
    def build_evaluator(cls, cfg: CfgNode, dataset_name: str) -> DatasetEvaluator:
        """Return the evaluator of one of DATASETS.TEST."""
        if "instances" not in contract_of(cfg).gives:
            return ImageQualityEvaluator()
        folder = scores_folder(cfg, dataset_name)
        return DetectionEvaluator(dataset_name, folder, thresholds=thresholds_of(cfg), radius=cfg.TEST.RADIUS)

    @classmethod
    def users_evaluator(cls) -> BuildEvaluator | None:
        """Return `build_evaluator` if a subclass has its own. A run's report needs rsd2's, so theirs goes apart."""
        return None if cls.build_evaluator.__func__ is Trainer.build_evaluator.__func__ else cls.build_evaluator  # type: ignore[attr-defined]

    @classmethod
    def test(
        cls,
        cfg: CfgNode,
        model: torch.nn.Module,
        evaluators: DatasetEvaluator | Sequence[DatasetEvaluator] | None = None,
    ) -> dict[str, Any]:
        """Return each evaluator's results by the name of its data set or, for one data set, by themselves."""
        cfg = editable_copy(cfg)
        names = cfg.DATASETS.TEST
        check_classes(cfg, names)
        evaluators = [evaluators] if isinstance(evaluators, DatasetEvaluator) else evaluators
        pairs = zip(names, evaluators or [cls.build_evaluator(cfg, name) for name in names], strict=True)
        results = {name: run_evaluator(cfg, model, name, evaluator) for name, evaluator in pairs}
        return results[names[0]] if len(names) == 1 else results

    def resume_or_load(self, resume: bool = True) -> None:
        """With `resume`, take up OUTPUT_DIR's last checkpoint if it has one. Otherwise load the first weights."""
        if resume and (path := self.files.last_checkpoint()):
            self.resume(read_model_file(path), path)
        else:
            self.load()

    def load(self, weights: dict[str, Any] | None = None) -> None:
        """Load the first weights. `weights` is the content of MODEL.WEIGHTS, if it has been read already."""
        cfg = self.cfg
        refuse_ignored_switches(cfg)  # not on resuming, since a stored run may have one
        refuse_overwriting(self.files.models(), weight_files(cfg))
        if self.trainable:
            weights = weights or (read_weights(cfg.MODEL.WEIGHTS) if cfg.MODEL.WEIGHTS else None)
            load_initial_weights(self.model, cfg, weights)
        self.files.trained_on = describe_training(self.records, trained_on(weights or {}) or {})
        self._is_resumed = False

    def resume(self, checkpoint: dict[str, Any], path: Path) -> None:
        """Take up the state in a `checkpoint`, which was read from `path`."""
        trained = trained_config(checkpoint, path)
        if (classes := self.cfg.MODEL.CLASS_NAMES) != trained.MODEL.CLASS_NAMES:
            raise FileError(path, f"the model's classes are {trained.MODEL.CLASS_NAMES}, but the data has {classes}")
        self.cfg.SEED = self.samples.seed = trained.SEED
        super().resume(checkpoint, path)
        self.files.trained_on = describe_training(self.records, trained_on(checkpoint) or {})
        self._is_resumed = True

    def train(self) -> Results:
        """Train to the end of the schedule, choose the thresholds, and return the scores on each of DATASETS.TEST."""
        cfg, files = self.cfg, self.files
        if self._is_resumed is None:
            self.load()
        resuming = bool(self._is_resumed)
        with ExitStack() as stack:
            if not files.is_claimed:  # as it is by a command, which also wants the log of all before this
                stack.enter_context(files.claimed(cfg, resuming=resuming))
                stack.enter_context(running(cfg))
            earlier = [] if resuming else files.models()
            if comm.is_main_process():
                files.begin(cfg, resuming=resuming)
            if self.trainable:
                self.run()
            elif comm.is_main_process():  # a baseline such as bicubic
                files.write_model(FINAL_MODEL, self.model, cfg)
            results = score_run(cfg, self.model, files, self.users_evaluator(), self.scored, self.samples)
            if comm.is_main_process():
                files.remove_unless_written(earlier)  # only now, so that a run that fails loses nothing
            return results


def weight_files(cfg: CfgNode) -> list[Path]:
    """Return the files that a run starts from."""
    return [Path(source) for key in WEIGHT_KEYS if (source := value_of(cfg, key))]
