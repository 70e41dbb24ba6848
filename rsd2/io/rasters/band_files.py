"""Scenes that come as one file for each band, as Sentinel-2's and Landsat's do.

Such a scene's path lists its bands in braces, in their order: T33UVP_{B04,B03,B02}.jp2.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import rasterio

from rsd2.errors import FileError
from rsd2.io.archives import local_file
from rsd2.io.rasters.drivers import driver_of, gdal_settings, read_head
from rsd2.io.rasters.guard import check_named, refuse_overview_file
from rsd2.io.scratch import plain_name

_COLOURS = ("red", "green", "blue")
_BAND = r"b\d{1,2}a?|band[_ -]?\d{1,2}|red|green|blue|nir\d*|swir\d*|rededge\d*|coastal|vv|vh|hh|hv"
_NAME = re.compile(rf"(.*(?<![^\W_])|)({_BAND})(?![^\W_])(.*)", re.IGNORECASE | re.DOTALL)
_LISTED = re.compile(rf"(.*)\{{((?:(?:{_BAND}),)+(?:{_BAND}))\}}(.*)", re.IGNORECASE | re.DOTALL)
# What follows the scene's name in the masks, previews and coarser copies that are delivered with its bands.
_BY_PRODUCT = re.compile(
    r"(TCI|AOT|WVP|SCL|PVI|BQA|[SV][AZ]A|(SR_)?QA_\w+|S[RT]_\w+|thumb\w*|B\d\w*_[26]0m)(_\d+m)?\.\w+", re.IGNORECASE
)
_SAME_PLACE = 0.02  # of a scene's size: bands of different resolutions end up to a pixel apart


def band_files(path: Path) -> list[Path]:
    """The files that a scene's path stands for. Empty for the path of an ordinary image."""
    match = _LISTED.fullmatch(path.name) if "{" in path.name else None
    if not match or local_file(path).exists():
        return []
    return [path.with_name(match[1] + band + match[3]) for band in match[2].split(",")]


def scene_name(path: Path) -> str:
    """What the bands' names have in common, as label files would call the scene."""
    match = _LISTED.fullmatch(path.name)
    return (match[1].rstrip("_-. ") or path.parent.name) if match else path.stem


def join_bands(paths: Iterable[Path]) -> tuple[list[Path], list[Path]]:
    """The images, with each scene's bands as one path; and the by-products of those scenes, which are left out."""
    paths = list(paths)
    families = defaultdict(list)
    for path in paths:
        if match := _NAME.fullmatch(path.name):
            families[path.parent, match[1], match[3]].append(match[2])
    scene_of: dict[Path, Path] = {}
    starts = set()
    for (folder, start, end), bands in families.items():
        bands = _in_order(bands, start)
        files = [folder / f"{start}{band}{end}" for band in bands]
        if len(files) > 1 and folder.name != "QI_DATA" and _show_one_place(files):
            scene_of |= dict.fromkeys(files, folder / f"{start}{{{','.join(bands)}}}{end}")
            starts.add((_delivery(folder), re.sub(r"SR_$", "", start)))
    if not starts:
        return paths, []
    deliveries = {folder for folder, _ in starts}
    finest = {(_delivery(scene.parent), scene.name.partition("{")[0]) for scene in scene_of.values() if _is_10m(scene)}

    def is_by_product(path: Path) -> bool:
        folder = _delivery(path.parent)
        if path in scene_of:
            return (
                not _is_10m(path) and (folder, scene_of[path].name.partition("{")[0]) in finest
            ) or "_ST_B" in path.name
        if path.parent.name == "QI_DATA":
            return folder in deliveries
        splits = [0, *(match.end() for match in re.finditer("_", path.name))]
        return any((folder, path.name[:at]) in starts and _BY_PRODUCT.fullmatch(path.name[at:]) for at in splits)

    by_products = [path for path in paths if is_by_product(path)]
    left_out = set(by_products)
    return list(dict.fromkeys(scene_of.get(path, path) for path in paths if path not in left_out)), by_products


