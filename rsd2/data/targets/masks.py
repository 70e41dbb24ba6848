"""A target for each pixel of an image: 1 on what matters, 0 elsewhere."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from detectron2.config import CfgNode
from PIL import Image

from rsd2.data.settings import pixel_settings
from rsd2.errors import Rsd2Error, require_choice
from rsd2.io.cache import cached_path
from rsd2.io.files import atomic_path
from rsd2.io.folder import find_partner
from rsd2.io.rasters.raster import PixelSettings, Raster
from rsd2.progress_bar import progress_bar
from rsd2.structures.upright import UprightBoxes

_MOST_KEPT = 1024


@dataclass
class Masks:
    """Where each image's target map comes from. INPUT.MASKS in `rsd2.config.keys` explains the fields."""

    source: str = "none"
    folder: str = ""
    pixels: PixelSettings = field(default_factory=PixelSettings)
    _paths: dict[str, Path] = field(default_factory=dict)
    _computed: dict[str, np.ndarray] = field(default_factory=dict)  # the maps of saliency, which are small

    @classmethod
    def from_config(cls, cfg: CfgNode) -> "Masks":
        settings = cfg.INPUT.MASKS
        require_choice("INPUT.MASKS.SOURCE", settings.SOURCE, ("none", "saliency", "boxes", "folder", "labels"))
        if settings.SOURCE == "folder" and not settings.FOLDER:
            raise Rsd2Error("INPUT.MASKS.SOURCE is folder, but INPUT.MASKS.FOLDER is empty")
        return cls(settings.SOURCE, settings.FOLDER, pixel_settings(cfg))

    @property
    def from_files(self) -> bool:
        """Whether each image has a map in a file, given or computed."""
        return self.source not in ("none", "boxes")

    def prepare(self, records: Sequence[dict[str, Any]]) -> None:
        """Find or compute every map now, so that a missing one fails before the first step."""
        if self.from_files:
            for record in progress_bar(records, "masks", unit="image"):
                self._path(record)

    def read(self, record: dict[str, Any]) -> np.ndarray:
        """The map cut at its mean, as bool (h, w). It spans the whole image, at a resolution of its own."""
        if (known := self._computed.get(record["file_name"])) is not None:
            return known
        with Raster(self._path(record), PixelSettings(channels=1, percentiles=(0, 100))) as raster:
            values = raster.read()[..., 0]
        mask = values > values.mean() if np.ptp(values) else values > 0
        if self.source == "saliency" and len(self._computed) < _MOST_KEPT:
            self._computed[record["file_name"]] = mask
        return mask

    def _path(self, record: dict[str, Any]) -> Path:
        name = record["file_name"]
        if self.source == "labels":
            if "sem_seg_file_name" not in record:
                raise Rsd2Error(f"{name} has no mask: INPUT.MASKS.SOURCE labels needs a set such as folder_chips_train")
            return Path(record["sem_seg_file_name"])
        if name not in self._paths:
            given = self.source == "folder"
            self._paths[name] = find_partner(self.folder, Path(name), "mask") if given else self._saliency(Path(name))
        return self._paths[name]

    def _saliency(self, image: Path) -> Path:
        from rsd2.data.targets.saliency import WORKING_SIDE, saliency  # slow to import

        settings = hashlib.sha256(repr(self.pixels).encode()).hexdigest()[:8]
        path = cached_path("saliency-1", image, f"{settings}.png")
        if not path.exists():
            with Raster(image, self.pixels) as raster, atomic_path(path) as scratch:
                small = raster.overview(WORKING_SIDE)
                values = saliency(small[..., :3] if small.shape[2] >= 3 else small[..., [0, 0, 0]])
                Image.fromarray(np.rint(values * 255).astype(np.uint8)).save(scratch)
        return path


def mask_of_boxes(boxes: np.ndarray, size: int) -> np.ndarray:
    """(size, size) uint8, 1 at the pixels whose centres lie in one of `boxes` (N, 4)."""
    mask = np.zeros((size, size), np.uint8)
    for x1, y1, x2, y2 in np.rint(UprightBoxes(boxes).clip((0, 0, size, size)).bounds).astype(int):
        mask[y1:y2, x1:x2] = 1
    return mask
