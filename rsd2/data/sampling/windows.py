"""Quick random windows from many images, in bounded memory."""

import shutil
import tempfile
from typing import IO, Any, NamedTuple

import numpy as np

from rsd2.errors import naming_errors
from rsd2.io.rasters.raster import PixelSettings, Raster, Window
from rsd2.progress_bar import progress_bar

_STRIP_VALUES = 2**24
_SMALL_VALUES = 2**24
_MOST_OPEN = 64


class _Place(NamedTuple):
    offset: int
    shape: tuple[int, int, int]


class WindowReader:
    """A large tiled file is read in place. In any other file one window costs much of a whole decode, so it is
    decoded once into a nameless scratch file, which the system caches as memory allows and removes at exit."""

    def __init__(self, settings: PixelSettings) -> None:
        self.settings = settings
        self._open: dict[str, Raster] = {}
        self._decoded: dict[str, _Place] = {}
        self._scratch: IO[bytes] | None = None  # made on first use, so that each loader process has its own

    def __reduce__(self) -> tuple[Any, ...]:
        return WindowReader, (self.settings,)  # a spawned worker opens files of its own

    def read(self, path: str, window: Window) -> np.ndarray:
        """The pixels of a window, as `Raster.read` gives them."""
        if path not in self._decoded and path not in self._open:
            self._take_in(path)
        if path in self._open:
            return self._open[path].read(window)
        assert self._scratch is not None
        pixels = np.memmap(self._scratch, np.uint8, "r", *self._decoded[path])
        return np.array(pixels[window.y : window.y + window.height, window.x : window.x + window.width])

    def _take_in(self, path: str) -> None:
        raster = Raster(path, self.settings)
        shape = raster.height, raster.width, self.settings.channels
        size = raster.height * raster.width * self.settings.channels
        if (raster.is_tiled and size > _SMALL_VALUES) or not self._has_room(size):
            while len(self._open) >= (_MOST_OPEN if raster.is_tiled else 1):  # an open JPEG holds its pixels
                self._open.pop(next(iter(self._open))).close()
            self._open[path] = raster
            return
        self._scratch = self._scratch or tempfile.TemporaryFile()  # noqa: SIM115 - it lives as long as the reader
        offset = self._scratch.seek(0, 2)
        rows = max(1, _STRIP_VALUES // (shape[1] * shape[2]))
        with raster, naming_errors(tempfile.gettempdir()):
            for y in progress_bar(range(0, raster.height, rows), f"decoding {raster.path.name}", leave=False):
                self._scratch.write(raster.read(Window(0, y, raster.width, min(rows, raster.height - y))).data)
            self._scratch.flush()
        self._decoded[path] = _Place(offset, shape)

    def _has_room(self, size: int) -> bool:
        """The scratch file never grows beyond the space that it leaves free."""
        used = self._scratch.seek(0, 2) if self._scratch else 0
        return used + 2 * size < shutil.disk_usage(tempfile.gettempdir()).free