def stack_as_vrt(files: Sequence[Path]) -> str:
    """The XML of a VRT with a band for each local file, on the grid of the first."""
    root = Element("VRTDataset")
    profiles = [_profile(file) for file in files]
    first = profiles[0]
    root.attrib = {"rasterXSize": str(first["width"]), "rasterYSize": str(first["height"])}
    if first["crs"]:
        SubElement(root, "SRS").text = first["crs"].to_wkt()
    SubElement(root, "GeoTransform").text = ", ".join(map(repr, first["transform"].to_gdal()))
    dtype = np.result_type(*(profile["dtype"] for profile in profiles)).name
    kind = rasterio.dtypes.typename_fwd[rasterio.dtypes.dtype_rev[dtype]]
    for number, (file, profile) in enumerate(zip(files, profiles, strict=True), 1):
        band = SubElement(root, "VRTRasterBand", dataType=kind, band=str(number))
        if profile["nodata"] is not None:
            SubElement(band, "NoDataValue").text = repr(profile["nodata"])
        source = SubElement(band, "SimpleSource", resampling="bilinear")
        SubElement(source, "SourceFilename").text = plain_name(file)
        SubElement(source, "SourceBand").text = "1"
        (x1, y1), (x2, y2) = _corners_on(first, profile).round(6).tolist()
        SubElement(source, "SrcRect", xOff="0", yOff="0", xSize=str(profile["width"]), ySize=str(profile["height"]))
        SubElement(source, "DstRect", xOff=repr(x1), yOff=repr(y1), xSize=repr(x2 - x1), ySize=repr(y2 - y1))
    return tostring(root, encoding="unicode")


def _in_order(bands: list[str], start: str) -> list[str]:
    """Red, green and blue first, where the names tell them, and then the rest by number."""

    def number(band: str) -> float:
        digits = re.fullmatch(r"b(?:and[_ -]?)?(\d+)(a?)", band, re.IGNORECASE)
        return int(digits[1]) + len(digits[2]) / 2 if digits else 100

    numbers = {number(band) for band in bands}
    first: Sequence[float | str] = _COLOURS
    if re.match(r"L[TE]0?[457]", start):  # Landsat before 8 has no coastal band
        first = (3, 2, 1)
    elif numbers >= {2, 3, 4} and (numbers != {1, 2, 3, 4} or re.match(r"L[CO]0?[89]", start) or "B02" in bands):
        first = (4, 3, 2)

    def place(band: str) -> tuple[int, float, str]:
        key = band.lower() if first is _COLOURS else number(band)
        return first.index(key) if key in first else len(first), number(band), band

    return sorted(bands, key=place)


def _show_one_place(files: Sequence[Path]) -> bool:
    """Names alone do not tell: sheets of a grid are called B1 and B2 too."""
    try:
        first = _profile(local_file(files[0]))
        if first["count"] > 1 or first["transform"].is_identity:
            return False
        size = np.array([first["width"], first["height"]])
        for profile in (_profile(local_file(file)) for file in files[1:]):
            offsets = np.abs(_corners_on(first, profile) - [(0, 0), size])
            if profile["count"] > 1 or profile["crs"] != first["crs"] or (offsets > _SAME_PLACE * size + 1).any():
                return False
    except (FileError, OSError, rasterio.errors.RasterioError) as error:
        # A scene with a damaged band must fail as a whole, and not pass for some grey images.
        return not isinstance(error, FileNotFoundError) and sum(map(_is_georeferenced_band, files)) > 1
    return True


def _is_georeferenced_band(file: Path) -> bool:
    try:
        profile = _profile(local_file(file))
    except (FileError, OSError, rasterio.errors.RasterioError):
        return False
    return profile["count"] == 1 and not profile["transform"].is_identity


def _profile(file: Path) -> dict[str, Any]:
    driver = driver_of(read_head(file))
    if driver in (None, "VRT"):
        raise FileError(file, "is not an image of one band")
    check_named(file)
    with gdal_settings(), rasterio.open(plain_name(file), driver=driver) as dataset:
        refuse_overview_file(file, dataset)
        return dict(dataset.meta)


def _corners_on(grid: dict[str, Any], band: dict[str, Any]) -> np.ndarray:
    """(2, 2): the first and last corner of `band`, in the pixels of `grid`."""
    to_grid = ~grid["transform"] @ band["transform"]
    return np.array([to_grid @ (0, 0), to_grid @ (band["width"], band["height"])])


def _delivery(folder: Path) -> Path:
    """The folder of one Sentinel-2 granule, from any of the folders within it."""
    while re.fullmatch(r"R\d0m|IMG_DATA|QI_DATA", folder.name):
        folder = folder.parent
    return folder


def _is_10m(path: Path) -> bool:
    return path.stem.endswith("_10m") or path.parent.name == "R10m"
