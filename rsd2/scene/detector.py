"""Run a model over an image: whole where it fits, and otherwise tile by tile."""

import math
import os
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
import shapely
import torch
from detectron2.config import CfgNode
from detectron2.structures import Instances
from torch.nn import functional as F

from rsd2.data.augmentations.low_resolution import LowResolution
from rsd2.data.resizing import Resizing, resized
from rsd2.data.settings import pixel_settings, to_model_input
from rsd2.errors import FileError, Rsd2Error
from rsd2.evaluation.image_quality import ImageQualityEvaluator
from rsd2.io.rasters.georeference import Georeference
from rsd2.io.rasters.ground import Zoom, ground_zoom, is_same_size
from rsd2.io.rasters.raster import Raster, Window
from rsd2.io.rasters.sources import Image
from rsd2.modeling.contract import contract_of, int8_ranges, thresholds_of
from rsd2.progress_bar import progress_bar
from rsd2.runtime.onnx import using_onnx_runtime, workers_for
from rsd2.runtime.threads import side_by_side, work_ahead
from rsd2.scene.ground_sides import GroundSides, coarsest_pixel_sizes
from rsd2.scene.notices import Notices
from rsd2.scene.sheets.margins import Surroundings, with_margins
from rsd2.scene.tiles.merging import merge_tiles
from rsd2.scene.tiles.reading import row_by_row
from rsd2.scene.tiles.tiling import Tiling
from rsd2.structures.detections import Detections

_LARGEST_WHOLE = 1.5  # times a tile's side. Tiles are smaller than a whole image may be, since two run at once
_LARGEST_TILE = 6144  # scene pixels
_GPU_BATCH = 4
_WORTH_EXPORTING = 8e6  # network pixels
_ALONE = Surroundings()

Alter = Callable[[np.ndarray, Window], np.ndarray]
Tile = tuple[Window, dict[str, Any] | None]  # the model's input, or None if it is empty


@dataclass(frozen=True)
class TileOptions:
    """How a scene is cut up. None leaves the choice to rsd2."""

    tile: int | None = None  # scene pixels
    overlap: int | None = None
    scale: float | None = None  # the scene is resampled by this factor before the model sees it

    def __post_init__(self) -> None:
        if self.tile is not None and not self.tile > 0:
            raise Rsd2Error(f"tile must be above 0, but is {self.tile}")
        if self.scale is not None and not 0.001 <= self.scale <= 1000:
            raise Rsd2Error(f"scale must be within 0.001 and 1000, but is {self.scale}")
        if self.overlap is not None and not self.overlap >= 0:
            raise Rsd2Error(f"overlap must be 0 or more, but is {self.overlap}")


