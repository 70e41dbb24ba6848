"""Keep GDAL to the user's own data.

GDAL opens an image's masks and overviews, and a VRT's sources, with any of its drivers, and some of those fetch URLs or
read any file as pixels. So each such file is looked at here first.
"""

import functools
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import rasterio

from rsd2.errors import FileError
from rsd2.io import limits
from rsd2.io.rasters.drivers import PICTURE_SUFFIXES, driver_of, gdal_settings, read_head
from rsd2.io.rasters.sidecars import find_sidecar
from rsd2.io.rasters.vrt import Vrt
from rsd2.io.scratch import plain_name

IsOwn = Callable[[Path], bool]  # whether a file is the user's own data

_MASKS_AND_OVERVIEWS = (".msk", ".MSK", ".ovr", ".OVR")
_ERS_LINK = re.compile(rb"DataFile\s*=.*[/\\:<]|Translated|Algorithm", re.IGNORECASE)  # to any other data set
_ERDAS_MAGIC = b"EHFA_HEADER_TAG"


def within(*folders: Path) -> IsOwn:
    """A test for lying in one of the folders, wherever links lead."""
    real = [folder.resolve() for folder in folders]
    return lambda file: any(map(file.resolve().is_relative_to, real))


def check_named(file: Path, depth: int = 0) -> list[Path]:
    """Check the sidecars of a file that the user chose. A VRT's sources are then the user's choice too.

    Returns:
        The other local files that its pixels depend on.
    """
    drawn_on = _check_sidecars(file, lambda other: within(file.parent, file.resolve().parent)(other), depth)
    if driver_of(read_head(file)) == "VRT":
        _check_depth(file, depth)
        for source in filter(Path.is_file, Vrt(file).sources):
            drawn_on += [source, *check_named(source, depth + 1)]
            _check_overview_file(source)
    return drawn_on


def check_other(file: Path) -> list[Path]:
    """`check_named` for a format that GDAL opens with the folder's listing, and so with sidecars in any case."""
    for suffix in (".msk", ".ovr", ".aux"):
        sidecar = find_sidecar(file, suffix)
        if sidecar and sidecar.name not in {
            base + end for base in (file.name, file.stem) for end in (suffix, suffix.upper())
        }:
            raise FileError(file, f"has a sidecar that is not safe to open ({sidecar.name}); remove it")
    if file.suffix.lower() == ".ers" and _ERS_LINK.search(file.read_bytes()):
        raise FileError(file, "draws on other data than a raw file beside it; convert it with gdal_translate")
    return _check_sidecars(file, within(file.parent, file.resolve().parent), 0)


def refuse_files_elsewhere(name: object, dataset: Any) -> None:
    """A header can name any file as its pixels."""
    folder = os.path.dirname(dataset.name)
    for other in dataset.files:
        if os.path.normpath(os.path.dirname(other)) != os.path.normpath(folder):
            raise FileError(str(name), f"draws on {other[:200]}, which does not lie beside it")


def check_found(file: Path, is_own: IsOwn, depth: int = 0) -> list[Path]:
    """Check a file that the user did not choose: all that it leads to must be plain images of the user's own.

    Returns:
        The other files that its pixels depend on.
    """
    _check_depth(file, depth)
    driver = driver_of(read_head(file))
    if driver is None or file.suffix.lower() not in (*PICTURE_SUFFIXES, *_MASKS_AND_OVERVIEWS):
        raise FileError(file, "is in no format that rsd2 reads")
    drawn_on = _check_sidecars(file, is_own, depth)
    if driver != "VRT":
        _check_overview_file(file)
        return drawn_on
    vrt = Vrt(file)
    if vrt.doubt:
        raise FileError(file, vrt.doubt)
    for source in vrt.sources:
        if not is_own(source):
            raise FileError(file, f"draws on {source}, which is outside your data")
        if not source.is_file():
            raise FileError(file, f"draws on {source}, which is missing")
        drawn_on += [source, *check_found(source, is_own, depth + 1)]
    return list(dict.fromkeys(drawn_on))


def refuse_overview_file(name: object, dataset: Any) -> None:
    """An image's metadata can name any path or URL as its overviews, which GDAL opens on the first use of a mask."""
    for key, target in dataset.tags(ns="OVERVIEWS").items():
        if key.upper() == "OVERVIEW_FILE":
            raise FileError(str(name), f"its metadata names {target[:200]} as its overviews; remove OVERVIEW_FILE")


def _check_sidecars(file: Path, is_own: IsOwn, depth: int) -> list[Path]:
    sidecars = [Path(name) for suffix in _MASKS_AND_OVERVIEWS if os.path.isfile(name := f"{file}{suffix}")]
    drawn_on = list(sidecars)
    for sidecar in sidecars:
        try:
            if sidecar.stat().st_size:  # an interrupted GIS leaves empty ones, which GDAL passes over
                drawn_on += check_found(sidecar, is_own, depth + 1)
        except FileError as error:
            raise FileError(file, f"has a sidecar that is not safe to open ({error}); remove it") from error
    stem = os.path.splitext(file)[0]
    for name in filter(os.path.isfile, (f"{file}.aux", f"{file}.AUX", f"{stem}.aux", f"{stem}.AUX")):
        head = read_head(Path(name))
        if head.upper().startswith(_ERDAS_MAGIC) and not head.startswith(_ERDAS_MAGIC + b"\0"):
            raise FileError(file, f"has a sidecar that is not safe to open ({name}); remove it")
    return drawn_on


def _check_overview_file(file: Path) -> None:
    changes = [path.stat().st_mtime_ns for path in (file, Path(f"{file}.aux.xml")) if path.exists()]
    _open_and_check(file, *changes)


@functools.lru_cache(maxsize=2**16)  # a mosaic has thousands of sources, and is opened several times
def _open_and_check(file: Path, *changes: int) -> None:
    driver = driver_of(read_head(file))
    if driver in (None, "VRT"):
        return
    try:
        with gdal_settings(), rasterio.open(plain_name(file), driver=driver) as dataset:
            refuse_overview_file(file, dataset)
    except rasterio.errors.RasterioError as error:  # and then another driver might take it
        raise FileError(file, f"cannot read the image: {error}") from error


def _check_depth(file: Path, depth: int) -> None:
    if depth > limits.VRT_NESTING:
        raise FileError(file, f"draws on itself, or on files nested deeper than the limit of {limits.VRT_NESTING}")
