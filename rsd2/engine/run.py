"""Make one run, from a config to a model and its scores."""

import logging
import os
import random
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from detectron2.config import CfgNode
from detectron2.data import DatasetCatalog, MetadataCatalog
from detectron2.modeling import build_model
from detectron2.utils import comm

from rsd2.config.checks import building_from_config
from rsd2.config.dotted import value_of
from rsd2.config.loading import WEIGHT_KEYS, register_config_folder, trained_config
from rsd2.config.model_files import read_model_file, trained_on
from rsd2.config.newer_keys import check_lacking_keys
from rsd2.data.catalog import load_registered, register_benchmarks
from rsd2.data.settings import pixel_settings
from rsd2.data.trained_on import describe_training
from rsd2.engine.calibration import Crops, forget_calibration
from rsd2.engine.imagery import describe_imagery
from rsd2.engine.log import logging_to_file, logging_to_screen
from rsd2.engine.run_folder import FINAL_MODEL, REPORT, RunFolder
from rsd2.engine.testing import evaluate_model, evaluate_occlusion
from rsd2.engine.trainer import Trainer
from rsd2.engine.weights import load_initial_weights, load_weights, read_weights
from rsd2.errors import Rsd2Error
from rsd2.evaluation.report import Report
from rsd2.evaluation.thresholds import FEWEST_OBJECTS
from rsd2.io.files import refuse_overwriting
from rsd2.memory import keep_freed_memory
from rsd2.modeling.contract import contract_of, thresholds_of
from rsd2.scene.ground_sides import GroundSides

logger = logging.getLogger(__name__)

# Detectron2's catalog and event storage, and the random generators, belong to the process. Threads take turns.
ONE_AT_A_TIME = threading.RLock()

Results = dict[str, dict[str, float]]  # each data set's scores


def train(
    cfg: CfgNode,
    *,
    resume: bool = False,
    overwrite: bool = False,
    weights: dict[str, Any] | None = None,
    deadline: float | None = None,
    scored: float = 1.0,
) -> Results:
    """Train, then score on the `scored` share of each of DATASETS.TEST.

    Args:
        overwrite: replace files of the run's names even if rsd2 did not write them, or if they have been changed.
        weights: the content of MODEL.WEIGHTS, if it has been read already.
        deadline: the last stage is fitted to end then, on `time.monotonic`.
    """
    files = RunFolder(Path(cfg.OUTPUT_DIR), overwrite)
    if not cfg.DATASETS.TRAIN:
        raise Rsd2Error("DATASETS.TRAIN is empty")
    check_lacking_keys(cfg, training=True)
    path = files.last_checkpoint() if resume else None
    checkpoint = read_model_file(path) if path else None
    trained = trained_config(checkpoint, path) if path and checkpoint else None
    if not checkpoint:
        refuse_overwriting(files.models(), weight_files(cfg))
    with files.claimed(cfg, resuming=bool(checkpoint)), _running(cfg, trained) as cfg:
        if trained:
            _inherit(cfg, trained, seed=True)
        else:
            cfg.MODEL.CLASS_NAMES = []  # a new run takes the data's
        cfg.MODEL.COARSEST_PIXEL_SIZES = []
        forget_calibration(cfg)
        _seed(cfg)
        _check_classes(cfg, [*cfg.DATASETS.TRAIN, *cfg.DATASETS.VAL, *cfg.DATASETS.TEST])
        GroundSides.from_config(cfg)  # a wrong value fails now, not in the scoring at the end
        records = [record for name in cfg.DATASETS.TRAIN for record in load_registered(name)[0]]
        records = _take_objects(records, cfg.DATASETS.MAX_OBJECTS)
        describe_imagery(cfg, records)

        trainer = Trainer(cfg, records, deadline, files)
        if path and checkpoint:
            trainer.resume(checkpoint, path)
        elif trainer.trainable:
            weights = weights or (read_weights(cfg.MODEL.WEIGHTS) if cfg.MODEL.WEIGHTS else None)
            load_initial_weights(trainer.model, cfg, weights)
        files.trained_on = describe_training(records, trained_on(checkpoint or weights or {}) or {})
        earlier = [] if checkpoint else files.models()
        if comm.is_main_process():
            files.begin(cfg, resuming=bool(checkpoint))
        if trainer.trainable:
            trainer.run()
        elif comm.is_main_process():  # a baseline such as bicubic
            files.write_model(FINAL_MODEL, trainer.model, cfg)
        results = _test(cfg, trainer.model, files, scored, trainer.samples)
        if comm.is_main_process():
            files.remove_unless_written(earlier)  # only now, so that a run that fails loses nothing
        return results


