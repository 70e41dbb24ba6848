"""Fit a config to a user's data, and to the time there is."""

import logging
import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from detectron2.config import CfgNode
from detectron2.utils.events import EventStorage

from rsd2.config.overrides import Draft
from rsd2.data.dataset import Dataset
from rsd2.data.dicts import labelled_pixels, require_usable_labels, to_dicts
from rsd2.data.sampling.ground import training_zoom
from rsd2.data.shapes import point_side
from rsd2.engine.imagery import as_resampled, typical_pixel_size
from rsd2.engine.log import logging_to_screen
from rsd2.engine.loop import TrainingLoop
from rsd2.engine.solver import most_steps
from rsd2.errors import Rsd2Error
from rsd2.io.rasters.raster import Raster, spread_sample
from rsd2.memory import keep_freed_memory
from rsd2.modeling.anchors import fit_anchors, mean_iou
from rsd2.modeling.contract import contract_of, may_use_int8, pretrained_parts
from rsd2.recipe.outlines import fit_outlines
from rsd2.recipe.pyramid import fit_pyramid, resize_crops
from rsd2.structures.geometries import GEOMETRIES
from rsd2.structures.labels import LabelledImage, centered
from rsd2.structures.radius import Radius

logger = logging.getLogger(__name__)

# In network pixels: the typical object should span a few cells at stride 8, and fit a crop with room to spare.
_OBJECT_SIDES = 32, 64
_CROP_SIDES = 160, 384
_CROP_STEP = 32
_OBJECTS_ACROSS = 4
_SCALES = 0.125, 3.0
_PREDICTION_COST = 0.3  # against training, pixel for pixel
_INT8_COST = 0.1  # of predicting once more, in INT8
_MOST_SCORING = 0.125  # of the time; or a large validation split would leave none to train in
_CLOSING_SECONDS = 10  # for the exports, the report and the trial of speed


def anchors_for(images: Sequence[LabelledImage], scale: float, count: int) -> tuple[list[list[int]], float]:
    """Return anchors in network pixels, and their mean IoU, for the images as training would resample them."""
    return _anchors(as_resampled(images, typical_pixel_size([image.path for image in images])), scale, count)


def _anchors(images: Sequence[LabelledImage], scale: float, count: int) -> tuple[list[list[int]], float]:
    """Each box counts both ways up, as training turns it."""
    sizes = torch.from_numpy(_sizes(images) * scale).float()
    sizes = torch.cat([sizes, sizes.flip(1)])
    anchors = fit_anchors(sizes, count).round().clamp(min=1)
    return anchors.int().tolist(), mean_iou(sizes, anchors)


def fit_to_data(draft: Draft, dataset: Dataset) -> None:
    """Take classes, bands, scale, crop size and anchors from the training split."""
    cfg = draft.cfg
    images = dataset.split("train")
    takes_points = not GEOMETRIES[cfg.MODEL.GEOMETRY].has_area
    if not len(_sizes(images)) and not (takes_points and any(image.points for image in images)):
        require_usable_labels(to_dicts(images, dataset.classes), takes_points=takes_points)
        raise Rsd2Error(f"the {len(images)} training images of {dataset.root} have no labelled objects")
    if cfg.MODEL.CLASS_NAMES:  # the config is from an earlier run, and holds what that measured on its own imagery
        draft.choose_all({"INPUT.PIXEL_SIZE": 0.0, "INPUT.POINT_SIDE": 0.0, "TEST.RADIUS": ""})
        if cfg.INPUT.STRETCH.FIT:
            draft.choose("INPUT.STRETCH.LIMITS", [])
        if list(dataset.classes) != cfg.MODEL.CLASS_NAMES:
            draft.choose("MODEL.GROUND_SIDES", [])
    draft.choose("MODEL.ROI_HEADS.NUM_CLASSES", len(dataset.classes))
    _set_channels(draft, len(cfg.INPUT.BANDS) or _channels(images))

    factor = cfg.INPUT.LOW_RES.FACTOR
    cfg.INPUT.PIXEL_SIZE = cfg.INPUT.PIXEL_SIZE or typical_pixel_size([image.path for image in images]) * factor
    if (radius := Radius.parse(cfg.TEST.RADIUS)) and radius.in_metres and not cfg.INPUT.PIXEL_SIZE:
        raise Rsd2Error(f"TEST.RADIUS is {radius}, but the images have no pixel size; give it in pixels")
    images = as_resampled(images, cfg.INPUT.PIXEL_SIZE / factor)
    if takes_points:
        cfg.INPUT.POINT_SIDE = cfg.INPUT.POINT_SIDE or round(point_side(to_dicts(images, dataset.classes)), 1)
        images = [_with_points_as_boxes(image, cfg.INPUT.POINT_SIDE) for image in images]
    contract = contract_of(cfg)
    if contract.pyramid:
        fit_pyramid(draft, images)
    if contract.pyramid and contract.geometry.is_outline:
        fit_outlines(draft)
    if contract.fits_scale:
        side = _median_side(_sizes(images))
        draft.choose("INPUT.SCALE", round(float(np.clip(np.clip(side, *_OBJECT_SIDES) / side, *_SCALES)), 2))
        resize_crops(draft, _crop_size(images, cfg.INPUT.SCALE))
    if contract.fits_anchors and not cfg.MODEL.WEIGHTS:  # which have their own anchors
        draft.choose("MODEL.FUSION.ANCHORS", _anchors(images, cfg.INPUT.SCALE, len(cfg.MODEL.FUSION.ANCHORS))[0])


