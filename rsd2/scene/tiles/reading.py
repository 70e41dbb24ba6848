"""Read a scene's tiles in order, ahead of the model, in memory that does not grow with the scene."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from rsd2.errors import naming_errors
from rsd2.io.rasters.raster import Raster, Window

_STRIP_VALUES = 2**23
_SMALL_PIXELS = 2**23


@contextmanager
def row_by_row(raster: Raster, height: int) -> Iterator[Callable[[Window], np.ndarray]]:
    """Return a reader for windows of up to `height` rows that come from top to bottom."""
    if raster.is_tiled or raster.width * raster.height <= _SMALL_PIXELS:
        yield raster.read
    else:
        with naming_errors(tempfile.gettempdir()), tempfile.TemporaryFile() as file:
            yield _RecentRows(raster, height, file).read


class _RecentRows:
    """A PNG, JPEG or striped TIFF decodes whole rows only. Each is decoded once, into a ring in a scratch file."""

    def __init__(self, raster: Raster, height: int, file: IO[bytes]) -> None:
        self.raster = raster
        self.height = height
        self.file = file
        self.next_row = 0
        self.channels = raster.settings.channels

    def read(self, window: Window) -> np.ndarray:
        end = window.y + window.height
        step = max(1, _STRIP_VALUES // (self.raster.width * self.channels))
        for top in range(max(self.next_row, window.y), end, step):
            for y, row in enumerate(self.raster.read(Window(0, top, self.raster.width, min(step, end - top))), top):
                self._seek(0, y).write(row.data)
        self.next_row = max(self.next_row, end)
        rows = (self._seek(window.x, y).read(window.width * self.channels) for y in range(window.y, end))
        return np.frombuffer(bytearray().join(rows), np.uint8).reshape(window.height, window.width, self.channels)

    def _seek(self, x: int, y: int) -> IO[bytes]:
        self.file.seek((y % self.height * self.raster.width + x) * self.channels)
        return self.file
