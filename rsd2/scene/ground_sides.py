"""Limit how large each class's objects can be on the ground, which rules out a vehicle of 60 m or a tank of 1 m."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsd2.errors import Rsd2Error
from rsd2.structures.detections import Detections
from rsd2.structures.upright import UprightBoxes

# The geometric middle of a class's limits must span this many pixels. For the shipped model's vehicles that is 0.35 m,
# beyond which it misses over a tenth of them, unless the scene is enlarged.
_PIXELS_ACROSS = 16
_COARSER = 4  # times its own pixel size, for a model that knows nothing of its objects' sizes


@dataclass(frozen=True)
class GroundSides:
    """A side is the root of an upright box's area."""

    limits: np.ndarray  # (classes, 2): the least and the largest side in metres

    @classmethod
    def from_config(cls, cfg: Any) -> "GroundSides | None":
        """Build it from MODEL.GROUND_SIDES, unless that is empty."""
        pairs = cfg.MODEL.GROUND_SIDES
        if not pairs:
            return None
        count = len(cfg.MODEL.CLASS_NAMES) or cfg.MODEL.ROI_HEADS.NUM_CLASSES
        if len(pairs) != count or not all(map(_is_range, pairs)):
            raise Rsd2Error(f"MODEL.GROUND_SIDES needs [least, largest] for each of {count} classes, but is {pairs}")
        return cls(np.array(pairs, float))

    def allow(self, detections: Detections, pixel_size: tuple[float, float]) -> np.ndarray:
        """Tell (N,) which sizes are possible, for detections in pixels of this width and height in metres."""
        sides = np.sqrt(UprightBoxes(detections.boxes).areas * np.prod(pixel_size))
        least, largest = self.limits[detections.classes].T
        return (sides >= least) & (sides <= largest)


def coarsest_pixel_sizes(cfg: Any) -> list[float]:
    """Return, for each class, the largest pixels in metres in which the model can count it.

    Empty if that is not known.
    """
    if sizes := cfg.MODEL.COARSEST_PIXEL_SIZES:
        if not all(isinstance(size, int | float) for size in sizes):
            raise Rsd2Error(f"MODEL.COARSEST_PIXEL_SIZES needs a number for each class, but is {sizes}")
        return list(sizes)
    if sides := GroundSides.from_config(cfg):
        wanted, coarsest = cfg.INPUT.ENLARGED_PIXEL_SIZES or (0, 0)
        sizes = (np.sqrt(sides.limits.prod(axis=1)) / _PIXELS_ACROSS).tolist()
        return [max(size, coarsest) if size >= wanted else size for size in sizes]
    return [_COARSER * cfg.INPUT.PIXEL_SIZE] * len(cfg.MODEL.CLASS_NAMES) if cfg.INPUT.PIXEL_SIZE else []


def _is_range(pair: Any) -> bool:
    is_pair = isinstance(pair, Sequence) and len(pair) == 2 and all(isinstance(side, int | float) for side in pair)
    return is_pair and 0 <= pair[0] < pair[1]
