"""The one path from an image file to pixels, for training and prediction alike."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.windows import Window as RasterioWindow

from rsd2.errors import FileError
from rsd2.io import limits
from rsd2.io.rasters.header import read_header, unreadable

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_COLOURS = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
_ORDINARY_JPEG_PIXELS = 2**26
_GDAL_OPTIONS = {
    "GDAL_TIFF_INTERNAL_MASK": "YES",
    "GDAL_CACHEMAX": 64 * 2**20,  # the default, 5% of the machine's memory, fills up on a large scene
    "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE",  # listing a folder of many tiles on each open is quadratic
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",  # or a truncated JPEG reads as grey
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # that shortcut does not notice a truncated file
}


class Window(NamedTuple):
    x: int
    y: int
    width: int
    height: int


@dataclass(frozen=True)
class PixelSettings:
    """How the values in a file become a model's 8-bit channels."""

    channels: int = 3
    bands: tuple[int, ...] = ()  # from 1, as in GDAL; empty: red, green, blue, then the rest
    percentiles: tuple[float, float] = (2.0, 98.0)
    limits: tuple[tuple[float, float], ...] = ()  # (low, high) per channel; empty: each scene's percentiles


class Raster:
    """An open image file. Windows and sizes are in the upright frame, after any EXIF rotation."""

    def __init__(self, path: str | Path, settings: PixelSettings | None = None) -> None:
        self.path, self.settings = Path(path), settings or PixelSettings()
        self._header = read_header(self.path)
        self.width, self.height = self._header.upright_size
        with self._gdal():
            self._file = rasterio.open(self.path.absolute(), driver=self._header.driver)
        self.dtype: str = self._file.dtypes[0]
        self.crs, self.transform = self._file.crs, self._file.transform
        if self._header.orientation != 1:  # a georeference would be that of the stored frame
            self.crs, self.transform = None, rasterio.Affine.identity()
        self._has_palette = self._file.colorinterp[0] == ColorInterp.palette

    def __enter__(self) -> "Raster":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()

    @property
    def files(self) -> list[Path]:
        """The file itself, and those that it draws on."""
        with self._gdal():
            return [Path(name) for name in self._file.files]

    @property
    def is_tiled(self) -> bool:
        """Whether a window costs little more than its own pixels."""
        return self._header.driver in ("GTiff", "JP2OpenJPEG", "VRT") and max(self._file.block_shapes[0]) <= 1024

    @property
    def is_deep(self) -> bool:
        """Whether the values need a stretch to become 8-bit."""
        return self.dtype != "uint8" and not self._has_palette

    @property
    def pixel_size(self) -> float | None:
        """Metres on the ground per pixel, where the georeference tells."""
        if not self.crs or self.transform.is_identity:
            return None
        size = abs(self.transform.determinant) ** 0.5
        if self.crs.is_geographic:
            latitude = (self.transform @ (self.width / 2, self.height / 2))[1]
            return float(size * 111_320 * abs(np.cos(np.radians(latitude))) ** 0.5)
        return float(size * self.crs.linear_units_factor[1]) if self.crs.is_projected else None

    @cached_property
    def data_bands(self) -> list[int]:
        """Every band but alpha: red, green and blue first where the file names them."""
        if self._has_palette:
            return [1, 2, 3]
        meaning = dict(enumerate(self._file.colorinterp, 1))
        colours = [band for colour in _COLOURS for band in meaning if meaning[band] == colour]
        first = colours if len(colours) == 3 else []
        return first + [band for band in meaning if band not in first and band not in self._alpha_bands]

    def read(self, window: Window | None = None) -> np.ndarray:
        """Pixels as uint8 (height, width, channels). The window lies within the image."""
        window = window or Window(0, 0, self.width, self.height)
        if window.width * window.height * len(self._bands) > limits.DECODED_VALUES:
            cause = f"{window.width} x {window.height} px is over the limit of {limits.DECODED_VALUES:,} values a read"
            raise FileError(self.path, cause)
        stored = self._header.stored_window(*window)
        values = self._values(self._bands, RasterioWindow(*stored))
        pixels = (self._stretch(values) if self.is_deep else values).transpose(1, 2, 0)
        if len(self._bands) > self.settings.channels:
            pixels = np.rint(pixels @ _LUMA).astype(np.uint8)[..., None]
        shape = window.height, window.width, pixels.shape[2]
        # Band by band, which is several times as quick as NumPy's own transposed copy.
        return np.stack(list(self._header.turn_upright(pixels).transpose(2, 0, 1)), 2, np.empty(shape, np.uint8))

    def is_empty(self, window: Window, pixels: np.ndarray) -> bool:
        """Whether `pixels`, read from `window`, are all nodata or black."""
        first = pixels[0, 0]
        if not all((part == first).all() for part in (pixels[::64, ::64], pixels)):
            return False
        if not first.any() or (not self.is_deep and (first == self._file.nodata).all()):
            return True
        valid = self.validity(window) if self.is_tiled else None  # other files would be decoded from their start
        return valid is not None and not valid.any()

    def validity(self, window: Window) -> np.ndarray | None:
        """Which pixels (height, width) hold data; None if the file has no way to say that some do not."""
        with self._gdal():
            flags = self._file.mask_flag_enums[0]
            if MaskFlags.all_valid in flags or (MaskFlags.alpha in flags and not self._alpha_bands):
                return None
            mask = self._file.dataset_mask(window=RasterioWindow(*self._header.stored_window(*window)))
        return self._header.turn_upright(mask > 0)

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
                np.dstack([np.asarray(Image.fromarray(band).resize(size, Image.Resampling.BOX)) for band in bands])
            )
        return np.concatenate(strips)

    def sample(self, side: int = 1024) -> np.ndarray:
        """About side² values from all over the scene, as float (bands, values) with NaN for nodata."""
        patches = [self._values(self._bands, window) for window in self._spread_windows(side)]
        return np.concatenate([patch.reshape(len(patch), -1) for patch in patches], axis=1)

    @cached_property
    def _bands(self) -> list[int]:
        """The bands to read: one per channel, or red, green and blue for a grey model."""
        wanted, chosen = self.settings.channels, list(self.settings.bands)
        count = 3 if self._has_palette else self._file.count
        if chosen:
            if not all(1 <= band <= count for band in chosen):
                raise FileError(self.path, f"INPUT.BANDS asks for bands {chosen}, but the file has {count}")
            return chosen
        found = self.data_bands
        if wanted == 1 and len(found) == 3 and not self.is_deep:
            return found
        if wanted == 3 and len(found) < 3:
            return found[:1] * 3
        if wanted > len(found) and wanted == count and self._header.driver == "GTiff":
            return found + self._alpha_bands
        if wanted > len(found):
            raise FileError(self.path, f"the model takes {wanted} bands, but the file has {len(found)}")
        return found[:wanted]

    @cached_property
    def _alpha_bands(self) -> list[int]:
        marked = [band for band, meaning in enumerate(self._file.colorinterp, 1) if meaning == ColorInterp.alpha]
        if self._header.driver != "GTiff":
            return marked
        # GDAL marks the fourth band of any 8-bit TIFF as alpha, near infrared too. A real mask is mostly on or off.
        return [band for band in marked if self._is_mostly_binary(band)]

    def _is_mostly_binary(self, band: int) -> bool:
        with self._gdal():
            values = np.concatenate([self._file.read(band, window=w).ravel() for w in self._spread_windows(256)])
        return bool(np.mean((values == 0) | (values == values.max())) > 0.5)

    def _spread_windows(self, side: int) -> list[RasterioWindow]:
        """An 8 x 8 grid of patches, or the whole of a small image. Few blocks are decoded, whatever the size."""

        def spans(length: int) -> list[tuple[int, int]]:
            if length <= side:
                return [(0, length)]
            return [(int(start), side // 8) for start in np.linspace(0, length - side // 8, 8)]

        return [RasterioWindow(x, y, w, h) for y, h in spans(self._file.height) for x, w in spans(self._file.width)]

    def _values(self, bands: list[int], window: RasterioWindow) -> np.ndarray:
        """(bands, height, width): uint8 as stored, or for deeper data float with NaN for nodata."""
        if self._jpeg is not None:
            rows, columns = window.toslices()
            return self._jpeg[rows, columns].transpose(2, 0, 1)[np.array(bands) - 1]
        with self._gdal():
            if self._has_palette:
                return self._palette[np.array(bands) - 1][:, self._file.read(1, window=window)]
            values = self._file.read(bands, window=window)
            if not self.is_deep:
                bits = int(self._file.tags(1, "IMAGE_STRUCTURE").get("NBITS", 8))
                return values if bits == 8 else values * np.uint8(255 // (2**bits - 1))
            valid = self._file.read_masks(bands, window=window) > 0
            for alpha in set(self._alpha_bands) - set(bands):
                valid &= self._file.read(alpha, window=window) > 0
        values = values.astype(np.result_type(values.dtype, np.float32))
        return np.where(valid & np.isfinite(values), values, np.nan)

    @cached_property
    def _jpeg(self) -> np.ndarray | None:
        """A JPEG of ordinary size, decoded as OpenCV would. GDAL's decoder is slower, and up to 30 levels off."""
        if self._header.driver != "JPEG" or self.width * self.height > _ORDINARY_JPEG_PIXELS:
            return None
        try:
            with JpegImageFile(self.path) as image:
                return np.atleast_3d(np.asarray(image.convert("RGB") if image.mode == "CMYK" else image))
        except OSError as error:
            raise unreadable(self.path, error) from error

    @cached_property
    def _palette(self) -> np.ndarray:
        table = np.zeros((3, np.iinfo(self.dtype).max + 1), np.uint8)
        for index, colour in self._file.colormap(1).items():
            table[:, index] = colour[:3]
        return table

    @cached_property
    def _limits(self) -> np.ndarray:
        return np.array(self.settings.limits or _percentiles(self.sample(), self.settings.percentiles))

    def _stretch(self, values: np.ndarray) -> np.ndarray:
        low, high = self._limits.T.astype(values.dtype)[..., None, None]
        scaled = (values - low) * (255 / np.where(high > low, high - low, 1))
        return np.rint(np.nan_to_num(scaled.clip(0, 255))).astype(np.uint8)

    @contextmanager
    def _gdal(self) -> Iterator[None]:
        try:
            with gdal_settings():
                yield
        except rasterio.errors.RasterioError as error:
            raise unreadable(self.path, error) from error


@contextmanager
def gdal_settings() -> Iterator[None]:
    with rasterio.Env(**_GDAL_OPTIONS), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        warnings.simplefilter("ignore", rasterio.errors.NodataShadowWarning)
        yield


def fit_limits(paths: Iterable[str | Path], settings: PixelSettings) -> PixelSettings:
    """Take one stretch from all the deep images, so that tiles of a scene are scaled alike.

    Images of several data types come from several sensors, and keep a stretch each.
    """
    samples: dict[str, list[np.ndarray]] = {}
    for path in paths:
        with Raster(path, settings) as raster:
            if raster.is_deep:
                samples.setdefault(raster.dtype, []).append(raster.sample(256))
    if len(samples) != 1:
        return settings
    (values,) = samples.values()
    return replace(settings, limits=_percentiles(np.concatenate(values, axis=1), settings.percentiles))


def _percentiles(values: np.ndarray, percentiles: Sequence[float]) -> tuple[tuple[float, float], ...]:
    """(low, high) for each row of `values`, ignoring NaN."""
    result = []
    for band in values:
        valid = band[~np.isnan(band)]
        low, high = np.percentile(valid, percentiles) if valid.size else (0, 1)
        if low == high:  # nearly constant, as with a few ships on masked water
            low, high = valid.min(), valid.max()
        if low == high:  # constant: grey, to tell it from nodata
            low, high = low - 1, high + 1
        result.append((float(low), float(high)))
    return tuple(result)