def fit_to_time(cfg: CfgNode, dataset: Dataset, deadline: float) -> dict[str, Any]:
    """Set the steps by timing a few, for a run that ends with its scores by `deadline` (monotonic).

    Returns `run.train`'s arguments: when the steps must end, and the share of validation that there is time for.
    """
    keep_freed_memory()
    trial = cfg.clone()
    trial.SEED = 0
    trial.SOLVER.MAX_ITER = 8
    trial.TEST.EVAL_PERIOD = 0
    records = to_dicts(dataset.split("train"), dataset.classes)
    trainer = TrainingLoop(trial, records)
    if (perceptual := pretrained_parts(trainer.model).perceptual) is not None:
        perceptual.get_buffer("is_pretrained").fill_(True)  # any weights take as long, and this model is thrown away
    times = []
    with EventStorage() as trainer.storage:
        for step in range(trial.SOLVER.MAX_ITER):
            trainer.iter = step
            started = time.monotonic()
            trainer.run_step()
            times.append(time.monotonic() - started)
    step_time = float(np.median(times[2:]))
    pixel_size = cfg.INPUT.PIXEL_SIZE / cfg.INPUT.LOW_RES.FACTOR
    pixels = cfg.INPUT.SCALE**2 * sum(
        labelled_pixels(record) * math.prod(training_zoom(record["file_name"], pixel_size))
        for record in to_dicts(dataset.splits["val"], dataset.classes)
    )
    batches = contract_of(cfg).test_passes * pixels / (cfg.SOLVER.IMS_PER_BATCH * cfg.INPUT.SAMPLER.SIZE**2)
    scoring = (_PREDICTION_COST + may_use_int8(cfg) * _INT8_COST) * batches * step_time
    most = _MOST_SCORING * max(0.0, deadline - time.monotonic())
    deadline -= min(scoring, most) + _CLOSING_SECONDS
    in_time = (deadline - time.monotonic()) / step_time
    cfg.SOLVER.MAX_ITER = max(1, math.floor(min(in_time, most_steps(cfg, records))))
    if in_time > most_steps(cfg, records):
        with logging_to_screen():
            logger.info("So few labels repay only %d steps, so this will end early. Label more", cfg.SOLVER.MAX_ITER)
    return {"deadline": deadline, "scored": most / scoring if scoring > most else 1.0}


def _with_points_as_boxes(image: LabelledImage, side: float) -> LabelledImage:
    boxes = [point._replace(box=centered(*point.box[:2], side, side)) for point in image.points]
    return replace(image, labels=image.labels + boxes)


def _crop_size(images: Sequence[LabelledImage], scale: float) -> int:
    """Room for several typical objects, and for one of the largest class. More would be mostly background."""
    names = {label.name for image in images for label in image.labels if not label.crowd}
    largest = max(_median_side(_sizes(images, name)) for name in names)
    wanted = max(_OBJECTS_ACROSS * _median_side(_sizes(images)), largest)
    side = min(wanted, max(max(image.width, image.height) for image in images)) * scale
    return _CROP_STEP * round(float(np.clip(side, *_CROP_SIDES)) / _CROP_STEP)


def _median_side(sizes: np.ndarray) -> float:
    return float(np.median(sizes.prod(axis=1)) ** 0.5)


def _sizes(images: Sequence[LabelledImage], name: str | None = None) -> np.ndarray:
    """Return widths and heights (N, 2), of every class or of one."""
    labels = (label for image in images for label in image.labels if not label.crowd and name in (None, label.name))
    boxes = np.array([label.box for label in labels]).reshape(-1, 4)
    return boxes[:, 2:] - boxes[:, :2]


def _channels(images: Sequence[LabelledImage]) -> int:
    """Return all the bands where a sample of the images agree, and otherwise three, which every image can give."""
    counts = set()
    for image in spread_sample(images):
        with Raster(image.path) as raster:
            counts.add(len(raster.data_bands))
    return counts.pop() if len(counts) == 1 else 3


def _set_channels(draft: Draft, channels: int) -> None:
    def resized(values: Sequence[float]) -> list[float]:
        kept = list(values) if channels > len(values) else []
        return kept + [float(np.mean(values))] * (channels - len(kept))

    model = draft.cfg.MODEL
    if channels != len(model.PIXEL_MEAN) and draft.choose("MODEL.PIXEL_MEAN", resized(model.PIXEL_MEAN)):
        draft.choose("MODEL.PIXEL_STD", resized(model.PIXEL_STD))
        draft.cfg.INPUT.FORMAT = "BGR"  # so that Detectron2's predictor leaves the order of the bands alone
        if channels > 3:
            draft.choose("MODEL.TIMM.FREEZE_STRIDE", 0)  # the first layer has to learn what the new bands mean
