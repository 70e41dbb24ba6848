"""The magnifications at which one network sees an image, and the objects that each of them is for."""

from dataclasses import dataclass
from typing import Any, ClassVar

from rsd2.errors import Rsd2Error


@dataclass(frozen=True)
class Pyramid:
    """Level 0 is the finest, and each further one is `step` times as coarse.

    A level detects the objects whose side, the root of their area, is within `sides` in its own pixels. The
    finest also detects all that is smaller, and the coarsest all that is larger.
    """

    levels: int = 1
    step: int = 3
    sides: tuple[float, float] = (28.0, 100.0)
    tolerance: ClassVar[float] = 1.3  # a level also learns objects that are this many times too small or too large

    def __post_init__(self) -> None:
        if self.levels < 1 or self.step < 2:
            raise Rsd2Error(f"INPUT.PYRAMID needs LEVELS from 1 and STEP from 2, not {self.levels} and {self.step}")
        if len(self.sides) != 2 or not 0 < self.sides[0] * self.step <= self.sides[1]:
            raise Rsd2Error(f"INPUT.PYRAMID.SIDES must span a factor of STEP or more, but is {list(self.sides)}")

    @classmethod
    def from_config(cls, cfg: Any) -> "Pyramid":
        """Build it from INPUT.PYRAMID."""
        settings = cfg.INPUT.PYRAMID
        return cls(settings.LEVELS, settings.STEP, tuple(settings.SIDES))

    def zoom(self, level: int) -> float:
        """Return a level's pixels to one of the finest level's."""
        return 1 / self.step**level

    def limits(self, level: int) -> tuple[float, float]:
        """Return the least and the largest side that a level detects, in its own pixels."""
        least = self.sides[0] if level > 0 else 0.0
        largest = self.sides[1] if level < self.levels - 1 else float("inf")
        return least, largest

    def levels_for(self, side: float) -> list[int]:
        """Return the levels that detect an object with this side at the finest. There is at least one."""
        limits = map(self.limits, range(self.levels))
        return [level for level, (least, most) in enumerate(limits) if least <= side * self.zoom(level) <= most]
