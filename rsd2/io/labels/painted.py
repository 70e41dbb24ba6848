"""Trace the regions of a mask picture, each of one value or colour."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
import shapely
from rasterio import features
from rasterio.windows import Window
from scipy import ndimage

from rsd2.errors import FileError
from rsd2.io import limits
from rsd2.io.rasters.drivers import gdal_settings, unreadable
from rsd2.io.rasters.header import header_of
from rsd2.io.rasters.sources import LocalImage

COLOUR = 1 << 24  # is added to 0xRRGGBB, so that no colour is taken for a number
_FEWEST_BLENDS = 3
_WIDEST_FRINGE = 4  # pixels
_FLAT = 0.6
_LONGEST_ROW = 50_000
_MOST_BLENDED = 0.5  # of all pixels. A picture with more is a photograph


class Painted(NamedTuple):
    """A mask's N regions, whose pixels touch by their sides. The value 0, or black, is the background."""

    values: np.ndarray  # (N,)
    regions: np.ndarray  # (N,) shapely's polygons, along the pixels' edges
    size: tuple[int, int]  # the picture's width and height
    palette: dict[int, int]  # the colour of each value, if it has a colour table


def trace_picture(path: Path) -> Painted:
    """Read a mask, whole."""
    source = LocalImage(path)
    source.check()
    try:
        with gdal_settings(**source.gdal_options), source.open() as dataset:
            header = header_of(source, dataset)
            if dataset.width * dataset.height * dataset.count > limits.DECODED_VALUES:
                raise FileError(path, f"a mask may have at most {limits.DECODED_VALUES:,} values; cut it into sheets")
            values = header.turn_upright(_values(dataset, path))
            table = dataset.colormap(1) if dataset.colorinterp[0].name == "palette" else {}
    except (OSError, rasterio.errors.RasterioError) as error:
        raise unreadable(path, error) from error
    if header.driver == "JPEG":  # whose noise leaves only two values to be told apart
        values = np.where(values & 0xFF > 127, 255, 0).astype(np.uint8)
    values = np.ascontiguousarray(_without_blends(values, path))
    traced = list(features.shapes(values, values > 0))
    regions = np.array([shapely.geometry.shape(region) for region, _ in traced], object)
    palette = {value: colour_value(*colour[:3]) for value, colour in table.items()}
    return Painted(np.array([value for _, value in traced], int), regions, header.upright_size, palette)


def looks_painted(path: Path) -> bool:
    """Tell whether most pixels of a picture's middle row have the value of the next, as a photograph's do not."""
    try:
        source = LocalImage(path)
        source.check()
        with gdal_settings(**source.gdal_options), source.open() as dataset:
            header = header_of(source, dataset)
            row = dataset.read(1, window=Window(0, header.height // 2, min(header.width, _LONGEST_ROW), 1))[0]
    except (OSError, FileError, rasterio.errors.RasterioError):
        return True  # reading it then says what is wrong
    return bool((np.diff(np.nan_to_num(row)) == 0).sum() >= _FLAT * (len(row) - 1))


def colour_value(red: int, green: int, blue: int) -> int:
    """Return the value that stands for a colour."""
    return COLOUR + (red << 16) + (green << 8) + blue


def _values(dataset: rasterio.DatasetReader, path: Path) -> np.ndarray:
    """Return (H, W) whole numbers from 0. What is transparent or negative is background."""
    bands = np.nan_to_num(dataset.read())
    if dataset.colorinterp[-1].name == "alpha":
        bands, is_shown = bands[:-1], bands[-1] > 0
        bands = bands * is_shown if bands.any() else is_shown[None].astype(np.uint8)
    if (bands == bands[0]).all():
        if bands.dtype.kind == "f" and (bands[0] % 1).any():
            raise FileError(path, "has fractions, but a mask's values must be whole numbers")
        return bands[0] if bands.dtype in (np.uint8, np.uint16) else bands[0].clip(0, COLOUR - 1).astype(np.int32)
    if len(bands) != 3 or bands.dtype != np.uint8:
        raise FileError(path, f"has {len(bands)} bands of {bands.dtype}, but a mask has one, or three of 8 bits")
    return np.where(bands.any(axis=0), colour_value(*bands.astype(np.int32)), 0)


def _without_blends(values: np.ndarray, path: Path) -> np.ndarray:
    """Resizing or smoothing leaves thin fringes of other values. Each then joins the nearest solid region."""
    present, counts = np.unique(values[values > 0], return_counts=True)
    if len(present) < _FEWEST_BLENDS:
        return values

    def are_thin(side: int) -> np.ndarray:
        is_middle = ndimage.minimum_filter(values, side) == ndimage.maximum_filter(values, side)
        is_solid = ndimage.binary_dilation(is_middle, np.ones((side, side))) & (values > 0)
        return 2 * np.bincount(np.searchsorted(present, values[is_solid]), minlength=len(present)) < counts

    if are_thin(2).sum() < max(_FEWEST_BLENDS, len(present) / 2):
        return values
    is_blend = are_thin(_WIDEST_FRINGE + 1)
    if counts[is_blend].sum() > _MOST_BLENDED * values.size:
        raise FileError(path, f"is named as a mask, but has {len(present):,} colours as a photograph does")
    is_blend[counts.argmax()] &= not is_blend.all()
    is_kept = np.isin(values, present[~is_blend])
    nearest = ndimage.distance_transform_edt(~is_kept, return_distances=False, return_indices=True)
    return values[tuple(nearest)] * (values > 0)
