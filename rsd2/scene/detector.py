"""Run a model over an image file: whole where it fits, and otherwise window by window."""

import math
import os
import time
from collections.abc import Sequence
from itertools import pairwise, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from detectron2.config import CfgNode
from detectron2.data import transforms as T
from detectron2.modeling import build_model
from detectron2.structures import Boxes, Instances
from tqdm import tqdm

from rsd2.config import load_config
from rsd2.data.low_resolution import LowResolution
from rsd2.data.raster import Raster, Window
from rsd2.data.settings import pixel_settings, to_model_input
from rsd2.errors import FileError
from rsd2.evaluation.image_quality import ImageQualityEvaluator
from rsd2.model_file import read_model_file
from rsd2.ops import soft_nms

# In network pixels. The side bounds the memory; objects up to the overlap are whole in some window.
_WINDOW_SIDE = 1536
_OVERLAP = 256
_SEAM_MARGIN = 16


class _Span(NamedTuple):
    """A window along one axis. It answers for the objects centred between `low` and `high`."""

    start: int
    size: int
    low: float
    high: float


class Detector:
    """Gives what Detectron2's `DefaultPredictor` gives for the same pixels. The model is in eval mode."""

    def __init__(self, cfg: CfgNode, model: torch.nn.Module, *, labelled: bool = False) -> None:
        """`labelled` images are reduced by INPUT.LOW_RES first, as in training. Boxes stay in the file's own frame."""
        self.model, self.classes = model, list(cfg.MODEL.CLASS_NAMES)
        self.pixels, self.image_format = pixel_settings(cfg), cfg.INPUT.FORMAT
        self.low_res = LowResolution.from_config(cfg) if labelled else LowResolution()
        self.scale = cfg.INPUT.SCALE * getattr(model, "enlargement", 1) / self.low_res.factor
        self.resize = T.ResizeShortestEdge(cfg.INPUT.MIN_SIZE_TEST, cfg.INPUT.MAX_SIZE_TEST, "choice")
        self.quality = ImageQualityEvaluator()
        self.model_seconds = 0.0

    @torch.no_grad()
    def __call__(self, path: str | Path) -> Instances:
        with Raster(path, self.pixels) as raster:
            if min(raster.width, raster.height) < self.low_res.factor:
                raise FileError(path, f"is too small to reduce by {self.low_res.factor}")
            columns, rows = self._spans(raster.width), self._spans(raster.height)
            if len(columns) == len(rows) == 1:
                return self._detect(raster, Window(0, 0, columns[0].size, rows[0].size))
            tiles = tqdm(list(product(rows, columns)), raster.path.name, unit="window", leave=False, delay=2)
            found = Instances.cat([self._detect_in_window(raster, column, row) for row, column in tiles])
        # An object right on a seam is claimed from both sides, with nearly the same box.
        kept, _ = soft_nms(found.pred_boxes.tensor, found.scores, found.pred_classes, method="hard", iou_threshold=0.7)
        return found[kept]

    def _detect_in_window(self, raster: Raster, column: _Span, row: _Span) -> Instances:
        found = self._detect(raster, Window(column.start, row.start, column.size, row.size))
        boxes = Boxes(found.pred_boxes.tensor + torch.tensor([column.start, row.start] * 2))
        x, y = boxes.get_centers().T
        margin = _SEAM_MARGIN / self.scale
        own = (x > column.low - margin) & (x < column.high + margin) & (y > row.low - margin) & (y < row.high + margin)
        size = raster.height, raster.width
        return Instances(size, pred_boxes=boxes, scores=found.scores, pred_classes=found.pred_classes)[own]

    def _spans(self, length: int) -> list[_Span]:
        step = self.low_res.factor  # windows are made of whole low-resolution pixels
        length, side, overlap = (
            length // step * step,
            round(_WINDOW_SIDE / self.scale / step) * step,
            _OVERLAP / self.scale,
        )
        if length <= side:
            return [_Span(0, length, 0, length)]
        starts = np.linspace(0, length - side, math.ceil((length - overlap) / (side - overlap))) // step * step
        seams = [0, *((first + side + second) / 2 for first, second in pairwise(starts)), length]
        return [_Span(int(start), side, *own) for start, own in zip(starts, pairwise(seams), strict=True)]

    def _detect(self, raster: Raster, window: Window) -> Instances:
        pixels = raster.read(window)
        item: dict[str, Any] = {"height": window.height, "width": window.width}
        if self.low_res.factor > 1:
            item["hr_image"], pixels = to_model_input(pixels, self.image_format), self._reduce(raster, window, pixels)
        item["image"] = to_model_input(self.resize.get_transform(pixels).apply_image(pixels), self.image_format)
        started = time.perf_counter()
        outputs = self.model([item])
        found = outputs[0]["instances"].to("cpu")
        self.model_seconds += time.perf_counter() - started
        self.quality.process([item], outputs)
        return found

    def _reduce(self, raster: Raster, window: Window, pixels: np.ndarray) -> np.ndarray:
        if not self.low_res.folder:  # seeded by the name, so that every model is scored on the same degradation
            return self.low_res.make(pixels, np.random.default_rng([*os.fsencode(raster.path.name), *window]))
        with Raster(self.low_res.partner(raster.path, raster.width, raster.height), self.pixels) as partner:
            return partner.read(Window(*(value // self.low_res.factor for value in window)))


def load_detector(path: Path, opts: Sequence[Any] = (), *, labelled: bool = False) -> Detector:
    """The detector in a model file, with config overrides as KEY, value, KEY, value..."""
    content = read_model_file(path)
    cfg = load_config(path, opts)
    model = build_model(cfg).eval()
    try:
        model.load_state_dict(content["model"])
    except RuntimeError as error:
        raise FileError(path, f"its weights do not fit its config: {error}") from error
    return Detector(cfg, model, labelled=labelled)
