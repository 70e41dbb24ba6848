"""Describe imagery that has no labels, for `rsd2 inspect`."""

import math
import os
import re
import statistics
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rsd2.data.dataset import Dataset, read_dataset
from rsd2.io.archives import local_file
from rsd2.io.labels.choice import NoLabelsError
from rsd2.io.labels.data_folder import DataFolder
from rsd2.io.labels.options import ReadOptions
from rsd2.io.labels.reading import Reading
from rsd2.io.listing import is_folder
from rsd2.io.rasters.discovery import is_raster
from rsd2.io.rasters.header import read_header
from rsd2.io.rasters.raster import Raster
from rsd2.progress_bar import progress_bar
from rsd2.structures.labels import LabelledImage

_MEANT_AS_LABELS = re.compile(r".*\.[ct]sv|.*(label|annot).*\.(jsonl?|xml)|.*\.tfrecord", re.IGNORECASE)


def read_labels_or_imagery(path: Path, options: ReadOptions) -> Dataset:
    """Read the labels. With none, and no file that was clearly meant as labels, return the images alone."""
    path = Path(os.path.abspath(path.expanduser()))
    if is_raster(path) and os.path.isfile(local_file(path)) and path.suffix.lower() != ".gpkg" and not options.labels:
        size = read_header(path).upright_size
        return Dataset(path.parent, "", [], [LabelledImage(path, *size)], [])
    try:
        return read_dataset(path, options)
    except NoLabelsError as error:
        if options.format or options.labels or not is_folder(path):
            raise
        reading = Reading(DataFolder(path, options))
        images = list(filter(None, map(reading.image, reading.folder.index.paths)))
        if not images or any(_MEANT_AS_LABELS.fullmatch(file.name) for file in reading.folder.files):
            raise
        reading.report("no labels", error.args[1], Path(error.args[0]))
        return Dataset(path, "", [], images, reading.problems)


def measure_imagery(images: Sequence[LabelledImage]) -> dict[str, Any]:
    """Count the images by their bands, data type and CRS, and measure their pixels and their ground."""
    counts: dict[str, Counter[str]] = {"bands": Counter(), "data_types": Counter(), "crs": Counter()}
    sides = []
    square_metres = 0.0
    for image in progress_bar(images, "opening", unit="image", leave=False):
        with Raster(image.path) as raster:
            place = raster.georeference
            crs = place.crs.to_string()[:80] if place.crs and place.is_placed else "none"
            for counter, value in zip(counts.values(), (len(raster.data_bands), raster.dtype, crs), strict=True):
                counter[str(value)] += 1
            if place.pixel_size:
                sides.append(math.sqrt(math.prod(place.pixel_size)))
                square_metres += image.width * image.height * math.prod(place.pixel_size)
    return {
        "megapixels": sum(image.width * image.height for image in images) / 1e6,
        **{key: dict(counter) for key, counter in counts.items()},
        "pixel_size": {"min": min(sides), "median": statistics.median(sides), "max": max(sides)} if sides else None,
        "km2": square_metres / 1e6 if sides else None,
    }


def imagery_facts(imagery: dict[str, Any]) -> dict[str, str]:
    """Return the lines that `rsd2 inspect` prints of that description, by title."""

    def listed(key: str) -> str:
        return ", ".join(f"{value} ({count:,} images)" for value, count in imagery[key].items())

    facts = {"size": f"{imagery['megapixels']:,.1f} megapixels"}
    facts |= {"bands": listed("bands"), "values": listed("data_types"), "CRS": listed("crs")}
    if sizes := imagery["pixel_size"]:
        facts["pixels"] = " to ".join(dict.fromkeys(f"{sizes[key]:.3g}" for key in ("min", "max"))) + " m"
        facts["ground"] = f"{imagery['km2']:,.3f} km², with any overlaps counted twice"
    return facts
