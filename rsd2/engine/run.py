"""One run, from a config to a model and its scores."""

import logging
import os
import secrets
from pathlib import Path
from typing import Any

import numpy as np
import torch
from detectron2.config import CfgNode
from detectron2.modeling import build_model
from detectron2.utils import comm
from detectron2.utils.env import seed_all_rng
from detectron2.utils.logger import setup_logger

from rsd2.config import stored_config
from rsd2.data.catalog import load_registered
from rsd2.data.settings import pixel_settings
from rsd2.engine.hooks import POINTER, last_checkpoint
from rsd2.engine.imagery import describe_imagery
from rsd2.engine.testing import evaluate_model, evaluate_occlusion
from rsd2.engine.trainer import Trainer
from rsd2.engine.weights import load_initial_weights, load_weights
from rsd2.errors import Rsd2Error
from rsd2.evaluation.report import Report
from rsd2.io.files import remove_partial_files, write_text
from rsd2.io.model_file import read_model_file, read_tensors, write_model_file
from rsd2.memory import keep_freed_memory

logger = logging.getLogger(__name__)


def train(
    cfg: CfgNode, *, resume: bool = False, deadline: float | None = None, scored: float = 1.0
) -> dict[str, dict[str, float]]:
    """Train, then score on the `scored` share of each of DATASETS.TEST.

    The last stage is fitted to any `deadline`, on `time.monotonic`.
    """
    cfg, folder = _start(cfg), Path(cfg.OUTPUT_DIR)
    if not cfg.DATASETS.TRAIN:
        raise Rsd2Error("DATASETS.TRAIN is empty")
    path = last_checkpoint(folder) if resume else None
    checkpoint = read_model_file(path) if path else None
    if checkpoint:
        _inherit(cfg, checkpoint, seed=True)
    else:
        cfg.MODEL.CLASS_NAMES = []  # a new run takes the data's
    if cfg.SEED < 0:
        cfg.SEED = comm.all_gather(secrets.randbits(31))[0]
    seed_all_rng(cfg.SEED + comm.get_rank())
    _check_classes(cfg, [*cfg.DATASETS.TRAIN, *cfg.DATASETS.VAL, *cfg.DATASETS.TEST])
    records = [record for name in cfg.DATASETS.TRAIN for record in load_registered(name)[0]]
    records = _take_objects(records, cfg.DATASETS.MAX_OBJECTS)
    describe_imagery(cfg, records)

    trainer = Trainer(cfg, records, deadline)
    if path and checkpoint:
        trainer.resume(checkpoint, path)
    elif trainer.trainable:
        load_initial_weights(trainer.model, cfg)
    if comm.is_main_process():
        remove_partial_files(folder)
        if not checkpoint:
            (folder / POINTER).unlink(missing_ok=True)  # or a later --resume could pick up an earlier run
        write_text(folder / "config.yaml", cfg.dump())
    if trainer.trainable:
        trainer.run()
    elif comm.is_main_process():  # a baseline such as bicubic
        write_model_file(folder / "model_final.pth", trainer.model, cfg)
    return _test(cfg, trainer.model, scored)


def evaluate(cfg: CfgNode, *, resume: bool = False) -> dict[str, dict[str, float]]:
    """Score MODEL.WEIGHTS, or with `resume` the last checkpoint, on each of DATASETS.TEST."""
    cfg = _start(cfg)
    weights = str((last_checkpoint(Path(cfg.OUTPUT_DIR)) if resume else None) or cfg.MODEL.WEIGHTS)
    if not weights:
        raise Rsd2Error("there is no model to evaluate: set MODEL.WEIGHTS to a model file")
    if weights.endswith(".pth") and "://" not in weights and "rsd2" in read_tensors(Path(weights)):
        _inherit(cfg, read_model_file(Path(weights)))
    _check_classes(cfg, cfg.DATASETS.TEST)
    model = build_model(cfg)
    load_weights(model, weights, strict=True)
    return _test(cfg, model)


def _start(cfg: CfgNode) -> CfgNode:
    """Set up this process, and return a config that the run may fill in."""
    Path(cfg.OUTPUT_DIR).mkdir(parents=True, exist_ok=True)
    for name in ("detectron2", "rsd2"):
        logging.getLogger(name).handlers.clear()  # those of an earlier run in this process
        setup_logger.cache_clear()
        setup_logger(cfg.OUTPUT_DIR, comm.get_rank(), name=name)
    keep_freed_memory()
    torch.backends.cudnn.benchmark = cfg.CUDNN_BENCHMARK
    if comm.get_world_size() > 1 and "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(max(1, torch.get_num_threads() // comm.get_local_size()))
    logger.info("Running on %s, in %d process(es)", cfg.MODEL.DEVICE, comm.get_world_size())
    cfg = cfg.clone()
    cfg.defrost()
    return cfg


def _inherit(cfg: CfgNode, content: dict[str, Any], *, seed: bool = False) -> None:
    """Take from a model file what its own run filled in."""
    stored = stored_config(content)
    cfg.MODEL.CLASS_NAMES = stored.MODEL.CLASS_NAMES
    cfg.INPUT.STRETCH.LIMITS = cfg.INPUT.STRETCH.LIMITS or stored.INPUT.STRETCH.LIMITS
    if seed:
        cfg.SEED = stored.SEED


def _check_classes(cfg: CfgNode, datasets: list[str]) -> None:
    """Every data set must have the model's classes, in its order. Fills in MODEL.CLASS_NAMES where empty."""
    count = cfg.MODEL.ROI_HEADS.NUM_CLASSES
    for name in datasets:
        classes = load_registered(name)[1]
        if len(classes) != count:
            raise Rsd2Error(f"MODEL.ROI_HEADS.NUM_CLASSES is {count}, but {name} has {len(classes)} classes: {classes}")
        cfg.MODEL.CLASS_NAMES = list(cfg.MODEL.CLASS_NAMES) or classes
        if classes != cfg.MODEL.CLASS_NAMES:
            raise Rsd2Error(f"the model's classes are {cfg.MODEL.CLASS_NAMES}, but {name} has {classes}")


def _take_objects(records: list[dict[str, Any]], most: int) -> list[dict[str, Any]]:
    """Whole images until they hold `most` objects. The order is fixed, so a smaller set lies within a larger one."""
    if not most:
        return records
    order = np.random.RandomState(0).permutation(len(records))
    counts = np.cumsum([len(records[index].get("annotations", [])) for index in order])
    chosen = order[: np.searchsorted(counts, most) + 1]
    logger.info("Training on %d of %d images, with %d objects", len(chosen), len(records), counts[len(chosen) - 1])
    return [records[index] for index in sorted(chosen)]


def _test(cfg: CfgNode, model: torch.nn.Module, share: float = 1.0) -> dict[str, dict[str, float]]:
    folder = Path(cfg.OUTPUT_DIR)
    report = Report(folder.resolve().name, pixel_settings(cfg))
    results = {name: evaluate_model(cfg, model, name, report, share) for name in cfg.DATASETS.TEST}
    if comm.is_main_process():
        report.add_losses(folder / "metrics.json")
        report.write(folder / "report.html")
    if cfg.TEST.OCCLUSION and comm.is_main_process():
        return {name: scores | evaluate_occlusion(cfg, model, name) for name, scores in results.items()}
    return results
