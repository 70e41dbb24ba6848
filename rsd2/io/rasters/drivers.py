"""The image formats that rsd2 reads, and how GDAL is set up to read them."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import rasterio

from rsd2.errors import FileError

PICTURE_SUFFIXES = frozenset(
    {".jpg", ".jpeg", ".png", ".tif", ".tiff", ".jp2", ".j2k", ".bmp", ".webp", ".vrt", ".ntf", ".nitf", ".nsf"}
)
# GDAL's other formats of rasters. Left out are those that only point at other files or at servers, as WMS and GTI do.
OTHER_DRIVERS = (
    *("HFA", "GPKG", "MBTiles", "netCDF", "HDF5Image", "KEA", "PCIDSK", "ERS", "RST", "SAGA", "RRASTER", "RMF", "LAN"),
    *("AAIGrid", "GSAG", "GSBG", "GS7BG", "PCRaster", "ILWIS", "BSB", "GRIB", "VICAR", "DOQ1", "DOQ2", "KRO", "SGI"),
    *("GIF", "BIGGIF", "PNM", "TGA", "JPEGXL", "AVIF", "HEIF", "ECW", "MrSID", "PAux", "GenBin", "ENVI", "EHdr"),
)
# In a folder, these count as images too. A file of another name does if an ENVI or ESRI header lies beside it.
IMAGE_SUFFIXES = PICTURE_SUFFIXES | {
    *(
        ".img",
        ".bsq",
        ".bil",
        ".bip",
        ".pix",
        ".ers",
        ".kea",
        ".sdat",
        ".mbtiles",
        ".ecw",
        ".sid",
        ".jxl",
        ".ppm",
        ".pgm",
    )
}
WINDOWED_DRIVERS = ("GTiff", "JP2OpenJPEG", "NITF", "VRT", "HFA", "GPKG", "MBTiles", "KEA", "ECW", "MrSID")
RAW_DRIVERS = ("ENVI", "EHdr", "ERS", "PCIDSK")  # these read any rows at once. The others decode from the top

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
    b"NITF": "NITF",
    b"NSIF": "NITF",
}
_XML_ROOT = re.compile(rb"<(VRT|GDAL|WCS|WMS|WMT|MRF|Capab|TileMap|Dimap)", re.IGNORECASE)
_OPTIONS = {
    "GDAL_TIFF_INTERNAL_MASK": "YES",
    "GDAL_CACHEMAX": 64 * 2**20,  # the default, 5% of the machine's memory, fills up on a large scene
    "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE",  # listing a folder of many tiles on each open is quadratic
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",  # or a truncated JPEG reads as grey
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # that shortcut does not notice a truncated file
    "VRT_NUM_THREADS": 1,  # GDAL's own threads would not have these options
}


def read_head(file: Path) -> bytes:
    """As much of a file as GDAL looks at to tell its format."""
    with file.open("rb") as content:
        return content.read(1024)


def driver_of(head: bytes) -> str | None:
    """GDAL's name for the format of a file that starts with `head`. None if it is none that rsd2 reads."""
    # Left to choose, GDAL takes any text with such a tag for XML, whatever comes before it.
    text = head.partition(b"\0")[0]
    if _XML_ROOT.search(text):
        return "VRT" if b"<VRTDataset" in text else None
    return next((name for start, name in _DRIVERS.items() if head.startswith(start)), None)


@contextmanager
def gdal_settings(**more: object) -> Iterator[None]:
    """Every call of GDAL on an image is made within this."""
    with rasterio.Env(**(_OPTIONS | more)), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        warnings.simplefilter("ignore", rasterio.errors.NodataShadowWarning)
        yield


def unreadable(name: object, error: Exception) -> FileError:
    """The error for an image that a library failed on."""
    cause = getattr(error, "strerror", None) or error.__cause__ or error
    return FileError(str(name), f"cannot read the image: {cause}")
