"""Run a model over an image file: whole where it fits, and otherwise window by window."""

import math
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
from rsd2.data.raster import Raster, Window
from rsd2.data.settings import pixel_settings, to_model_input
from rsd2.errors import FileError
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

    def __init__(self, cfg: CfgNode, model: torch.nn.Module) -> None:
        self.model, self.classes = model, list(cfg.MODEL.CLASS_NAMES)
        self.pixels, self.image_format, self.scale = pixel_settings(cfg), cfg.INPUT.FORMAT, cfg.INPUT.SCALE
        self.resize = T.ResizeShortestEdge(cfg.INPUT.MIN_SIZE_TEST, cfg.INPUT.MAX_SIZE_TEST, "choice")

    @torch.no_grad()
    def __call__(self, path: str | Path) -> Instances:
        with Raster(path, self.pixels) as raster:
            columns, rows = self._spans(raster.width), self._spans(raster.height)
            if len(columns) == len(rows) == 1:
                return self._detect(raster.read())
            tiles = tqdm(list(product(rows, columns)), raster.path.name, unit="window", leave=False, delay=2)
            found = Instances.cat([self._detect_in_window(raster, column, row) for row, column in tiles])
        # An object right on a seam is claimed from both sides, with nearly the same box.
        kept, _ = soft_nms(found.pred_boxes.tensor, found.scores, found.pred_classes, method="hard", iou_threshold=0.7)
        return found[kept]

    def _detect_in_window(self, raster: Raster, column: _Span, row: _Span) -> Instances:
        found = self._detect(raster.read(Window(column.start, row.start, column.size, row.size)))
        boxes = Boxes(found.pred_boxes.tensor + torch.tensor([column.start, row.start] * 2))
        x, y = boxes.get_centers().T
        margin = _SEAM_MARGIN / self.scale
        own = (x > column.low - margin) & (x < column.high + margin) & (y > row.low - margin) & (y < row.high + margin)
        size = raster.height, raster.width
        return Instances(size, pred_boxes=boxes, scores=found.scores, pred_classes=found.pred_classes)[own]

    def _spans(self, length: int) -> list[_Span]:
        side, overlap = round(_WINDOW_SIDE / self.scale), _OVERLAP / self.scale
        if length <= side:
            return [_Span(0, length, 0, length)]
        starts = np.linspace(0, length - side, math.ceil((length - overlap) / (side - overlap))).round().astype(int)
        seams = [0, *((first + side + second) / 2 for first, second in pairwise(starts)), length]
        return [_Span(int(start), side, *own) for start, own in zip(starts, pairwise(seams), strict=True)]

    def _detect(self, pixels: np.ndarray) -> Instances:
        height, width = pixels.shape[:2]
        image = to_model_input(self.resize.get_transform(pixels).apply_image(pixels), self.image_format)
        return self.model([{"image": image, "height": height, "width": width}])[0]["instances"].to("cpu")


def load_detector(path: Path, opts: Sequence[Any] = ()) -> Detector:
    """The detector in a model file, with config overrides as KEY, value, KEY, value..."""
    content = read_model_file(path)
    cfg = load_config(path, opts)
    model = build_model(cfg).eval()
    try:
        model.load_state_dict(content["model"])
    except RuntimeError as error:
        raise FileError(path, f"its weights do not fit its config: {error}") from error
    return Detector(cfg, model)
