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
_LETTERS = {colour[0]: colour for colour in _COLOURS}
_BAND = r"b\d{1,2}a?|band[_ -]?\d{1,2}|red|green|blue|[rgb]|nir\d*|swir\d*|rededge\d*|coastal|vv|vh|hh|hv"
_NAME = re.compile(rf"(.*(?<![^\W_])|)({_BAND})(?![^\W_])(.*)", re.IGNORECASE | re.DOTALL)
_LISTED = re.compile(rf"(.*)\{{((?:(?:{_BAND}),)+(?:{_BAND}))\}}(.*)", re.IGNORECASE | re.DOTALL)
# Previews in colour. Masks and coarser copies are told by their place and their one band.
_PREVIEW = re.compile(r"(.*[_.-])?(TCI|PVI|thumb\w*|visual)(_\d+m)?", re.IGNORECASE)
_PLANET_MASK = re.compile(r".*_udm2?(_clip)?", re.IGNORECASE)
_COPY = re.compile(r"(ST|GM)_\*|[R_][26]0m|VCID")  # bands of another product or resolution, and not of another date
_SURELY_BANDS = ({"red", "green", "blue"}, {"r", "g", "b"}, {"b02", "b03", "b04"})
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
    by_products = set(filter(_is_packaging, paths))
    families = defaultdict(list)
    for path in paths:
        if path not in by_products and (match := _NAME.fullmatch(path.name)):
            families[path.parent, match[1], match[3]].append(match[2])
    scenes: dict[Path, Path] = {}  # by each of their files
    starts: dict[tuple[Path, str], Path] = {}  # the first band of the scene whose names start so, in each delivery
    listed = set(paths)
    # The finest bands come first, and then the plainest names, so that masks and copies find their scene.
    for folder, start, end in sorted(families, key=lambda key: (key[0], "_ST_" in key[1], len(key[1]), key[2])):
        bands = _in_order(families[folder, start, end], start)
        files = [folder / f"{start}{band}{end}" for band in bands]
        names = {band.lower() for band in bands}
        is_sure = any(names >= sure for sure in _SURELY_BANDS) and folder / f"{start}A02{end}" not in listed
        is_copy = _COPY.search(f"{folder.name}/{start}*{end}") and _is_by_product(files[0], starts)
        if len(files) > 1 and not is_copy and _show_one_place(files, is_sure):
            scenes |= dict.fromkeys(files, folder / f"{start}{{{','.join(bands)}}}{end}")
            starts[_delivery(folder), start.removesuffix("SR_")] = files[0]
    by_products.update(path for path in paths if starts and path not in scenes and _is_by_product(path, starts))
    images = dict.fromkeys(scenes.get(path, path) for path in paths if path not in by_products)
    return list(images), sorted(by_products)


def stack_as_vrt(files: Sequence[Path]) -> str:
    """The XML of a VRT with a band for each local file, on the grid of the first."""
    root = Element("VRTDataset")
    profiles = [_profile(file) for file in files]
    first = profiles[0]
    root.attrib = {"rasterXSize": str(first["width"]), "rasterYSize": str(first["height"])}
    if first["crs"]:
        SubElement(root, "SRS").text = first["crs"].to_wkt()
    if not first["transform"].is_identity:
        SubElement(root, "GeoTransform").text = ", ".join(map(repr, first["transform"].to_gdal()))
    points, crs = first["gcps"]
    listed = SubElement(root, "GCPList", Projection=crs.to_wkt() if crs else "")
    for point in points:
        SubElement(listed, "GCP", Pixel=repr(point.col), Line=repr(point.row), X=repr(point.x), Y=repr(point.y))
    rpcs = SubElement(root, "Metadata", domain="RPC")
    for key, value in first["rpcs"].items():
        SubElement(rpcs, "MDI", key=key).text = value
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
        key = _LETTERS.get(band.lower(), band.lower()) if first is _COLOURS else number(band)
        return first.index(key) if key in first else len(first), number(band), band

    return sorted(bands, key=place)


def _show_one_place(files: Sequence[Path], is_sure: bool) -> bool:
    """Names alone rarely tell, since sheets of a grid are called B1 and B2 too. With `is_sure` they do."""
    profiles = [profile for file in files if (profile := _profile_if_readable(file))]
    # With a damaged band it is still a scene, which must fail as a whole and not pass for some grey images.
    if len(profiles) < 2 or not (is_sure or _is_placed(profiles[0])):
        return False
    return all(_is_band_of(profiles[0], profile) for profile in profiles)


def _is_packaging(path: Path) -> bool:
    """Tell whether it is one of the masks, logos and previews that are known by their names alone."""
    in_safe = any(part.endswith(".SAFE") for part in path.parts[:-1])
    return (in_safe and not {"IMG_DATA", "measurement"} & set(path.parts)) or bool(_PLANET_MASK.fullmatch(path.stem))


def _is_by_product(path: Path, starts: dict[tuple[Path, str], Path]) -> bool:
    """Tell whether it has a scene's name, and is a preview of it or one more band of its ground."""
    for end in [0, *(match.end() for match in re.finditer(r"[_.-]", path.stem))]:
        if first := starts.get((_delivery(path.parent), path.name[:end])):
            if _PREVIEW.fullmatch(path.stem):
                return True
            # Other dates of the same place differ by a number.
            is_alike = path.suffix.lower() == first.suffix.lower() and _numbers(path.stem[end:]) <= _numbers(
                first.stem[end:]
            )
            grid = is_alike and _profile_if_readable(first)
            if grid and _is_placed(grid) and (own := _profile_if_readable(path)) and _is_band_of(grid, own):
                return True
    return False


def _numbers(text: str) -> set[str]:
    return set(re.findall(r"\d{4,}", text))


def _is_placed(profile: dict[str, Any]) -> bool:
    return bool(not profile["transform"].is_identity or profile["gcps"][0] or profile["rpcs"])


def _is_band_of(grid: dict[str, Any], band: dict[str, Any]) -> bool:
    size = np.array([grid["width"], grid["height"]])
    offsets = np.abs(_corners_on(grid, band) - [(0, 0), size])
    points = [[(point.x, point.y) for point in profile["gcps"][0]] for profile in (grid, band)]
    is_same_frame = grid["crs"] == band["crs"] and points[0] == points[1] and grid["rpcs"] == band["rpcs"]
    return band["count"] == 1 and is_same_frame and bool((offsets <= _SAME_PLACE * size + 1).all())


def _profile_if_readable(path: Path) -> dict[str, Any] | None:
    try:
        return _profile(local_file(path))
    except (FileError, OSError, rasterio.errors.RasterioError):
        return None


def _profile(file: Path) -> dict[str, Any]:
    driver = driver_of(read_head(file))
    if driver in (None, "VRT"):
        raise FileError(file, "is not an image of one band")
    check_named(file)
    with gdal_settings(), rasterio.open(plain_name(file), driver=driver) as dataset:
        refuse_overview_file(file, dataset)
        return dict(dataset.meta, gcps=dataset.gcps, rpcs=dataset.tags(ns="RPC"))


def _corners_on(grid: dict[str, Any], band: dict[str, Any]) -> np.ndarray:
    """(2, 2): the first and last corner of `band`, in the pixels of `grid`."""
    to_grid = ~grid["transform"] @ band["transform"]
    return np.array([to_grid @ (0, 0), to_grid @ (band["width"], band["height"])])


def _delivery(folder: Path) -> Path:
    """The folder of one Sentinel-2 granule, from any of the folders within it."""
    while re.fullmatch(r"R\d0m|IMG_DATA", folder.name):
        folder = folder.parent
    return folder
