"""Draw any square of the board at any zoom, in bounded time and memory."""

import io
import threading
import time

from cachetools import LRUCache
from PIL import Image

from rsd2.io.rasters.pool import RasterPool
from rsd2.io.rasters.raster import Raster, Window
from rsd2.io.survey.imagery import Imagery, Sheet, require_image
from rsd2.review.board import Board
from rsd2.review.overviews import Overviews, reduction_of_copy

_BACKGROUND = "#14171c"
_SMALL = 2**24  # pixels. Such an image is reduced as a whole, and kept in memory
_CLOSE = 2  # up to this reduction, a view is read from the image's own pixels
_SECONDS = 0.4  # after which a picture is sent unfinished, and the page asks again
_REDUCED_PIXELS = 2**25


class Pictures:
    """The pixels of a board."""

    def __init__(self, imagery: Imagery, board: Board) -> None:
        self.imagery = imagery
        self.board = board
        self.overviews = Overviews()
        self._lock = threading.Lock()  # GDAL's data sets serve one thread at a time
        self._rasters = RasterPool()
        self._reduced: LRUCache[tuple[str, int], Image.Image] = LRUCache(_REDUCED_PIXELS, lambda p: p.width * p.height)

    def jpeg(self, x: int, y: int, side: int, step: int) -> tuple[bytes, bool]:
        """Return `side` x `side` pixels from x, y on, each for `step` of the board's, and whether all is drawn."""
        picture = Image.new("RGB", (side, side), _BACKGROUND)
        is_whole = True
        with self._lock:
            deadline = time.monotonic() + _SECONDS
            for sheet, part in self.board.within((x, y, x + side * step, y + side * step)):
                window = Window.around(part.bounds, 0, sheet.width, sheet.height)
                is_late = time.monotonic() > deadline and (sheet.name, step) not in self._reduced
                if not is_late and (piece := self._piece(sheet, window, step)):
                    left, top = ((self.board.corners[sheet.name] + window[:2] - (x, y)) // step).tolist()
                    # A sheet's black collar must not hide its neighbour.
                    picture.paste(piece, (left, top), piece.convert("L").point([0] + [255] * 255))
                else:
                    is_whole = False
        picture.save(content := io.BytesIO(), "JPEG", quality=92 if step == 1 else 80)
        return content.getvalue(), is_whole

    def _piece(self, sheet: Sheet, window: Window, step: int) -> Image.Image | None:
        """Return a window of a sheet, reduced by `step`, or None until its copy is made."""
        is_small = sheet.width * sheet.height <= _SMALL
        if is_small and step > _CLOSE:
            if (sheet.name, step) not in self._reduced:
                self._reduced[sheet.name, step] = Image.fromarray(self._raster(sheet).read()).reduce(step)
            whole = self._reduced[sheet.name, step]
            return whole.crop(_reduced(window, step, *whole.size).bounds)
        raster = self._raster(sheet)
        if raster.has_overviews and step > _CLOSE:
            return Image.fromarray(raster.read(window, step))
        is_quick = is_small or (raster.is_tiled and step <= _CLOSE)
        if not is_quick and (path := self.overviews.copy_of(raster)):
            reduction = reduction_of_copy(raster)
            copy = self._rasters.open(path)
            return Image.fromarray(copy.read(_reduced(window, reduction, copy.width, copy.height), step // reduction))
        return Image.fromarray(raster.read(window)).reduce(step) if step <= _CLOSE else None

    def _raster(self, sheet: Sheet) -> Raster:
        path = self.imagery.file(sheet)
        return self._rasters.open(path if path in self._rasters else require_image(path, self.imagery.path))


def _reduced(window: Window, step: int, width: int, height: int) -> Window:
    return Window.around([value / step for value in window.bounds], 0, width, height)
