"""The one path from an image file to pixels, for training and prediction alike."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import PIL.Image
import rasterio
from PIL.JpegImagePlugin import JpegImageFile
from rasterio._err import CPLE_BaseError
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.windows import Window as RasterioWindow

from rsd2.errors import FileError
from rsd2.io import limits
from rsd2.io.rasters.band_order import colours_first, wavelengths
from rsd2.io.rasters.drivers import WINDOWED_DRIVERS, gdal_settings, unreadable
from rsd2.io.rasters.georeference import Georeference
from rsd2.io.rasters.header import header_of
from rsd2.io.rasters.sources import Image, LocalImage, Source, as_source
from rsd2.io.rasters.stretch import Ground, Stretch, Survey, shared_limits
from rsd2.progress_bar import progress_bar

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_COLOURS = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
_ORDINARY_JPEG_PIXELS = 2**26
_PIECE_SIDE = 2048  # of the pieces in which a whole scene is surveyed
_CELL = 512  # pixels, of the pieces in which a mask is looked up
_RETRY_SECONDS = 0.5
_MOST_SAMPLED = 64  # images

Value = TypeVar("Value")
_stretches: dict[str, Stretch] = {}  # finding one may take a pass over the scene, which is opened many times


class Window(NamedTuple):
    """A rectangle of whole pixels, from its top left."""

    x: int
    y: int
    width: int
    height: int

    @classmethod
    def around(cls, bounds: Sequence[float], margin: float, width: int, height: int) -> "Window":
        """Return the pixels within `margin` of x1, y1, x2, y2, as far as an image of this size has them."""
        x1, y1 = np.floor(np.subtract(bounds[:2], margin)).clip(0, (width - 1, height - 1)).astype(int).tolist()
        x2, y2 = np.ceil(np.add(bounds[2:], margin)).clip((x1 + 1, y1 + 1), (width, height)).astype(int).tolist()
        return cls(x1, y1, x2 - x1, y2 - y1)

    @property
    def bounds(self) -> tuple[int, int, int, int]:
        """x1, y1, x2, y2."""
        return self.x, self.y, self.x + self.width, self.y + self.height


@dataclass(frozen=True)
class PixelSettings:
    """How the values in a file become a model's 8-bit channels."""

    channels: int = 3
    bands: tuple[int, ...] = ()  # from 1, as in GDAL; empty: red, green, blue, then the rest
    percentiles: tuple[float, float] = (2.0, 98.0)
    limits: tuple[tuple[float, float], ...] = ()  # (low, high) per channel; empty: each scene's percentiles
    by_name: bool = True  # whether the bands' descriptions and wavelengths tell their colours


