"""Set up the process for a run, and fill in its config from its data or from the model that it goes on from."""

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
from detectron2.utils import comm

from rsd2.config.loading import register_config_folder
from rsd2.data.catalog import load_registered, register_benchmarks
from rsd2.engine.calibration import forget_calibration
from rsd2.engine.imagery import describe_imagery
from rsd2.engine.log import logging_to_file, logging_to_screen
from rsd2.errors import Rsd2Error
from rsd2.memory import keep_freed_memory
from rsd2.scene.ground_sides import GroundSides

logger = logging.getLogger(__name__)

# Detectron2's catalog and event storage, and the random generators, belong to the process. Threads take turns.
ONE_AT_A_TIME = threading.RLock()


def editable_copy(cfg: CfgNode, trained: CfgNode | None = None) -> CfgNode:
    """Return a config that a run may fill in. A model that was `trained` already reads its folder as it did then."""
    cfg = cfg.clone()
    cfg.defrost()
    if trained:
        cfg.DATASETS.FOLDER.SPLIT = trained.DATASETS.FOLDER.SPLIT
        cfg.DATASETS.FOLDER.LITERAL = trained.DATASETS.FOLDER.LITERAL
        cfg.INPUT.BANDS_BY_NAME &= trained.INPUT.BANDS_BY_NAME
        _inherit(cfg, trained)
    return cfg


@contextmanager
def running(cfg: CfgNode) -> Iterator[None]:
    """Set up this process for a run: its logs, its data sets and its threads."""
    folder = Path(cfg.OUTPUT_DIR)
    folder.mkdir(parents=True, exist_ok=True)
    rank = comm.get_rank()
    with ONE_AT_A_TIME, logging_to_screen(rank), logging_to_file(folder, rank), _data_sets_of(cfg):
        keep_freed_memory()
        torch.backends.cudnn.benchmark = cfg.CUDNN_BENCHMARK
        if comm.get_world_size() > 1 and "OMP_NUM_THREADS" not in os.environ:
            torch.set_num_threads(max(1, torch.get_num_threads() // comm.get_local_size()))
        logger.info("Running on %s, in %d process(es)", cfg.MODEL.DEVICE, comm.get_world_size())
        yield


def fill_in_from_data(cfg: CfgNode) -> list[dict[str, Any]]:
    """Seed the process, give `cfg` the classes and the imagery of its training sets, and return their records."""
    if not cfg.DATASETS.TRAIN:
        raise Rsd2Error("DATASETS.TRAIN is empty")
    cfg.MODEL.CLASS_NAMES = []
    cfg.MODEL.COARSEST_PIXEL_SIZES = []
    forget_calibration(cfg)
    _seed(cfg)
    check_classes(cfg, [*cfg.DATASETS.TRAIN, *cfg.DATASETS.VAL, *cfg.DATASETS.TEST])
    GroundSides.from_config(cfg)  # a wrong value fails now, not in the scoring at the end
    records = [record for name in cfg.DATASETS.TRAIN for record in load_registered(name)[0]]
    records = _take_objects(records, cfg.DATASETS.MAX_OBJECTS)
    describe_imagery(cfg, records)
    return records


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


def _inherit(cfg: CfgNode, trained: CfgNode) -> None:
    """Take from a model file's config what its own run filled in."""
    if cfg.MODEL.GEOMETRY != trained.MODEL.GEOMETRY:
        raise Rsd2Error(f"the model's geometry is {trained.MODEL.GEOMETRY}, but MODEL.GEOMETRY is {cfg.MODEL.GEOMETRY}")
    cfg.SEED = trained.SEED
    cfg.MODEL.CLASS_NAMES = trained.MODEL.CLASS_NAMES
    cfg.MODEL.THRESHOLDS = cfg.MODEL.THRESHOLDS or trained.MODEL.THRESHOLDS
    cfg.MODEL.INT8.RANGES = trained.MODEL.INT8.RANGES
    are_its_own = cfg.MODEL.THRESHOLDS == trained.MODEL.THRESHOLDS
    cfg.MODEL.INT8.THRESHOLDS = trained.MODEL.INT8.THRESHOLDS if are_its_own else []
    cfg.INPUT.STRETCH.LIMITS = cfg.INPUT.STRETCH.LIMITS or trained.INPUT.STRETCH.LIMITS
    cfg.INPUT.PIXEL_SIZE = cfg.INPUT.PIXEL_SIZE or trained.INPUT.PIXEL_SIZE


def check_classes(cfg: CfgNode, datasets: list[str]) -> None:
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
