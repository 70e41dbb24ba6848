"""Fit a config to a user's data, and to the time there is."""

import math
import time
from collections.abc import Collection, Sequence

import numpy as np
import torch
from detectron2.config import CfgNode
from detectron2.utils.events import EventStorage

from rsd2.data.dataset import Dataset
from rsd2.data.dicts import to_dicts
from rsd2.data.raster import Raster
from rsd2.data.records import LabelledImage
from rsd2.engine.trainer import Trainer
from rsd2.errors import Rsd2Error
from rsd2.memory import keep_freed_memory
from rsd2.modeling.anchors import fit_anchors, mean_iou

# In network pixels: the typical object should span a few cells at stride 8, and fit a crop with room to spare.
_OBJECT_SIDES = 24, 48
_SCALES = 0.125, 3.0
_PREDICTION_COST = 0.45  # against training, pixel for pixel
_REPORT_SECONDS = 3


def anchors_for(images: Sequence[LabelledImage], scale: float, count: int) -> tuple[list[list[int]], float]:
    """Anchors in network pixels, and their mean IoU. Each box counts both ways up, as training turns it."""
    sizes = torch.from_numpy(_sizes(images) * scale).float()
    sizes = torch.cat([sizes, sizes.flip(1)])
    anchors = fit_anchors(sizes, count).round().clamp(min=1)
    return anchors.int().tolist(), mean_iou(sizes, anchors)


def fit_to_data(cfg: CfgNode, dataset: Dataset, fixed: Collection[str]) -> None:
    """Take classes, bands, scale and anchors from the training split, but for the keys in `fixed`."""
    images = dataset.split("train")
    if not len(sizes := _sizes(images)):
        raise Rsd2Error(f"the {len(images)} training images of {dataset.root} have no labelled objects")
    # A config from an earlier run holds what that run measured on its own imagery.
    if "INPUT.PIXEL_SIZE" not in fixed and cfg.MODEL.CLASS_NAMES:
        cfg.INPUT.PIXEL_SIZE = 0.0
    if "INPUT.STRETCH.LIMITS" not in fixed and cfg.MODEL.CLASS_NAMES and cfg.INPUT.STRETCH.FIT:
        cfg.INPUT.STRETCH.LIMITS = []
    if "MODEL.ROI_HEADS.NUM_CLASSES" not in fixed:
        cfg.MODEL.ROI_HEADS.NUM_CLASSES = len(dataset.classes)
    if "MODEL.PIXEL_MEAN" not in fixed:
        _set_channels(cfg, len(cfg.INPUT.BANDS) or _channels(images))
    kind = cfg.MODEL.META_ARCHITECTURE
    if kind in ("FusionDetector", "RescaledRCNN") and "INPUT.SCALE" not in fixed:
        side = np.median(sizes.prod(axis=1)) ** 0.5
        cfg.INPUT.SCALE = round(float(np.clip(side.clip(*_OBJECT_SIDES) / side, *_SCALES)), 2)
    if kind == "FusionDetector" and "MODEL.FUSION.ANCHORS" not in fixed and not cfg.MODEL.WEIGHTS:  # else its own
        cfg.MODEL.FUSION.ANCHORS = anchors_for(images, cfg.INPUT.SCALE, len(cfg.MODEL.FUSION.ANCHORS))[0]


def fit_to_time(cfg: CfgNode, dataset: Dataset, deadline: float) -> float:
    """Set the steps by timing a few. Returns when they must end, for scoring to end by `deadline` (monotonic)."""
    keep_freed_memory()
    trial = cfg.clone()
    trial.SEED, trial.SOLVER.MAX_ITER, trial.TEST.EVAL_PERIOD = 0, 8, 0
    trainer, times = Trainer(trial, to_dicts(dataset.split("train"), dataset.classes)), []
    with EventStorage() as trainer.storage:
        for step in range(trial.SOLVER.MAX_ITER):
            trainer.iter, started = step, time.monotonic()
            trainer.run_step()
            times.append(time.monotonic() - started)
    step_time = float(np.median(times[2:]))
    pixels = sum(image.width * image.height for image in dataset.splits["val"]) * cfg.INPUT.SCALE**2
    passes = 4 if cfg.MODEL.FUSION.TEST_FLIPS else 1
    batches = passes * pixels / (cfg.SOLVER.IMS_PER_BATCH * cfg.INPUT.SAMPLER.SIZE**2)
    deadline -= _PREDICTION_COST * batches * step_time + _REPORT_SECONDS
    cfg.SOLVER.MAX_ITER = max(1, math.floor((deadline - time.monotonic()) / step_time))
    return deadline


def _sizes(images: Sequence[LabelledImage]) -> np.ndarray:
    boxes = np.array([label.box for image in images for label in image.labels if not label.crowd]).reshape(-1, 4)
    return boxes[:, 2:] - boxes[:, :2]


def _channels(images: Sequence[LabelledImage]) -> int:
    """All the bands where a sample of the images agree, and otherwise three, which every image can give."""
    counts = set()
    for image in images[:: len(images) // 64 + 1]:
        with Raster(image.path) as raster:
            counts.add(len(raster.data_bands))
    return counts.pop() if len(counts) == 1 else 3


def _set_channels(cfg: CfgNode, channels: int) -> None:
    if channels == len(cfg.MODEL.PIXEL_MEAN):
        return
    for key in ("PIXEL_MEAN", "PIXEL_STD"):
        values = list(cfg.MODEL[key])
        kept = values if channels > len(values) else []
        cfg.MODEL[key] = kept + [float(np.mean(values))] * (channels - len(kept))
    cfg.INPUT.FORMAT = "BGR"  # so that Detectron2's predictor leaves the order of the bands alone
    if channels > 3:
        cfg.MODEL.TIMM.FREEZE_STRIDE = 0  # the first layer has to learn what the new bands mean
