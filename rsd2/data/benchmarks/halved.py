"""A data set at half its size, kept in a cache. NWPU VHR-10's objects are then about as small as COWC's cars."""

from dataclasses import replace

from PIL import Image

from rsd2.data.dataset import Dataset
from rsd2.io.cache import cached_path
from rsd2.io.files import atomic_path
from rsd2.io.rasters.raster import Raster
from rsd2.progress_bar import progress_bar
from rsd2.structures.labels import LabelledImage

_MULTIPLE = 4  # of the halved sides, so that a quarter of them is whole


def halve(dataset: Dataset) -> Dataset:
    """`dataset` with each image and its labels at half the size. Outlines are dropped."""
    images = progress_bar(dataset.images, "halving", unit="image")
    return replace(dataset, images=[_halve(image) for image in images])


def _halve(image: LabelledImage) -> LabelledImage:
    from rsd2.data.augmentations.low_resolution import downscale  # needs torch

    width, height = (side // 2 // _MULTIPLE * _MULTIPLE for side in (image.width, image.height))
    path = cached_path("halved-1", image.path, f"{image.path.stem}.png")  # seeded splits go by the name
    if not path.exists():
        with Raster(image.path) as raster, atomic_path(path) as scratch:
            Image.fromarray(downscale(raster.read(), 2)[:height, :width]).save(scratch, compress_level=1)
    halved = replace(image, path=path, width=width, height=height, labels=[], points=[], ignored=[])
    for label in image.objects + image.ignored:
        x1, y1, x2, y2 = (value / 2 for value in label.box)
        if x1 < width and y1 < height:
            halved.add([label._replace(box=(x1, y1, min(x2, width), min(y2, height)), outline=None, mask=None)])
    return halved
