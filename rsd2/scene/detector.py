"""Run a model over an image file: whole where it fits, and otherwise tile by tile."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from detectron2.config import CfgNode
from detectron2.data import transforms as T
from detectron2.modeling import build_model
from detectron2.structures import Boxes, Instances
from torch.nn import functional as F

from rsd2.config import load_config
from rsd2.data.augmentations.low_resolution import LowResolution
from rsd2.data.settings import pixel_settings, to_model_input
from rsd2.errors import FileError
from rsd2.evaluation.image_quality import ImageQualityEvaluator
from rsd2.io.model_file import read_model_file
from rsd2.io.rasters.raster import Raster, Window
from rsd2.progress_bar import progress_bar
from rsd2.scene.merging import merge_tiles
from rsd2.scene.reading import row_by_row, work_ahead
from rsd2.scene.tiling import Tiling
from rsd2.structures.detections import Detections

_WHOLE, _TILE, _OVERLAP = 1536, 1024, 160  # network pixels. Tiles are smaller, since two run at once
_LARGEST_TILE = 6144  # scene pixels
_GPU_BATCH = 4
_ZOOMS = 1 / 32, 8  # beyond these, a difference in pixel size is taken for a mistake
_SAME_SIZE = 0.05

Alter = Callable[[np.ndarray, Window], np.ndarray]
Tile = tuple[Window, dict[str, Any] | None]  # the model's input, or None if it is empty


@dataclass(frozen=True)
class TileOptions:
    """None leaves the choice to rsd2."""

    tile: int | None = None  # scene pixels
    overlap: int | None = None
    scale: float | None = None  # the scene is resampled by this factor before the model sees it


class Detector:
    """Gives what Detectron2's `DefaultPredictor` gives for the same pixels. The model is in eval mode."""

    def __init__(self, cfg: CfgNode, model: Any, *, labelled: bool = False, options: TileOptions | None = None) -> None:
        """`labelled` images are reduced by INPUT.LOW_RES first, as in training. Boxes stay in the file's own frame."""
        self.model, self.classes, self.options = model, list(cfg.MODEL.CLASS_NAMES), options or TileOptions()
        self.pixels, self.image_format, self.pixel_size = pixel_settings(cfg), cfg.INPUT.FORMAT, cfg.INPUT.PIXEL_SIZE
        self.low_res = LowResolution.from_config(cfg) if labelled else LowResolution()
        self.scale = cfg.INPUT.SCALE * getattr(model, "enlargement", 1) / self.low_res.factor
        self.resize = T.ResizeShortestEdge(cfg.INPUT.MIN_SIZE_TEST, cfg.INPUT.MAX_SIZE_TEST, "choice")
        self.batch_size = 1 if cfg.MODEL.DEVICE == "cpu" else _GPU_BATCH
        self.lanes = 1  # how many batches run at once
        self.finds_objects = cfg.MODEL.META_ARCHITECTURE != "S2Net"
        self.quality = ImageQualityEvaluator()
        self.model_seconds = 0.0

    def __call__(self, path: str | Path, alter: Alter | None = None) -> Instances:
        """`alter` may change each tile's pixels before the model sees them."""
        with Raster(path, self.pixels) as raster:
            tiling = self.tiling(raster)
            tiles = self.detect_tiles(raster, range(len(tiling)), alter)
            parts = progress_bar(tiles, raster.path.name, len(tiling), unit="tile", leave=False)
            boxes, scores, classes = map(torch.from_numpy, merge_tiles(tiling, list(parts)))
        return Instances((raster.height, raster.width), pred_boxes=Boxes(boxes), scores=scores, pred_classes=classes)

    def zoom(self, raster: Raster) -> float:
        """The factor that brings the scene to the pixel size that the model was trained on."""
        if self.options.scale:
            return self.options.scale
        if self.low_res.factor > 1 or not (self.pixel_size and raster.pixel_size):
            return 1.0
        zoom = raster.pixel_size / self.pixel_size
        if not _ZOOMS[0] <= zoom <= _ZOOMS[1]:
            sizes = f"its pixels are {raster.pixel_size:.3g} m, but the model's are {self.pixel_size:.3g} m"
            raise FileError(raster.path, f"{sizes}; to run it all the same, give --scale")
        return 1.0 if abs(zoom - 1) < _SAME_SIZE else zoom

    def tiling(self, raster: Raster) -> Tiling:
        step, scale = self.low_res.factor, self.scale * self.zoom(raster)
        if min(raster.width, raster.height) < step:
            raise FileError(raster.path, f"is too small to reduce by {step}")
        fits = max(raster.width, raster.height) <= round(_WHOLE / scale)
        side = self.options.tile or min(round((_WHOLE if fits else _TILE) / scale), _LARGEST_TILE)
        overlap = min(round(_OVERLAP / scale), side // 4) if self.options.overlap is None else self.options.overlap
        # Tiles are made of whole low-resolution pixels.
        return Tiling(*(length // step * step for length in (raster.width, raster.height, side, overlap)))

    def detect_tiles(self, raster: Raster, numbers: Sequence[int], alter: Alter | None = None) -> Iterator[Detections]:
        """The detections of each of the tiles, whose `numbers` rise, in the scene's frame."""
        tiling, zoom = self.tiling(raster), self.zoom(raster)
        with row_by_row(raster, tiling.side) as read:

            def load(number: int) -> Tile:
                pixels = read(window := tiling.window(number))
                if len(tiling) > 1 and raster.is_empty(window, pixels):
                    return window, None
                return window, self.sample(raster, window, alter(pixels, window) if alter else pixels, zoom)

            with closing(work_ahead(load, numbers, self.batch_size)) as tiles:
                batches = iter(lambda: list(islice(tiles, self.batch_size)), [])
                if self.lanes > 1 and len(numbers) > 1:
                    yield from self._detect_in_lanes(batches)
                else:
                    yield from chain.from_iterable(map(self._detect, batches))

    def sample(self, raster: Raster, window: Window, pixels: np.ndarray, zoom: float = 1.0) -> dict[str, Any]:
        """The model's input for the pixels of a window."""
        item: dict[str, Any] = {"height": window.height, "width": window.width}
        if self.low_res.factor > 1:
            item["hr_image"], pixels = to_model_input(pixels, self.image_format), self._reduce(raster, window, pixels)
        image = to_model_input(self.resize.get_transform(pixels).apply_image(pixels), self.image_format)
        if zoom != 1:
            size = [max(1, round(side * zoom)) for side in image.shape[1:]]
            image = F.interpolate(image[None], size, mode="bilinear", antialias=True)[0]
        return item | {"image": image}

    @torch.no_grad()
    def run(self, inputs: list[dict[str, Any]]) -> list[dict[str, Any]]:
        started = time.perf_counter()
        outputs = self.model(inputs) if inputs else []
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        self.model_seconds += time.perf_counter() - started
        self.quality.process(inputs, outputs)
        return outputs

    def _detect(self, batch: list[Tile]) -> list[Detections]:
        outputs, results = iter(self.run([item for _, item in batch if item])), []
        for window, item in batch:
            found = Detections.from_instances(next(outputs)["instances"]) if item else Detections.empty()
            results.append(found._replace(boxes=found.boxes + window[:2] * 2))
        return results

    def _detect_in_lanes(self, batches: Iterator[list[Tile]]) -> Iterator[Detections]:
        """Each lane has its share of the threads. That is quicker than all of them on one small network."""
        threads = torch.get_num_threads()

        def detect(batch: list[Tile]) -> list[Detections]:
            torch.set_num_threads(-(-threads // self.lanes))  # for this thread, and as the default of new ones
            return self._detect(batch)

        try:
            with closing(work_ahead(detect, batches, self.lanes + 1, self.lanes)) as results:
                yield from chain.from_iterable(results)
        finally:
            torch.set_num_threads(threads)

    def _reduce(self, raster: Raster, window: Window, pixels: np.ndarray) -> np.ndarray:
        if not self.low_res.folder:  # seeded by the name, so that every model is scored on the same degradation
            return self.low_res.make(pixels, np.random.default_rng([*os.fsencode(raster.path.name), *window]))
        with Raster(self.low_res.partner(raster.path, raster.width, raster.height), self.pixels) as partner:
            return partner.read(Window(*(value // self.low_res.factor for value in window)))


def load_detector(
    path: Path, opts: Sequence[Any] = (), *, labelled: bool = False, options: TileOptions | None = None
) -> Detector:
    """The detector in a model file, with config overrides as KEY, value, KEY, value..."""
    content = read_model_file(path)
    cfg = load_config(path, opts)
    model = build_model(cfg).eval()
    try:
        model.load_state_dict(content["model"])
    except RuntimeError as error:
        raise FileError(path, f"its weights do not fit its config: {error}") from error
    return Detector(cfg, model, labelled=labelled, options=options)
