"""Make copies of large images that are quick to show at any zoom. They go into the cache, never beside the imagery."""

import logging
import queue
import threading
from pathlib import Path

import numpy as np
import rasterio
from PIL import Image

from rsd2.errors import Rsd2Error
from rsd2.io.cache import cache_folder
from rsd2.io.files import atomic_path, digest, remove_partial_files
from rsd2.io.rasters.drivers import gdal_settings
from rsd2.io.rasters.raster import Raster, Window
from rsd2.io.scratch import plain_name

logger = logging.getLogger(__name__)

_BLOCK = 256
_PIECE = 2048
_PROFILE = {"driver": "GTiff", "count": 3, "dtype": "uint8", "tiled": True, "BIGTIFF": "IF_SAFER"}
_JPEG = {"compress": "JPEG", "photometric": "YCBCR", "jpeg_quality": 90}


def reduction_of_copy(raster: Raster) -> int:
    """A tiled file is read in place for the closest views. One with no tiles is too slow for any."""
    return 4 if raster.is_tiled else 1


class Overviews:
    """Makes one copy at a time, in a thread of its own."""

    def __init__(self) -> None:
        self.progress: float | None = None  # of the copy that is being made, from 0 to 1
        self._asked: set[Path] = set()
        self._errors: dict[Path, Exception] = {}
        self._waiting: queue.LifoQueue[tuple[Path, Path]] = queue.LifoQueue()  # the newest view is served first
        threading.Thread(target=self._work, daemon=True).start()

    def copy_of(self, raster: Raster) -> Path | None:
        """Return the copy or, while it is being made, None."""
        path = cache_folder() / "overviews-1" / f"{digest(raster.fingerprint)}.tif"
        if path in self._errors:
            raise self._errors[path]
        if path.is_file():
            return path
        if path not in self._asked:
            self._asked.add(path)
            self._waiting.put((Path(str(raster.path)), path))
        return None

    def _work(self) -> None:
        while True:
            image, path = self._waiting.get()
            try:
                remove_partial_files(path.parent, path)
                with Raster(image) as raster, atomic_path(path) as scratch, gdal_settings():
                    self._write(raster, scratch)
            except (Rsd2Error, OSError) as error:
                self._errors[path] = error
            self._asked.discard(path)
            self.progress = None

    def _write(self, raster: Raster, path: Path) -> None:
        step = reduction_of_copy(raster)
        width, height = -(-raster.width // step), -(-raster.height // step)
        across, down = (_PIECE, _PIECE) if raster.is_tiled else (raster.width, _BLOCK)
        with rasterio.open(plain_name(path), "w", width=width, height=height, **_PROFILE, **_JPEG) as copy:
            for y in range(0, raster.height, down):
                self.progress = y / raster.height
                for x in range(0, raster.width, across):
                    window = Window.around((x, y, x + across, y + down), 0, raster.width, raster.height)
                    picture = Image.fromarray(raster.read(window)).reduce(step)
                    place = rasterio.windows.Window(x // step, y // step, *picture.size)
                    copy.write(np.asarray(picture).transpose(2, 0, 1), window=place)
            levels = [2**level for level in range(1, (max(width, height) // _BLOCK).bit_length() + 1)]
            copy.build_overviews(levels, rasterio.enums.Resampling.average)