def evaluate(
    cfg: CfgNode, *, resume: bool = False, overwrite: bool = False, weights: dict[str, Any] | None = None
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
    with files.claimed(cfg, training=False), _running(cfg, trained) as cfg:
        cfg.MODEL.INT8.RANGES = []  # unless the weights bring their own
        if trained:
            _inherit(cfg, trained)
        _check_classes(cfg, cfg.DATASETS.TEST)
        with building_from_config():
            model = build_model(cfg)
        load_weights(model, source, weights, strict=True)
        return _test(cfg, model, files)


def weight_files(cfg: CfgNode) -> list[Path]:
    """Return the files that a run starts from."""
    return [Path(source) for key in WEIGHT_KEYS if (source := value_of(cfg, key))]


@contextmanager
def _running(cfg: CfgNode, trained: CfgNode | None) -> Iterator[CfgNode]:
    """Set up this process for a run, and yield a config that the run may fill in.

    A model that was `trained` already reads its folder as it did then.
    """
    cfg = cfg.clone()
    cfg.defrost()
    if trained:
        cfg.DATASETS.FOLDER.SPLIT = trained.DATASETS.FOLDER.SPLIT
        cfg.DATASETS.FOLDER.LITERAL = trained.DATASETS.FOLDER.LITERAL
        cfg.INPUT.BANDS_BY_NAME &= trained.INPUT.BANDS_BY_NAME
    folder = Path(cfg.OUTPUT_DIR)
    folder.mkdir(parents=True, exist_ok=True)
    rank = comm.get_rank()
    with ONE_AT_A_TIME, logging_to_screen(rank), logging_to_file(folder, rank), _data_sets_of(cfg):
        keep_freed_memory()
        torch.backends.cudnn.benchmark = cfg.CUDNN_BENCHMARK
        if comm.get_world_size() > 1 and "OMP_NUM_THREADS" not in os.environ:
            torch.set_num_threads(max(1, torch.get_num_threads() // comm.get_local_size()))
        logger.info("Running on %s, in %d process(es)", cfg.MODEL.DEVICE, comm.get_world_size())
        yield cfg


@contextmanager
def _data_sets_of(cfg: CfgNode) -> Iterator[None]:
    """Register the benchmarks and the config's folder, and afterwards put back whatever had their names."""
    loaders = dict(DatasetCatalog.data)
    metadata = dict(MetadataCatalog.data)
    register_benchmarks()
    register_config_folder(cfg)
    ours = [name for name, loader in DatasetCatalog.data.items() if loader is not loaders.get(name)]
    try:
        yield
    finally:
        for catalog, before in ((DatasetCatalog.data, loaders), (MetadataCatalog.data, metadata)):
            for name in ours:
                catalog.pop(name, None)
            catalog.update({name: before[name] for name in ours if name in before})


def _seed(cfg: CfgNode) -> None:
    """As Detectron2's `seed_all_rng`, which would also change the caller's environment."""
    if cfg.SEED < 0:
        cfg.SEED = comm.all_gather(secrets.randbits(31))[0]
    seed = cfg.SEED + comm.get_rank()
    if seed >= 2**32:
        raise Rsd2Error(f"SEED must be below {2**32}, but is {cfg.SEED}")
    random.seed(seed)
    np.random.seed(seed)
    torch.manual_seed(seed)


def _inherit(cfg: CfgNode, trained: CfgNode, *, seed: bool = False) -> None:
    """Take from a model file's config what its own run filled in."""
    if cfg.MODEL.GEOMETRY != trained.MODEL.GEOMETRY:
        raise Rsd2Error(f"the model's geometry is {trained.MODEL.GEOMETRY}, but MODEL.GEOMETRY is {cfg.MODEL.GEOMETRY}")
    cfg.MODEL.CLASS_NAMES = trained.MODEL.CLASS_NAMES
    cfg.MODEL.THRESHOLDS = cfg.MODEL.THRESHOLDS or trained.MODEL.THRESHOLDS
    cfg.MODEL.INT8.RANGES = trained.MODEL.INT8.RANGES
    are_its_own = cfg.MODEL.THRESHOLDS == trained.MODEL.THRESHOLDS
    cfg.MODEL.INT8.THRESHOLDS = trained.MODEL.INT8.THRESHOLDS if are_its_own else []
    cfg.INPUT.STRETCH.LIMITS = cfg.INPUT.STRETCH.LIMITS or trained.INPUT.STRETCH.LIMITS
    if seed:
        cfg.SEED = trained.SEED


def _check_classes(cfg: CfgNode, datasets: list[str]) -> None:
    """Every data set must have the model's classes, in its order. Fills in MODEL.CLASS_NAMES where empty."""
    count = cfg.MODEL.ROI_HEADS.NUM_CLASSES
    for name in datasets:
        if name.partition("_")[0] == "folder" and name not in DatasetCatalog and not cfg.DATASETS.FOLDER.PATH:
            raise Rsd2Error(f"{name} needs a folder: set DATASETS.FOLDER.PATH (a model file's own is never followed)")
        records, classes = load_registered(name)
        if not records:
            raise Rsd2Error(f"the data set {name} has no images")
        if len(classes) != count:
            raise Rsd2Error(f"MODEL.ROI_HEADS.NUM_CLASSES is {count}, but {name} has {len(classes)} classes: {classes}")
        cfg.MODEL.CLASS_NAMES = list(cfg.MODEL.CLASS_NAMES) or classes
        if classes != cfg.MODEL.CLASS_NAMES:
            raise Rsd2Error(f"the model's classes are {cfg.MODEL.CLASS_NAMES}, but {name} has {classes}")


def _take_objects(records: list[dict[str, Any]], most: int) -> list[dict[str, Any]]:
    """Take whole images until they hold `most` objects.

    The order is fixed, so a smaller set lies within a larger one.
    """
    if not most:
        return records
    order = np.random.RandomState(0).permutation(len(records))
    counts = np.cumsum(
        [len(records[index].get("annotations", []) + records[index].get("points", [])) for index in order]
    )
    chosen = order[: np.searchsorted(counts, most) + 1]
    logger.info("Training on %d of %d images, with %d objects", len(chosen), len(records), counts[len(chosen) - 1])
    return [records[index] for index in sorted(chosen)]


def _store_thresholds(cfg: CfgNode, model: torch.nn.Module, files: RunFolder) -> None:
    if cfg.MODEL.THRESHOLDS:
        files.write_model(FINAL_MODEL, model, cfg)
        pairs = zip(cfg.MODEL.CLASS_NAMES, thresholds_of(cfg), strict=True)
        chosen = ", ".join(f"{name} {threshold:g}" for name, threshold in pairs)
        logger.info("Score thresholds, chosen on the validation images and stored in the model: %s", chosen)
    else:
        logger.warning(
            "No score thresholds were chosen: that takes %d objects in validation images, and a model that finds some. "
            "`predict` will use %g, so check its counts",
            FEWEST_OBJECTS,
            contract_of(cfg).usual_threshold,
        )


def _test(
    cfg: CfgNode, model: torch.nn.Module, files: RunFolder, share: float = 1.0, crops: Crops | None = None
) -> Results:
    """Score DATASETS.TEST. With the training `crops`, first calibrate the model on DATASETS.VAL, and store that."""
    folder = Path(cfg.OUTPUT_DIR)
    report = Report(folder.resolve().name, pixel_settings(cfg))
    results = {}
    if crops is not None and "instances" in contract_of(cfg).gives:
        for name in cfg.DATASETS.VAL[:1]:
            results[name] = evaluate_model(
                cfg, model, name, report if name in cfg.DATASETS.TEST else None, share, crops
            )
        if comm.is_main_process():
            _store_thresholds(cfg, model, files)
    for name in cfg.DATASETS.TEST:
        if name not in results:
            results[name] = evaluate_model(cfg, model, name, report, share)
    results = {name: results[name] for name in cfg.DATASETS.TEST}
    if comm.is_main_process():
        report.add_losses(folder / "metrics.json")
        report.write(files.file(REPORT))
    if cfg.TEST.OCCLUSION and comm.is_main_process():
        return {name: scores | evaluate_occlusion(cfg, model, name) for name, scores in results.items()}
    return results
