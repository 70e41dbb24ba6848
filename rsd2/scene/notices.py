"""Tell the user what is wrong with a scene, so that no result is silently wrong."""

import logging
from collections import Counter

import numpy as np

from rsd2.io.rasters.raster import PixelSettings, Raster
from rsd2.io.rasters.sources import Image
from rsd2.io.rasters.stretch import Stretch

logger = logging.getLogger(__name__)

_MOST_OF_A_KIND = 5
_FEWEST_LEVELS = 32  # of 255
_MOST_CLIPPED = 0.5
_OWN_STRETCH = "--set INPUT.STRETCH.LIMITS chooses the values that become black and white"


class Notices:
    """Logs the first few notices of each kind, since a survey may have thousands of sheets."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._has_impossible_sizes: set[str] = set()

    def on_values(self, raster: Raster) -> None:
        """Say if the stretch is not the model's own."""
        if raster.stretch and raster.stretch.is_misfit:
            self._say("misfit", logging.WARNING, raster, f"{raster.stretch.note}. {_OWN_STRETCH}")
        elif raster.stretch and raster.stretch.note:
            self._say("stretch", logging.INFO, raster, raster.stretch.note)

    def on_coarse_pixels(self, raster: Raster, not_counted: dict[str, str]) -> None:
        """Say which classes the model cannot count in this scene, and why."""
        if not_counted:
            causes = "; ".join(f"`{name}` is not counted: {reason}" for name, reason in not_counted.items())
            self._say("coarse", logging.WARNING, raster, causes)

    def on_tiles_unresized(self, raster: Raster, side: int) -> None:
        """Say, once, at which scale a model that resizes its images sees a scene."""
        if not self._counts["unresized"]:
            advice = "If the model was trained on images of another size, give that size as --tile"
            self._say("unresized", logging.INFO, raster, f"it goes to the model in tiles of {side} px. {advice}")

    def on_full_tile(self, raster: Raster, limit: int) -> None:
        """Say, once, that the model's limit on detections may have cut the count short."""
        if not self._counts["full"]:
            advice = "Raise it with --set TEST.DETECTIONS_PER_IMAGE, or give a smaller --tile"
            cause = f"a tile reached the model's limit of {limit} detections, so objects may be missing"
            self._say("full", logging.WARNING, raster, f"{cause}. {advice}")

    def on_impossible_size(self, raster: Raster, name: str) -> None:
        """Say, once for each scene, that its pixel size has ruled something out. A wrong one would rule out much."""
        if (size := raster.georeference.pixel_size) and str(raster.path) not in self._has_impossible_sizes:
            self._has_impossible_sizes.add(str(raster.path))
            cause = f"detections too large or too small for their class are left out, first of `{name}`"
            advice = f"If its pixels are not of {np.prod(size) ** 0.5:.3g} m, give --scale 1"
            self._say("size", logging.WARNING, raster, f"{cause}. {advice}")

    def on_finding_nothing(self, image: Image, settings: PixelSettings, stretch: Stretch | None) -> None:
        """Say if that may be because the model could not see the scene."""
        if self._counts["blank"] > _MOST_OF_A_KIND:
            return
        with Raster(image, settings) as raster:
            raster.stretch = stretch
            pixels = raster.sample()
        known = pixels[pixels.any(axis=1)]
        low, high = np.percentile(known, (0.1, 99.9)) if known.size else (0, 0)
        clipped = np.isin(known, (0, 255)).mean() if known.size and raster.is_deep else 0
        if not known.size:
            cause = "it is all black or nodata"
        elif high - low < _FEWEST_LEVELS:
            cause = f"it is nearly blank, with levels from {low:.0f} to {high:.0f} of 255"
        elif clipped > _MOST_CLIPPED:
            cause = f"the stretch burns {clipped:.0%} of its values to black or white"
        elif raster.settings.limits and not raster.is_deep:
            cause = "it has 8 bits, and the model was trained on a stretch of deeper imagery"
        else:
            return
        advice = f". {_OWN_STRETCH}" if raster.is_deep else ""
        self._say("blank", logging.WARNING, raster, f"nothing was found, and {cause}{advice}")

    def _say(self, kind: str, level: int, raster: Raster, message: str) -> None:
        self._counts[kind] += 1
        if self._counts[kind] <= _MOST_OF_A_KIND:
            logger.log(level, "%s: %s", raster.path, message)
        elif self._counts[kind] == _MOST_OF_A_KIND + 1:
            logger.log(level, "%s has the same problem. Further images with it are not listed", raster.path)
