"""A data set at half its size, kept in a cache. NWPU VHR-10's objects are then about as small as COWC's cars."""

import hashlib
import os
from dataclasses import replace
from pathlib import Path

from PIL import Image
from tqdm import tqdm

from rsd2.data.dataset import Dataset
from rsd2.data.raster import Raster
from rsd2.data.records import LabelledImage
from rsd2.files import atomic_path

_MULTIPLE = 4  # of the halved sides, so that a quarter of them is whole


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rsd2"


def halve(dataset: Dataset) -> Dataset:
    images = tqdm(dataset.images, "halving", unit="image", delay=2)
    return replace(dataset, images=[_halve(image) for image in images])


def _halve(image: LabelledImage) -> LabelledImage:
    from rsd2.data.low_resolution import downscale  # needs torch

    width, height = (side // 2 // _MULTIPLE * _MULTIPLE for side in (image.width, image.height))
    # The name stays, since seeded splits go by it.
    path = (
        cache_folder()
        / "halved-1"
        / hashlib.sha256(image.path.read_bytes()).hexdigest()[:16]
        / f"{image.path.stem}.png"
    )
    if not path.exists():
        with Raster(image.path) as raster, atomic_path(path) as scratch:
            Image.fromarray(downscale(raster.read(), 2)[:height, :width]).save(scratch, compress_level=1)
    labels = []
    for label in image.labels:
        x1, y1, x2, y2 = (value / 2 for value in label.box)
        if x1 < width and y1 < height:
            labels.append(label._replace(box=(x1, y1, min(x2, width), min(y2, height)), outline=None))
    return replace(image, path=path, width=width, height=height, labels=labels)
