"""An image's format, size and EXIF orientation, read without decoding it."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
from PIL import ExifTags, Image, JpegImagePlugin, PngImagePlugin

from rsd2.errors import FileError
from rsd2.io import limits
from rsd2.io.rasters.drivers import RAW_DRIVERS, WINDOWED_DRIVERS, gdal_settings, unreadable
from rsd2.io.rasters.sources import LocalImage, Source

_PILLOW_READERS = {"JPEG": JpegImagePlugin.JpegImageFile, "PNG": PngImagePlugin.PngImageFile}

# EXIF orientation: whether to mirror x, mirror y and then transpose, to get from stored to upright.
_TURNS = {
    1: (False, False, False),
    2: (True, False, False),
    3: (True, True, False),
    4: (False, True, False),
    5: (False, False, True),
    6: (False, True, True),
    7: (True, True, True),
    8: (True, False, True),
}


class Header(NamedTuple):
    """What is known of an image before its pixels are read."""

    driver: str
    width: int  # as stored
    height: int
    orientation: int = 1

    @property
    def upright_size(self) -> tuple[int, int]:
        """Width and height, as a viewer shows the image."""
        return (self.height, self.width) if _TURNS[self.orientation][2] else (self.width, self.height)

    def turn_upright(self, pixels: np.ndarray) -> np.ndarray:
        """Stored (height, width, ...) pixels as a viewer shows them."""
        mirror_x, mirror_y, transpose = _TURNS[self.orientation]
        pixels = pixels[:: -1 if mirror_y else 1, :: -1 if mirror_x else 1]
        return pixels.swapaxes(0, 1) if transpose else pixels

    @property
    def to_stored(self) -> rasterio.Affine:
        """From x, y in the upright image to x, y in the stored one."""
        origin, right, down = self.upright_points(np.array([[0, 0], [1, 0], [0, 1]]))
        return ~rasterio.Affine(*np.column_stack([right - origin, down - origin, origin]).ravel().tolist())

    def upright_points(self, points: np.ndarray) -> np.ndarray:
        """Stored (N, 2) x, y in the upright frame."""
        mirror_x, mirror_y, transpose = _TURNS[self.orientation]
        points = np.where([mirror_x, mirror_y], [self.width, self.height] - points, points)
        return points[:, ::-1] if transpose else points

    def stored_window(self, x: int, y: int, width: int, height: int) -> tuple[int, int, int, int]:
        """A window of the upright image, in the stored one."""
        mirror_x, mirror_y, transpose = _TURNS[self.orientation]
        if transpose:
            x, y, width, height = y, x, height, width
        return (self.width - x - width if mirror_x else x, self.height - y - height if mirror_y else y, width, height)


def read_header(path: Path) -> Header:
    """The header of a local image. Raises if the image is damaged, unsafe or past the limits."""
    try:
        source = LocalImage(path)
        source.check()
        if source.driver in _PILLOW_READERS:  # ten times as fast as opening it with GDAL
            return header_of(source, None)
        with gdal_settings(**source.gdal_options), source.open() as dataset:
            return header_of(source, dataset)
    except FileError:
        raise
    except (OSError, ValueError, rasterio.errors.RasterioError) as error:
        raise unreadable(path, error) from error


def header_of(source: Source, dataset: Any) -> Header:
    """The header of a source that is open as `dataset`. A local JPEG or PNG needs none."""
    if isinstance(source, LocalImage) and source.driver in _PILLOW_READERS:
        header = _pillow_header(source)
    else:
        header = _gdal_header(source, dataset)
    most = limits.SCENE_PIXELS if header.driver in WINDOWED_DRIVERS + RAW_DRIVERS else limits.STREAM_PIXELS
    if header.width * header.height > most:
        cause = f"{header.width} x {header.height} px is over the limit of {most:,} for {header.driver}"
        raise FileError(str(source), cause)
    return header


def _pillow_header(source: LocalImage) -> Header:
    driver = str(source.driver)
    try:
        with source.file.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # odd EXIF tags are normal
            image = _PILLOW_READERS[driver](file)
            return Header(driver, *image.size, _orientation(image))
    except (OSError, SyntaxError, ValueError) as error:
        raise unreadable(source, error) from error


def _orientation(image: Image.Image) -> int:
    exif = Image.Exif()
    try:
        exif.load(image.info.get("exif", b""))
        orientation = exif.get(ExifTags.Base.Orientation)
    except (OSError, SyntaxError, ValueError):  # viewers ignore a broken EXIF block too
        return 1
    return int(orientation) if orientation in _TURNS else 1


def _gdal_header(source: Source, dataset: Any) -> Header:
    name = str(source)
    if len(dataset.subdatasets) > 1 and (dataset.driver == "NITF" or not dataset.count):
        cause = f"holds {len(dataset.subdatasets)} images; make a file of each with `gdal_translate -sds`"
        raise FileError(name, cause)
    if not 0 < dataset.count <= limits.BANDS:
        raise FileError(name, f"{dataset.count} bands are none, or over the limit of {limits.BANDS}")
    if dataset.dtypes[0].startswith("complex"):
        raise FileError(name, f"{dataset.dtypes[0]} values are not supported; convert them to amplitude")
    rows, columns = dataset.block_shapes[0]
    if rows * columns * dataset.count > limits.DECODED_VALUES:
        cause = f"one block of {columns} x {rows} px is over the limit of {limits.DECODED_VALUES:,} values"
        raise FileError(name, f"{cause}; save the image with tiles")
    return Header(dataset.driver, dataset.width, dataset.height)