class Detector:
    """Gives what Detectron2's `DefaultPredictor` gives for the same pixels. The model is in eval mode."""

    def __init__(
        self,
        cfg: CfgNode,
        model: Any,
        *,
        labelled: bool = False,
        options: TileOptions | None = None,
        thresholds: Sequence[float] = (),
    ) -> None:
        """
        Args:
            labelled: images are reduced by INPUT.LOW_RES first, as in training. Shapes stay in the file's own frame.
            thresholds: for each class. With none, all that the model gives is kept.
        """
        self.model = model
        self.labelled = labelled
        self.contract = contract_of(cfg)
        self.classes = list(cfg.MODEL.CLASS_NAMES)
        self.only = self.classes  # those that the user wants
        self.cfg = cfg
        self.thresholds = thresholds
        self.options = options or TileOptions()
        self.pixels = pixel_settings(cfg)
        self.image_format = cfg.INPUT.FORMAT
        self.low_res = LowResolution.from_config(cfg) if labelled else LowResolution()
        self.pixel_size = cfg.INPUT.PIXEL_SIZE / self.low_res.factor  # that of the images that it is handed
        self.finest_pixel_size = cfg.INPUT.FINEST_PIXEL_SIZE / self.low_res.factor
        self.enlarged_pixel_sizes = [size / self.low_res.factor for size in cfg.INPUT.ENLARGED_PIXEL_SIZES]
        self.ground_sides = GroundSides.from_config(cfg)
        self.scale = cfg.INPUT.SCALE * self.contract.enlargement / self.low_res.factor
        self.resizing = Resizing(cfg.INPUT.MIN_SIZE_TEST, cfg.INPUT.MAX_SIZE_TEST)
        self.resizes_scenes = bool(self.resizing.shortest) and self.contract.enlargement == self.low_res.factor == 1
        self.batch_size = 1 if cfg.MODEL.DEVICE == "cpu" else _GPU_BATCH
        self.finds_objects = "instances" in self.contract.gives
        self.quality = ImageQualityEvaluator()
        self.notices = Notices()
        self.model_seconds = 0.0

    def __call__(self, path: str | Image, alter: Alter | None = None, area: Any = None) -> Instances:
        """Return what `detect` gives, as Detectron2's `Instances`."""
        with Raster(path, self.pixels) as raster:
            return self._detect_image(raster, alter, area).to_instances((raster.height, raster.width))

    def detect(self, path: str | Image, alter: Alter | None = None, area: Any = None) -> Detections:
        """Return the detections in a whole image.

        Args:
            alter: may change each tile's pixels before the model sees them.
            area: shapely's polygons, in pixels. Only their tiles are read, and what is centred in them is kept.
        """
        with Raster(path, self.pixels) as raster:
            return self._detect_image(raster, alter, area)

    def _detect_image(self, raster: Raster, alter: Alter | None, area: Any) -> Detections:
        self.warn_about(raster)
        tiling = self.tiling(raster.path, raster.georeference)
        numbers = tiling.covering(area)
        if not alter and self._are_small_patches(raster, tiling, numbers, area):
            patches = [self.detect_patch(raster, patch) for patch in shapely.get_parts(area)]
            return Detections.concatenate(patches).best_first()
        tiles = self.detect_tiles(raster, numbers, alter)
        parts = list(progress_bar(tiles, raster.path.name, len(numbers), unit="tile", leave=False))
        detections = self.merge(tiling, dict(zip(numbers, parts, strict=True))).centred_in(area)
        return detections[raster.shows(detections.shapes.centers)]

    def detect_patch(self, raster: Raster, patch: shapely.Geometry) -> Detections:
        """Return what is centred in a polygon that is smaller than a tile. Only it and a margin are searched."""
        window = self._around(raster, patch)
        zoom = self.zoom(raster.path, raster.georeference)
        resize = self._resize_factors(raster.path, raster.georeference)
        (found,) = self._detect([self._tile(raster, window, raster.read(window), zoom, resize)])
        found = self._thresholded(self._of_possible_size(found.centred_in(patch), raster))
        return found[raster.shows(found.shapes.centers)]

    def _around(self, raster: Raster, patch: shapely.Geometry) -> Window:
        margin = self.sheet_margin(raster.path, raster.georeference)
        return Window.around(patch.bounds, margin, raster.width, raster.height)

    def _are_small_patches(self, raster: Raster, tiling: Tiling, numbers: Sequence[int], area: Any) -> bool:
        """Tell whether the area's polygons, each by itself, take under half the pixels that its tiles would."""
        if area is None or not numbers or self.low_res.factor > 1:
            return False
        windows = [self._around(raster, patch) for patch in shapely.get_parts(area)]
        own, tiled = ([w.width * w.height for w in some] for some in (windows, map(tiling.window, numbers)))
        return max(own) <= tiling.side**2 and 2 * sum(own) < sum(tiled)

    def merge(self, tiling: Tiling, parts: Mapping[int, Detections]) -> Detections:
        """Return a scene's detections, from those of the tiles that were run, by their numbers."""
        nothing = Detections.empty(self.contract.geometry)
        tiles = [parts.get(number, nothing) for number in range(len(tiling))]
        return self._thresholded(merge_tiles(tiling, tiles, self.contract.is_disjoint))

    def _thresholded(self, detections: Detections) -> Detections:
        # With no thresholds of its own, the model has applied the one that all classes share.
        return detections.at_least(self.thresholds) if self.thresholds and self.cfg.MODEL.THRESHOLDS else detections

    def quickest_runtime(self, pixels: float) -> AbstractContextManager[None]:
        """Use ONNX Runtime for a while, if the model runs in INT8, or so many pixels on a CPU repay an export."""
        ranges = int8_ranges(self.cfg)
        is_worth_it = ranges or (self.cfg.MODEL.DEVICE == "cpu" and pixels * self.scale**2 > _WORTH_EXPORTING)
        return using_onnx_runtime(self.model, self.pixels.channels, ranges) if is_worth_it else nullcontext()

    def warn_about(self, raster: Raster) -> None:
        """Tell the user of anything about this image that could make its result wrong."""
        self.notices.on_values(raster)
        if self.resizes_scenes and not (self.options.tile or self._goes_whole(raster.path, raster.georeference)):
            self.notices.on_tiles_unresized(raster, self.resizing.tile)

    def not_counted(self, place: Georeference) -> dict[str, str]:
        """Return the classes that the model misses too many of at a scene's pixel size, each with the reason."""
        if not place.pixel_size or self.options.scale:
            return {}
        side = math.sqrt(math.prod(place.pixel_size))
        return {
            name: f"the pixels are {side:.2g} m, and the model needs {coarsest:.2g} m or finer"
            for name, coarsest in zip(self.classes, coarsest_pixel_sizes(self.cfg), strict=False)
            if name in self.only and coarsest and side > coarsest and not is_same_size(side, coarsest)
        }

    def zoom(self, image: Image, place: Georeference) -> Zoom:
        """Return the factors that bring the scene to the pixels that the model was trained on."""
        if self.options.scale:
            return self.options.scale, self.options.scale
        if not self.pixel_size and place.pixel_size and math.prod(place.pixel_size) < self.finest_pixel_size**2:
            return ground_zoom(image, place.pixel_size, self.finest_pixel_size, "to run it all the same, give --scale")
        if not self.pixel_size and place.pixel_size and self.enlarged_pixel_sizes:
            wanted, coarsest = self.enlarged_pixel_sizes
            side = math.sqrt(math.prod(place.pixel_size))
            if wanted < side and (side < coarsest or is_same_size(side, coarsest)):
                return ground_zoom(image, place.pixel_size, wanted, "to run it all the same, give --scale")
        remedy = "to run it all the same, give --scale, or --set INPUT.PIXEL_SIZE 0"
        return ground_zoom(image, place.pixel_size, self.pixel_size, remedy)

    def tiling(self, image: Image, place: Georeference, surroundings: Surroundings = _ALONE) -> Tiling:
        """Return the tiles of a scene, with any margins that it has as a sheet."""
        left, top, right, bottom = surroundings.margins
        size = place.width + left + right, place.height + top + bottom
        step = self.low_res.factor
        if min(size) < step:
            raise FileError(str(image), f"is too small to reduce by {step}")
        scale = self._network_scale(image, place)
        whole = round(_LARGEST_WHOLE * self.contract.tile / scale)
        side = whole if max(size) <= whole else round(self.contract.tile / scale)
        if self.resizes_scenes:
            side = max(whole, *size) if self._goes_whole(image, place) else round(self.resizing.tile / scale)
        side = self.options.tile or min(side, _LARGEST_TILE)
        overlap = self.options.overlap
        if overlap is None:
            overlap = min(round(self.cfg.TEST.OVERLAP / scale), side // 4)
        # Tiles are made of whole low-resolution pixels.
        return Tiling(*(length // step * step for length in (*size, side, overlap)))

    def sheet_margin(self, image: Image, place: Georeference) -> int:
        """Return how far to read beyond a sheet's edge, so that two sheets share as much ground as two tiles do."""
        usual = min(round(self.cfg.TEST.OVERLAP / self._network_scale(image, place)), _LARGEST_TILE // 4)
        return math.ceil(max(usual, self.options.overlap or 0) / 2)

    def detect_tiles(
        self, raster: Raster, numbers: Sequence[int], alter: Alter | None = None, surroundings: Surroundings = _ALONE
    ) -> Generator[Detections, None, None]:
        """Return the detections of each of the tiles, whose `numbers` rise, in the frame of the tiling."""
        tiling = self.tiling(raster.path, raster.georeference, surroundings)
        zoom = self.zoom(raster.path, raster.georeference)
        resize = self._resize_factors(raster.path, raster.georeference)
        is_whole = len(tiling) == 1 and not surroundings.neighbours
        with row_by_row(raster, tiling.side) as read_own, with_margins(raster, read_own, surroundings) as read:

            def load(number: int) -> Tile:
                window = tiling.window(number)
                pixels = read_own(window) if is_whole else read(window)
                if pixels is None:
                    return window, None
                return self._tile(raster, window, alter(pixels, window) if alter else pixels, zoom, resize)

            with closing(work_ahead(load, numbers, self.batch_size)) as tiles:
                batches = iter(lambda: list(islice(tiles, self.batch_size)), [])
                if (workers := workers_for(self.model)) > 1 and len(numbers) > 1:
                    results = side_by_side(self._detect, batches, workers)
                else:
                    results = (self._detect(batch) for batch in batches)
                with closing(results):
                    for detections in chain.from_iterable(results):
                        if len(detections) == self.cfg.TEST.DETECTIONS_PER_IMAGE and not self.labelled:
                            self.notices.on_full_tile(raster, len(detections))
                        yield self._of_possible_size(detections, raster)

    def _tile(self, raster: Raster, window: Window, pixels: np.ndarray, zoom: Zoom, resize: Zoom | None) -> Tile:
        item = self.sample(raster, window, pixels, zoom, resize) | {"wants_masks": False}  # a tile's would be huge
        if zoom[0] != zoom[1]:  # the model answers in square pixels, where its rotated boxes are rectangles
            item["height"], item["width"] = _zoomed((window.height, window.width), zoom)
        return window, item

    def sample(
        self, raster: Raster, window: Window, pixels: np.ndarray, zoom: Zoom = (1.0, 1.0), resize: Zoom | None = None
    ) -> dict[str, Any]:
        """Return the model's input for the pixels (H, W, C) of a window.

        With no `resize`, its own shape decides that.
        """
        item: dict[str, Any] = {"height": window.height, "width": window.width}
        if self.low_res.factor > 1:
            pixels, small = self._both_resolutions(raster, window, pixels, zoom)
            item["hr_image"] = to_model_input(pixels, self.image_format)
            pixels = small
            zoom = (1.0, 1.0)
        resize = resize or self.resizing.factors(pixels.shape[1], pixels.shape[0])
        image = to_model_input(resized(pixels, *_zoomed(pixels.shape, resize)), self.image_format)
        return item | {"image": _resampled(image, _zoomed(image.shape[1:], zoom))}

    @torch.no_grad()
    def run(self, inputs: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Return the model's outputs, timed, and scored for image quality where the inputs have a truth."""
        started = time.perf_counter()
        outputs = self.model(inputs) if inputs else []
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        self.model_seconds += time.perf_counter() - started
        self.quality.process(inputs, outputs)
        return outputs

    def _of_possible_size(self, detections: Detections, raster: Raster) -> Detections:
        pixel_size = raster.georeference.pixel_size
        if self.options.scale or not (self.ground_sides and pixel_size):
            return detections
        is_allowed = self.ground_sides.allow(detections, pixel_size)
        refused = detections[~is_allowed].at_least(thresholds_of(self.cfg))
        if len(refused):
            self.notices.on_impossible_size(raster, self.classes[refused.classes[0]])
        return detections[is_allowed]

    def _network_scale(self, image: Image, place: Georeference) -> float:
        x, y = self.zoom(image, place)
        return self.scale * (x if x == y else math.sqrt(x * y))

    def _goes_whole(self, image: Image, place: Georeference) -> bool:
        """For a model that resizes: whether the image is one picture to it, and no scene."""
        if self.options.tile:
            return max(place.width, place.height) <= self.options.tile
        if self.labelled and self.cfg.INPUT.SAMPLER.RESIZE:  # as it trained on them
            return True
        scale = self._network_scale(image, place)
        return self.resizing.suits(place.width * scale, place.height * scale)

    def _resize_factors(self, image: Image, place: Georeference) -> Zoom | None:
        if not self.resizes_scenes:
            return None
        if self._goes_whole(image, place):
            return self.resizing.factors(place.width, place.height)
        side = self.options.tile or self.resizing.tile
        return self.resizing.factors(side, side)

    def _detect(self, batch: list[Tile]) -> list[Detections]:
        outputs = iter(self.run([item for _, item in batch if item]))
        geometry = self.contract.geometry
        results = []
        for window, item in batch:
            detections = Detections.empty(geometry)
            if item:
                detections = Detections.from_instances(next(outputs)["instances"], geometry)
                if (zoom := (window.width / item["width"], window.height / item["height"])) != (1, 1):
                    detections = detections.with_shapes(detections.shapes.transform(np.eye(2, 3) * [*zoom, 1]))
            results.append(detections.with_shapes(detections.shapes.shift(window.x, window.y)))
        return results

    def _both_resolutions(
        self, raster: Raster, window: Window, pixels: np.ndarray, zoom: Zoom
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a labelled tile at the model's pixel size, and its low-resolution partner."""
        factor = self.low_res.factor
        small_size = _zoomed((window.height // factor, window.width // factor), zoom)
        pixels = _resampled_pixels(pixels, (small_size[0] * factor, small_size[1] * factor))
        if not self.low_res.folder:  # seeded by the name, so that every model is scored on the same degradation
            return pixels, self.low_res.make(pixels, np.random.default_rng([*os.fsencode(raster.path.name), *window]))
        with Raster(self.low_res.partner(str(raster.path), raster.width, raster.height), self.pixels) as partner:
            return pixels, _resampled_pixels(partner.read(Window(*(side // factor for side in window))), small_size)


def _zoomed(size: Sequence[int], zoom: Zoom) -> tuple[int, int]:
    """Return a height and a width."""
    return max(1, round(size[0] * zoom[1])), max(1, round(size[1] * zoom[0]))


def _resampled(image: torch.Tensor, size: tuple[int, int]) -> torch.Tensor:
    """Return an image (C, H, W) at another height and width."""
    return image if image.shape[1:] == size else F.interpolate(image[None], size, mode="bilinear", antialias=True)[0]


def _resampled_pixels(pixels: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    return _resampled(torch.from_numpy(pixels).permute(2, 0, 1), size).permute(1, 2, 0).contiguous().numpy()