class Raster:
    """An open image. Windows and sizes are in the upright frame, after any EXIF rotation."""

    def __init__(self, path: str | Image, settings: PixelSettings | None = None) -> None:
        self.path = path if isinstance(path, Source) else Path(path)
        self.settings = settings or PixelSettings()
        self._open_file = ExitStack()
        self._file = cast(Any, None)  # opened on first use
        try:
            self._source = as_source(path)
            self._header = self._with_gdal(lambda: header_of(self._source, self._file))
        except OSError as error:
            raise unreadable(path, error) from error
        self.width, self.height = self._header.upright_size
        self.dtype: str = self._file.dtypes[0]
        self._colours = self._with_gdal(lambda: self._file.colorinterp)
        self._has_palette = self._colours[0] == ColorInterp.palette

    def __enter__(self) -> "Raster":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Let go of the file."""
        self._open_file.close()
        self._file = None

    @cached_property
    def georeference(self) -> Georeference:
        """Where it lies, and the size of its pixels on the ground."""
        file = self._source.file if isinstance(self._source, LocalImage) else None
        size = self.width, self.height
        return self._with_gdal(lambda: Georeference.of(self._file, size, self._header.to_stored, file))

    @property
    def files(self) -> list[Path]:
        """The local files that it draws on, its own included."""
        return self._with_gdal(lambda: self._source.files(self._file))

    @cached_property
    def fingerprint(self) -> object:
        """A value that changes when the pixels do."""
        return self._with_gdal(lambda: self._source.fingerprint(self._file))

    @property
    def is_tiled(self) -> bool:
        """Whether a window costs little more than its own pixels."""
        return self._header.driver in WINDOWED_DRIVERS and max(self._file.block_shapes[0]) <= 1024

    @property
    def is_deep(self) -> bool:
        """Whether the values need a stretch to become 8-bit."""
        return self.dtype != "uint8" and not self._has_palette

    @cached_property
    def stretch(self) -> Stretch | None:
        """How its values become 8-bit; None if they are already. Set it, to use one that was found elsewhere."""
        if not self.is_deep:
            return None
        key = repr((str(self.path), self.fingerprint, self.settings))
        if key not in _stretches:
            stored = self.settings.limits
            _stretches[key] = self.survey().stored_stretch(stored) if stored else self.survey().own_stretch()
        return _stretches[key]

    @cached_property
    def data_bands(self) -> list[int]:
        """Every band but alpha: red, green and blue first where the file names them."""
        if self._has_palette:
            return [1, 2, 3]
        bands = [band for band in range(1, len(self._colours) + 1) if band not in self._alpha_bands]
        if described := colours_first(self._wavelengths, bands):  # GDAL calls the first three of most TIFFs RGB
            return described
        meaning = dict(enumerate(self._colours, 1))
        colours = [band for colour in _COLOURS for band in meaning if meaning[band] == colour]
        first = colours if len(colours) == 3 else []
        return first + [band for band in bands if band not in first]

    @property
    def is_plain_picture(self) -> bool:
        """Whether any viewer shows what `read` gives for three bands."""
        is_rgb = self._file.count == 3 and self.data_bands == [1, 2, 3]
        return not self.is_deep and not self.has_mask and (is_rgb or self._header.driver in ("JPEG", "PNG"))

    @cached_property
    def has_overviews(self) -> bool:
        """Whether it is quick to `read` with a step."""
        return self.is_tiled and bool(self._with_gdal(lambda: self._file.overviews(1)))

    def read(self, window: Window | None = None, step: int = 1) -> np.ndarray:
        """Pixels as uint8 (height, width, channels): of a window within the image, or one in each `step` of it."""
        window = window or Window(0, 0, self.width, self.height)
        if window.width * window.height * len(self._bands) > limits.DECODED_VALUES * step**2:
            cause = f"{window.width} x {window.height} px is over the limit of {limits.DECODED_VALUES:,} values a read"
            raise FileError(str(self.path), cause)
        stored = self._header.stored_window(*window)
        values = self._values(self._bands, RasterioWindow(*stored), step)
        pixels = (self.stretch.apply(values) if self.stretch else values).transpose(1, 2, 0)
        if len(self._bands) > self.settings.channels:
            pixels = np.rint(pixels @ _LUMA).astype(np.uint8)[..., None]
        shape = *_size(window, step), pixels.shape[2]
        # Band by band, which is several times as quick as NumPy's own transposed copy.
        return np.stack(list(self._header.turn_upright(pixels).transpose(2, 0, 1)), 2, np.empty(shape, np.uint8))

    def is_empty(self, window: Window, pixels: np.ndarray) -> bool:
        """Tell whether `pixels`, read from `window`, are all nodata or black."""
        first = pixels[0, 0]
        if not all((part == first).all() for part in (pixels[::64, ::64], pixels)):
            return False
        return not first.any() or bool(self.missing(window, pixels).all())

    def missing(self, window: Window, pixels: np.ndarray) -> np.ndarray:
        """Which of `pixels` (height, width), read from `window`, are nodata or black."""
        missing = np.asarray(~pixels.any(axis=2))
        if not self.is_deep and self._file.nodata is not None:
            return missing | (pixels == self._file.nodata).all(axis=2)
        # Nodata is black by now in deep imagery. A large file with no tiles would be decoded from its start.
        is_cheap = self.is_tiled or self.width * self.height <= _PIECE_SIDE**2
        valid = self.validity(window) if is_cheap and not self.is_deep else None
        return missing if valid is None else missing | ~valid

    def validity(self, window: Window, step: int = 1) -> np.ndarray | None:
        """Which pixels (height, width) hold data; None if the file has no way to say that some do not."""
        flags = self._with_gdal(lambda: self._file.mask_flag_enums[0])
        if MaskFlags.all_valid in flags or (MaskFlags.alpha in flags and not self._alpha_bands):
            return None
        stored = RasterioWindow(*self._header.stored_window(*window))
        mask = self._with_gdal(lambda: self._file.dataset_mask(window=stored, out_shape=_size(stored, step)))
        return self._header.turn_upright(mask > 0)

    def shows(self, points: np.ndarray) -> np.ndarray:
        """(N,) bool: which of the points (N, 2) are not under a mask or an alpha of zero."""
        is_shown = np.ones(len(points), bool)
        if not self.has_mask:
            return is_shown
        pixels = np.floor(points).astype(int)
        rows = np.flatnonzero(((pixels >= 0) & (pixels < (self.width, self.height))).all(axis=1))
        cell = np.array([_CELL, _CELL] if self.is_tiled else [self.width, max(1, _PIECE_SIDE**2 // self.width)])
        cells = (pixels[rows] // cell) @ (1, self.width)
        order = np.argsort(cells)  # from the top, as a PNG decodes
        for part in np.split(rows[order], np.flatnonzero(np.diff(cells[order])) + 1) if len(rows) else ():
            low = pixels[part].min(axis=0)
            stored = self._header.stored_window(*low.tolist(), *(np.ptp(pixels[part], axis=0) + 1).tolist())
            hidden = self._header.turn_upright(self._hidden(RasterioWindow(*stored)))
            is_shown[part] = ~hidden[tuple((pixels[part] - low).T[::-1])]
        return is_shown

    def overview(self, side: int) -> np.ndarray:
        """The whole image as uint8 (h, w, channels), reduced to at most `side` px along its longer edge."""
        scale = min(1, side / max(self.width, self.height))
        width, height = (max(1, round(length * scale)) for length in (self.width, self.height))
        rows = np.linspace(0, height, min(height, self.width * self.height // 2**24 + 1) + 1).astype(int)
        strips: list[np.ndarray] = []
        for top, bottom in pairwise(rows.tolist()):
            first, last = (row * self.height // height for row in (top, bottom))
            bands = np.moveaxis(self.read(Window(0, first, self.width, last - first)), 2, 0)
            size = width, bottom - top
            strips.append(
                np.dstack(
                    [np.asarray(PIL.Image.fromarray(band).resize(size, PIL.Image.Resampling.BOX)) for band in bands]
                )
            )
        return np.concatenate(strips)

    def sample(self, side: int = 1024) -> np.ndarray:
        """About side² pixels from all over the image, as uint8 (N, channels)."""
        windows = _spread_windows(self.width, self.height, side)
        return np.concatenate([self.read(window).reshape(-1, self.settings.channels) for window in windows])

    def survey(self, side: int = 1024) -> Survey:
        """What the values of a deep image are like, from about side² of them all over it."""
        patches = [self._values(self._bands, window) for window in self._stored_windows(side)]
        read_all = (lambda: patches) if len(patches) == 1 else self._read_all
        return Survey(patches, read_all, self.settings.percentiles)

    def _read_all(self) -> Iterator[np.ndarray]:
        width = self._header.width
        height = self._header.height
        columns = _PIECE_SIDE if self.is_tiled else width
        rows = max(16, _PIECE_SIDE**2 // columns)
        corners = [(x, y) for y in range(0, height, rows) for x in range(0, width, columns)]
        for x, y in progress_bar(corners, f"surveying {self.path.name}", leave=False):
            yield self._values(self._bands, RasterioWindow(x, y, min(columns, width - x), min(rows, height - y)))

    @cached_property
    def _bands(self) -> list[int]:
        """The bands to read: one per channel, or red, green and blue for a grey model."""
        wanted = self.settings.channels
        chosen = list(self.settings.bands)
        count = 3 if self._has_palette else self._file.count
        if chosen:
            if not all(1 <= band <= count for band in chosen):
                raise FileError(str(self.path), f"INPUT.BANDS asks for bands {chosen}, but the file has {count}")
            return chosen
        present = self.data_bands
        if wanted == 1 and len(present) == 3 and not self.is_deep:
            return present
        if wanted == 3 and len(present) < 3:
            return present[:1] * 3
        if wanted > len(present) and wanted == count and self._header.driver == "GTiff":
            return present + self._alpha_bands
        if wanted > len(present):
            raise FileError(str(self.path), f"the model takes {wanted} bands, but the file has {len(present)}")
        return present[:wanted]

    @cached_property
    def _wavelengths(self) -> dict[int, float]:
        return self._with_gdal(lambda: wavelengths(self._file)) if self.settings.by_name else {}

    @cached_property
    def has_mask(self) -> bool:
        """Whether it can hide pixels. A nodata value does not count: at 8 bits, a white roof may have it."""
        is_see_through = self._has_palette and not self._palette[3].all()
        return is_see_through or self._has_mask_band or bool(set(self._alpha_bands) - set(self._bands))

    @cached_property
    def _has_mask_band(self) -> bool:
        return self._with_gdal(lambda: self._file.mask_flag_enums[0]) == [MaskFlags.per_dataset]

    def _hidden(self, window: RasterioWindow, step: int = 1) -> np.ndarray:
        """(height, width) bool, of a stored window."""
        part = {"window": window, "out_shape": _size(window, step)}

        def read() -> np.ndarray:
            layers = [self._file.read(band, **part) for band in set(self._alpha_bands) - set(self._bands)]
            layers += [self._file.read_masks(1, **part)] if self._has_mask_band else []
            layers += [self._palette[3][self._file.read(1, **part)]] if self._has_palette else []
            return np.asarray(np.any([layer == 0 for layer in layers], axis=0))

        return self._with_gdal(read)

    @cached_property
    def _alpha_bands(self) -> list[int]:
        marked = [band for band, meaning in enumerate(self._colours, 1) if meaning == ColorInterp.alpha]
        marked = [band for band in marked if band not in self._wavelengths]
        if self._header.driver != "GTiff":
            return marked
        # GDAL marks the fourth band of any 8-bit TIFF as alpha, near infrared too. A real mask is mostly on or off.
        return [band for band in marked if self._is_mostly_binary(band)]

    def _is_mostly_binary(self, band: int) -> bool:
        windows = self._stored_windows(256)
        values = np.concatenate(self._with_gdal(lambda: [self._file.read(band, window=w).ravel() for w in windows]))
        return bool(np.mean((values == 0) | (values == values.max())) > 0.5)

    def _stored_windows(self, side: int) -> list[RasterioWindow]:
        return [RasterioWindow(*window) for window in _spread_windows(self._header.width, self._header.height, side)]

    def _values(self, bands: list[int], window: RasterioWindow, step: int = 1) -> np.ndarray:
        """(bands, height, width): uint8 that is black under a mask, or for deeper data float with NaN for nodata."""
        if self._jpeg is not None:
            rows, columns = window.toslices()
            values = self._jpeg[rows, columns][::step, ::step].transpose(2, 0, 1)[np.array(bands) - 1]
        else:
            values = self._with_gdal(lambda: self._read_values(bands, window, step))
        if self.has_mask:
            values[:, self._hidden(window, step)] = np.nan if self.is_deep else 0
        return values

    def _read_values(self, bands: list[int], window: RasterioWindow, step: int) -> np.ndarray:
        part = {"window": window, "out_shape": _size(window, step)}
        if self._has_palette:
            return self._palette[np.array(bands) - 1][:, self._file.read(1, **part)]
        values = self._file.read(bands, **part)
        if not self.is_deep:
            bits = int(self._file.tags(1, "IMAGE_STRUCTURE").get("NBITS", 8))
            return values if bits == 8 else values * np.uint8(255 // (2**bits - 1))
        valid = self._file.read_masks(bands, **part) > 0
        values = values.astype(np.result_type(values.dtype, np.float32))
        return np.where(valid & np.isfinite(values), values, np.nan)

    @cached_property
    def _jpeg(self) -> np.ndarray | None:
        """A JPEG of ordinary size, decoded as OpenCV would. GDAL's decoder is slower, and up to 30 levels off."""
        is_ordinary = self._header.driver == "JPEG" and self.width * self.height <= _ORDINARY_JPEG_PIXELS
        if not (is_ordinary and isinstance(self._source, LocalImage)):
            return None
        try:
            with JpegImageFile(self._source.file) as image:
                return np.atleast_3d(np.asarray(image.convert("RGB") if image.mode == "CMYK" else image))
        except OSError as error:
            raise unreadable(self.path, error) from error

    @cached_property
    def _palette(self) -> np.ndarray:
        """(4, indices): red, green, blue and alpha."""
        table = np.zeros((4, np.iinfo(self.dtype).max + 1), np.uint8)
        table[3] = 255
        for index, colour in self._file.colormap(1).items():
            table[:, index] = colour
        return table

    def _with_gdal(self, work: Callable[[], Value]) -> Value:
        """Do some work on the open file. A remote one that fails is opened anew, and tried again."""
        attempt = 1
        while True:
            try:
                with gdal_settings(**self._source.gdal_options):
                    if self._file is None:
                        self._file = self._open_file.enter_context(self._source.open())
                    return work()
            except (CPLE_BaseError, rasterio.errors.RasterioError, UnicodeError) as error:
                if attempt == self._source.attempts:
                    raise self._source.explain(error) from None
            self.close()
            time.sleep(_RETRY_SECONDS * attempt)
            attempt += 1


