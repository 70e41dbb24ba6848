"""Find the images that a user's inputs to `predict` stand for."""

import logging
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.io import DatasetReaderBase

from rsd2.errors import FileError, Rsd2Error
from rsd2.io.archives import local_file
from rsd2.io.labels.previews import masks_among
from rsd2.io.listing import is_folder, list_folder
from rsd2.io.rasters.arrays import Array
from rsd2.io.rasters.band_files import band_files, join_bands
from rsd2.io.rasters.drivers import IMAGE_SUFFIXES
from rsd2.io.rasters.sources import Image, OpenDataset, Source, Url, is_url

logger = logging.getLogger(__name__)

_ONE_INPUT = str | bytes | os.PathLike | np.ndarray | DatasetReaderBase | Source


def find_inputs(inputs: Any, transform: Any = None, crs: Any = None) -> tuple[list[Image], list[FileError]]:
    """Return each image once, in the order given, and the errors of the inputs that give none.

    `transform` and `crs` place the inputs that are NumPy arrays.
    """
    is_many = isinstance(inputs, Iterable) and not (isinstance(inputs, _ONE_INPUT | Mapping) or _is_xarray(inputs))
    given = list(inputs) if is_many else [inputs]
    if (transform is not None or crs is not None) and not all(isinstance(item, np.ndarray) for item in given):
        raise Rsd2Error("transform and crs are for NumPy arrays. Any other input has its own")
    names = (f"array_{number}" if is_many else "array" for number in range(len(given)))
    named = [_as_image(item, name, transform, crs) for item, name in zip(given, names, strict=True)]
    own_data = tuple(item for item in named if isinstance(item, Path))
    scene_of_band = {band: scene for scene in join_bands(own_data)[0] for band in band_files(scene)}
    images: dict[object, Image] = {}
    errors: list[FileError] = []
    for item in named:
        try:
            meant = _in_path(scene_of_band.get(item, item), own_data, errors) if isinstance(item, Path) else [item]
            images |= {image.absolute() if isinstance(image, Path) else image: image for image in meant}
        except FileError as error:
            errors.append(error)
    return list(images.values()), errors


def _is_xarray(item: Any) -> bool:
    return hasattr(item, "dims") and hasattr(item, "coords")


def _as_image(item: Any, array_name: str, transform: Any, crs: Any) -> Image:
    if isinstance(item, Source):
        return item
    if isinstance(item, np.ndarray):
        return Array(item, array_name, transform, crs)
    if _is_xarray(item):
        return Array.of_xarray(item, array_name)
    if isinstance(item, DatasetReaderBase):
        return Path(item.name) if _is_plain_file(item) else OpenDataset(item)
    if is_url(item):
        return Url(item)
    if not isinstance(item, str | bytes | os.PathLike) or b"\0" in os.fsencode(item):
        raise Rsd2Error(f"an input must be a path, a URL, an array or a rasterio data set, but is {item!r:.100}")
    return Path(os.fsdecode(item))


def _is_plain_file(dataset: Any) -> bool:
    """Tell whether its file gives the same pixels. A file can be resumed, and drawn after the caller has closed it."""
    is_as_stored = type(dataset) is rasterio.DatasetReader and not dataset.closed and not dataset.options
    return is_as_stored and Path(dataset.name).suffix.lower() in IMAGE_SUFFIXES and os.path.isfile(dataset.name)


def _in_path(path: Path, own_data: tuple[Path, ...], errors: list[FileError]) -> list[Path]:
    if not is_folder(path):
        if not local_file(path).exists() and not band_files(path):
            raise FileError(path, "no such file or folder")
        return [path]
    listing = list_folder(path, own_folders=own_data)
    errors += listing.images.refused
    for file, note in listing.images.notes:
        logger.warning("%s: %s", file, note)
    own_images = [file for file in listing.own_outputs if file.suffix.lower() in IMAGE_SUFFIXES]
    if own_images:
        logger.info("%s: passing over %d images that rsd2 made; name them to use them", path, len(own_images))
    if not listing.images.paths and not listing.images.refused:
        raise FileError(
            path, "holds no images" + (" but those that rsd2 made; name them to use them" * bool(own_images))
        )
    if masks := masks_among(listing.images.paths, path):
        logger.warning(
            "%s: passing over %d masks, such as %s; name them to use them", path, len(masks), min(masks).name
        )
    return [image for image in listing.images.paths if image not in masks]
