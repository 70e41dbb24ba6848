"""Keep the rasters open that were used last, in bounded memory."""

from pathlib import Path

from cachetools import LRUCache

from rsd2.io.rasters.raster import PixelSettings, Raster

_PIXELS = 2**27  # an open JPEG holds its pixels


class RasterPool(LRUCache[Path, Raster]):
    """Holds at most 64 files, and at least two. `clear` closes them."""

    def __init__(self, settings: PixelSettings | None = None) -> None:
        super().__init__(_PIXELS, _weight)
        self.settings = settings

    def open(self, path: Path) -> Raster:
        """Return a file's raster, which stays open until others take its place."""
        if path not in self:
            self[path] = Raster(path, self.settings)
        return self[path]

    def popitem(self) -> tuple[Path, Raster]:
        path, raster = super().popitem()
        raster.close()
        return path, raster

    def clear(self) -> None:
        while self:
            self.popitem()


def _weight(raster: Raster) -> int:
    return min(_PIXELS // 2, max(_PIXELS // 64, 0 if raster.is_tiled else raster.width * raster.height))