def _size(window: Window | RasterioWindow, step: int) -> tuple[int, int]:
    return -(-window.height // step), -(-window.width // step)


def _spread_windows(width: int, height: int, side: int) -> list[Window]:
    """An 8 x 8 grid of patches, or the whole of a small image. Few blocks are decoded, whatever the size."""

    def spans(length: int) -> list[tuple[int, int]]:
        if length <= side:
            return [(0, length)]
        return [(int(start), side // 8) for start in np.linspace(0, length - side // 8, 8)]

    return [Window(x, y, columns, rows) for y, rows in spans(height) for x, columns in spans(width)]


def fit_limits(paths: Iterable[str | Path], settings: PixelSettings) -> PixelSettings:
    """Take one stretch from all the deep images, so that tiles of a scene are scaled alike.

    Images of several data types come from several sensors, and keep a stretch each.
    """
    grounds: dict[str, list[Ground]] = {}
    for path in paths:
        with Raster(path, settings) as raster:
            if raster.is_deep:
                grounds.setdefault(raster.dtype, []).append(raster.survey(512).ground)
    if len(grounds) != 1:
        return settings
    (of_one_type,) = grounds.values()
    return replace(settings, limits=shared_limits(of_one_type, settings.percentiles))


def spread_sample(items: Sequence[Value]) -> Sequence[Value]:
    """Return up to 64 of the items, evenly spread."""
    return items[:: len(items) // _MOST_SAMPLED + 1]
