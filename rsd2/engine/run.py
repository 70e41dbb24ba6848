"""Make one run as a command does, from a config to a model and its scores, within its folder's lock and log."""

from pathlib import Path
from typing import Any

from detectron2.config import CfgNode

from rsd2.config.checks import building_from_config
from rsd2.config.loading import trained_config
from rsd2.config.model_files import read_model_file
from rsd2.engine.run_folder import RunFolder
from rsd2.engine.setting_up import check_classes, editable_copy, running
from rsd2.engine.testing import Results, score_run
from rsd2.engine.trainer import Trainer, weight_files
from rsd2.engine.weights import load_weights, read_weights
from rsd2.errors import Rsd2Error
from rsd2.io.files import refuse_overwriting


def train(
    cfg: CfgNode,
    *,
    resume: bool = False,
    overwrite: bool = False,
    weights: dict[str, Any] | None = None,
    deadline: float | None = None,
    scored: float = 1.0,
    trainer_type: type[Trainer] = Trainer,
) -> Results:
    """Train, then score on the `scored` share of each of DATASETS.TEST.

    Args:
        overwrite: replace files of the run's names even if rsd2 did not write them, or if they have been changed.
        weights: the content of MODEL.WEIGHTS, if it has been read already.
        deadline: the last stage is fitted to end then, on `time.monotonic`.
    """
    files = RunFolder(Path(cfg.OUTPUT_DIR), overwrite)
    path = files.last_checkpoint() if resume else None
    checkpoint = read_model_file(path) if path else None
    if not checkpoint:
        refuse_overwriting(files.models(), weight_files(cfg))  # before the log is begun
    cfg = editable_copy(cfg, trained_config(checkpoint, path) if path and checkpoint else None)
    with files.claimed(cfg, resuming=bool(checkpoint)), running(cfg):
        trainer = trainer_type(cfg)
        trainer.files, trainer.deadline, trainer.scored = files, deadline, scored
        if path and checkpoint:
            trainer.resume(checkpoint, path)
        else:
            trainer.load(weights)
        return trainer.train()


def evaluate(
    cfg: CfgNode,
    *,
    resume: bool = False,
    overwrite: bool = False,
    weights: dict[str, Any] | None = None,
    trainer_type: type[Trainer] = Trainer,
) -> Results:
    """Score MODEL.WEIGHTS, or with `resume` the last checkpoint, on each of DATASETS.TEST.

    `weights` is the content of MODEL.WEIGHTS, if it has been read already.
    """
    files = RunFolder(Path(cfg.OUTPUT_DIR), overwrite)
    source = cfg.MODEL.WEIGHTS
    if resume and (checkpoint := files.last_checkpoint()):
        source = str(checkpoint)
        weights = read_model_file(checkpoint)
    if not source:
        raise Rsd2Error("there is no model to evaluate: set MODEL.WEIGHTS to a model file")
    weights = weights or read_weights(source)
    trained = trained_config(weights, Path(source)) if weights and "rsd2" in weights else None
    cfg = editable_copy(cfg, trained)
    if not trained:  # ranges suit only the weights that they came with
        cfg.MODEL.INT8.RANGES = []
    with files.claimed(cfg, training=False), running(cfg):
        check_classes(cfg, cfg.DATASETS.TEST)
        with building_from_config():
            model = trainer_type.build_model(cfg)
        load_weights(model, source, weights, strict=True)
        return score_run(cfg, model, files, trainer_type.users_evaluator())
