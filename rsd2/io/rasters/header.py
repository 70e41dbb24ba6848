"""An image's format, size and EXIF orientation, read without decoding it."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
from PIL import ExifTags, Image, JpegImagePlugin, PngImagePlugin

from rsd2.errors import FileError
from rsd2.io import limits

IMAGE_SUFFIXES = frozenset({".jpg", ".jpeg", ".png", ".tif", ".tiff", ".jp2", ".j2k", ".bmp", ".webp"})

# The content picks the driver: suffixes are often wrong, and GDAL's other drivers can open further files.
_DRIVERS = {
    b"\xff\xd8": "JPEG",
    b"\x89PNG": "PNG",
    b"II*\0": "GTiff",
    b"MM\0*": "GTiff",
    b"II+\0": "GTiff",
    b"MM\0+": "GTiff",
    b"\0\0\0\x0cjP": "JP2OpenJPEG",
    b"\xffO\xffQ": "JP2OpenJPEG",
    b"BM": "BMP",
    b"RIFF": "WEBP",
}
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
    driver: str
    width: int  # as stored
    height: int
    orientation: int = 1

    @property
    def upright_size(self) -> tuple[int, int]:
        return (self.height, self.width) if _TURNS[self.orientation][2] else (self.width, self.height)

    def turn_upright(self, pixels: np.ndarray) -> np.ndarray:
        """Stored (height, width, ...) pixels as a viewer shows them."""
        mirror_x, mirror_y, transpose = _TURNS[self.orientation]
        pixels = pixels[:: -1 if mirror_y else 1, :: -1 if mirror_x else 1]
        return pixels.swapaxes(0, 1) if transpose else pixels

    def upright_points(self, points: np.ndarray) -> np.ndarray:
        """Stored (N, 2) x, y in the upright frame."""
        mirror_x, mirror_y, transpose = _TURNS[self.orientation]
        points = np.where([mirror_x, mirror_y], [self.width, self.height] - points, points)
        return points[:, ::-1] if transpose else points

    def stored_window(self, x: int, y: int, width: int, height: int) -> tuple[int, int, int, int]:
        mirror_x, mirror_y, transpose = _TURNS[self.orientation]
        if transpose:
            x, y, width, height = y, x, height, width
        return (self.width - x - width if mirror_x else x, self.height - y - height if mirror_y else y, width, height)


def read_header(path: Path) -> Header:
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # odd EXIF tags and missing georeference are both normal
            magic = file.read(8)
            driver = next((name for start, name in _DRIVERS.items() if magic.startswith(start)), None)
            if path.suffix.lower() == ".vrt":  # only by name, and never found in a folder, for the reason above
                driver = "VRT"
            if driver is None:
                raise FileError(path, "not a JPEG, PNG, TIFF, JPEG 2000, BMP or WebP image")
            if driver in _PILLOW_READERS:  # ten times as fast as opening it with GDAL
                file.seek(0)
                image = _PILLOW_READERS[driver](file)
                header = Header(driver, *image.size, _orientation(image))
            else:
                header = _gdal_header(path, driver)
    except FileError:
        raise
    except (OSError, SyntaxError, ValueError) as error:
        raise unreadable(path, error) from error
    most = limits.SCENE_PIXELS if driver in ("GTiff", "JP2OpenJPEG", "VRT") else limits.STREAM_PIXELS
    if header.width * header.height > most:
        raise FileError(path, f"{header.width} x {header.height} px is over the limit of {most:,} for {driver}")
    return header


def unreadable(path: Path, error: Exception) -> FileError:
    cause = getattr(error, "strerror", None) or error.__cause__ or error
    return FileError(path, f"cannot read the image: {cause}")


def _orientation(image: Image.Image) -> int:
    exif = Image.Exif()
    try:
        exif.load(image.info.get("exif", b""))
        orientation = exif.get(ExifTags.Base.Orientation)
    except (OSError, SyntaxError, ValueError):  # viewers ignore a broken EXIF block too
        return 1
    return int(orientation) if orientation in _TURNS else 1


def _gdal_header(path: Path, driver: str) -> Header:
    with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"), rasterio.open(path.absolute(), driver=driver) as file:
        if file.count > limits.BANDS:
            raise FileError(path, f"{file.count} bands are over the limit of {limits.BANDS}")
        if file.dtypes[0].startswith("complex"):
            raise FileError(path, f"{file.dtypes[0]} values are not supported; convert them to amplitude")
        rows, columns = file.block_shapes[0]
        if rows * columns * file.count > limits.DECODED_VALUES:
            cause = f"one block of {columns} x {rows} px is over the limit of {limits.DECODED_VALUES:,} values"
            raise FileError(path, f"{cause}; save the image with tiles")
        return Header(driver, file.width, file.height)
