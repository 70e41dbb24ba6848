"""How near a point must lie to a label."""

import math
import re
from typing import Any, NamedTuple

from rsd2.errors import Rsd2Error

_METRES = {"m": 1.0, "cm": 0.01, "km": 1000.0, "ft": 0.3048}
_METRES |= dict.fromkeys(("metre", "metres", "meter", "meters"), 1.0)
_PIXELS = ("", "px", "pixel", "pixels")


class Radius(NamedTuple):
    """A length in pixels or on the ground."""

    length: float
    in_metres: bool = False

    @classmethod
    def parse(cls, value: Any) -> "Radius | None":
        """Build it from a number of pixels, or text such as "10", "10px", "6m" or "20 ft". None for None and for ""."""
        if value is None or value == "":
            return None
        match = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*([a-z]*)", str(value).strip().lower())
        if not match or not 0 < float(match[1]) < math.inf or match[2] not in (*_PIXELS, *_METRES):
            raise Rsd2Error(f"the radius must be above 0, in pixels or with a unit as in 6m or 20ft, but is {value!r}")
        return cls(float(match[1]) * _METRES.get(match[2], 1), match[2] in _METRES)

    def __str__(self) -> str:
        return f"{self.length:g} {'m' if self.in_metres else 'px'}"
