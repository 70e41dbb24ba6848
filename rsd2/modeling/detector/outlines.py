"""Search an image with the mask head, and turn its maps into outlines."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from detectron2.structures import Instances
from scipy import ndimage
from torch.nn import functional as F

from rsd2.modeling.detector.masks import MASK_STRIDE
from rsd2.modeling.detector.search import WINDOW, Search
from rsd2.modeling.detector.windows import CellMask
from rsd2.modeling.nms import Suppression
from rsd2.structures.detections import Detections
from rsd2.structures.polygons import Polygons, painted
from rsd2.structures.regions import traced

_LEAST_COVER = 0.4
_LEAST_DEPTH = 0.4  # of an object's core. Two objects are parted by a valley below it
_RIM = 24  # pixels of the maps, by which a core grows to its object's edge. A wing is too thin for a core of its own
_SPECK = 4  # pixels of the maps. A core, or a gap in the cover, of up to this area is noise
_DOUBTFUL_AREA = 10  # pixels of the maps. An object of this area loses half its score


def paint_maps(
    image: torch.Tensor,
    run: Callable[[torch.Tensor, float], torch.Tensor],
    search: Search,
    map_windows: Callable[..., Iterable[Any]],
) -> np.ndarray:
    """Return the maps (2 + K, H / 2, W / 2) of an image (C, H, W) at the network's scale. Skipped ground has 0.

    `run` gives the maps of a part of the image, at a zoom.
    """
    step = search.pyramid.step
    size = [math.ceil(side / MASK_STRIDE) for side in image.shape[1:]]
    likely = CellMask(size, 2 * step, search.pyramid.levels == 1 or search.closer_threshold == 0)
    if not likely.marked.all():
        overview = run(image, 1 / step).cpu()
        rows, columns = likely.marked.shape
        cover = F.pad(F.max_pool2d(overview[:1], 2, ceil_mode=True)[0], (0, 1, 0, 1))
        likely.marked |= cover[:rows, :columns].numpy() >= search.closer_threshold
        if not likely.marked.any():
            return np.zeros((len(overview), *size), np.float32)
    lengths = {"block": WINDOW, "margin": search.margin, "reach": search.margin, "multiple": search.size_divisibility}
    bounds = likely.cover(**{name: length / MASK_STRIDE for name, length in lengths.items()}).bounds.tolist()

    def run_window(window: Sequence[int]) -> np.ndarray:
        x1, y1, x2, y2 = (MASK_STRIDE * side for side in window)
        return run(image[:, y1:y2, x1:x2], 1).cpu().numpy()

    parts = list(map_windows(run_window, bounds))
    sums = np.zeros((len(parts[0]), *size), np.float32)
    totals = np.full(size, 1e-6, np.float32)
    for (x1, y1, x2, y2), part in zip(bounds, parts, strict=True):
        weights = np.outer(_ramp(y2 - y1), _ramp(x2 - x1))  # a window sees least around its edge
        sums[:, y1:y2, x1:x2] += weights * part[:, : y2 - y1, : x2 - x1]
        totals[y1:y2, x1:x2] += weights
    return np.divide(sums, totals, sums)


def outlines_in(maps: np.ndarray, seen: Sequence[int], size: Sequence[int], limits: Suppression) -> Detections:
    """Return the objects, best first, in a frame of `size`. The network saw it as `seen`. Both are height and width."""
    regions = _regions(*maps[:2])
    count = regions.max() + 1
    is_object = regions > 0
    is_core = is_object & (maps[1] >= _LEAST_DEPTH)
    cover, *classes = (_means(regions[is_object], values[is_object], count) for values in (maps[0], *maps[2:]))
    # An object that was cut from its neighbour along a shallow valley is often only a part of one.
    contrast = _means(regions[is_core], maps[1][is_core], count) - 2 * _means(*_borders(regions, maps[1]), count)
    areas = np.bincount(regions[is_object], minlength=count)
    scores = (cover * contrast * np.max(classes, axis=0) * areas / (areas + _DOUBTFUL_AREA)).clip(0, 1)

    # All are traced, so that an outline does not depend on the threshold.
    found, polygons = traced(regions)
    zoom = MASK_STRIDE * np.array(size[::-1]) / seen[::-1]
    shapes = Polygons.around(polygons).transform(np.eye(2, 3) * [*zoom, 1]).clip((0, 0, *size[::-1]))
    outlines = Detections(shapes, scores[found], np.argmax(classes, axis=0)[found])
    return outlines[(outlines.scores >= limits.score_threshold) & (shapes.areas > 0)].best_first()[
        : limits.max_detections
    ]


def as_instances(outlines: Detections, size: tuple[int, int], with_masks: bool) -> Instances:
    """Return them as Detectron2 does: with "pred_masks" (N, H, W), or else with shapely's "pred_outlines"."""
    instances = outlines.to_instances(size)
    instances.scores = instances.scores.float()
    if with_masks:
        owners = torch.from_numpy(painted(outlines.shapes.polygons, size))
        instances.pred_masks = owners == torch.arange(1, len(outlines) + 1)[:, None, None]
        instances.remove("pred_outlines")
    return instances


def _regions(cover: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """Number the objects' pixels (H, W) from 1. Each deep core is an object, and grows over the cover around it."""
    is_covered = _patches(np.pad(cover < _LEAST_COVER, 1, constant_values=True)) == 0
    regions = _patches(is_covered & np.pad(depth >= _LEAST_DEPTH, 1))
    flat = regions.ravel()
    rim = np.flatnonzero(is_covered & (regions == 0))
    for _ in range(_RIM):
        flat[rim] = np.max([flat[rim + step] for step in (1, -1, regions.shape[1], -regions.shape[1])], axis=0)
        rim = rim[flat[rim] == 0]
    return regions[1:-1, 1:-1]


def _patches(marked: np.ndarray) -> np.ndarray:
    """Number the patches of marked pixels (H, W). Specks have 0, as the rest has."""
    patches, _ = ndimage.label(marked)
    return patches * (np.bincount(patches.ravel()) > _SPECK)[patches]


def _borders(regions: np.ndarray, depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where neighbouring pixels are of two regions, return each one's number (N,), and the lesser depth (N,)."""
    numbers, depths = [], []
    for first, second in ((np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])):
        differ = regions[first] != regions[second]
        numbers += [regions[first][differ], regions[second][differ]]
        depths += 2 * [np.minimum(depth[first][differ], depth[second][differ])]
    return np.concatenate(numbers), np.concatenate(depths)


def _means(numbers: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    return np.bincount(numbers, values, count) / np.bincount(numbers, minlength=count).clip(min=1)


def _ramp(length: int) -> np.ndarray:
    rising = np.arange(1, length + 1, dtype=np.float32)
    return np.minimum(rising, rising[::-1])
