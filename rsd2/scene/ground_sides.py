"""How large each class's objects can be on the ground, which rules out a vehicle of 60 m or a tank of 1 m."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsd2.errors import Rsd2Error
from rsd2.structures.detections import Detections
from rsd2.structures.upright import UprightBoxes


@dataclass(frozen=True)
class GroundSides:
    """A side is the root of an upright box's area."""

    limits: np.ndarray  # (classes, 2): the least and the largest side in metres

    @classmethod
    def from_config(cls, cfg: Any) -> "GroundSides | None":
        """From MODEL.GROUND_SIDES, unless that is empty."""
        pairs = cfg.MODEL.GROUND_SIDES
        if not pairs:
            return None
        count = len(cfg.MODEL.CLASS_NAMES) or cfg.MODEL.ROI_HEADS.NUM_CLASSES
        if len(pairs) != count or not all(map(_is_range, pairs)):
            raise Rsd2Error(f"MODEL.GROUND_SIDES needs [least, largest] for each of {count} classes, but is {pairs}")
        return cls(np.array(pairs, float))

    def allow(self, detections: Detections, pixel_size: tuple[float, float]) -> np.ndarray:
        """(N,) bool, for detections in pixels of this width and height in metres."""
        sides = np.sqrt(UprightBoxes(detections.boxes).areas * np.prod(pixel_size))
        least, largest = self.limits[detections.classes].T
        return (sides >= least) & (sides <= largest)


def _is_range(pair: Any) -> bool:
    is_pair = isinstance(pair, Sequence) and len(pair) == 2 and all(isinstance(side, int | float) for side in pair)
    return is_pair and 0 <= pair[0] < pair[1]
