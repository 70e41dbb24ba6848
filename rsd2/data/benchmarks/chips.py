"""A data set of small squares, one around each object that has a mask."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from pycocotools import mask as coco_mask

from rsd2.data.dataset import Dataset
from rsd2.errors import Rsd2Error
from rsd2.io.cache import cached_path
from rsd2.io.files import atomic_path, bytes_digest
from rsd2.io.rasters.raster import Raster, Window
from rsd2.progress_bar import progress_bar
from rsd2.structures.labels import Label, LabelledImage

SIDE = 96


def cut_chips(dataset: Dataset, classes: Sequence[str] = ()) -> Dataset:
    """A chip of `SIDE` px around each object of `classes`, by default all, that has an outline.

    A chip's mask shows every object of its class. It keeps its image's split, seeded or given.
    """
    classes = list(classes or dataset.classes)
    splits = {name: set(map(id, images)) for name, images in dataset.splits.items()}
    # A scene that is split by its ground has a copy, with its own labels, on each side.
    sides: dict[Path, dict[int, LabelledImage]] = defaultdict(dict)
    for image in (image for images in dataset.splits.values() for image in images):
        sides[image.path][id(image)] = image
    images = [side for image in dataset.images for side in sides[image.path].values() or [image]]
    chips = []
    for image in progress_bar(images, "cutting chips", unit="image"):
        own_splits = {name for name, members in splits.items() if id(image) in members}
        chips += [replace(chip, splits=own_splits) for chip in _cut(image, classes)]
    if not chips:
        raise Rsd2Error(f"{dataset.root} has no objects with masks in images of at least {SIDE} px a side")
    options = replace(dataset.options, split="names or blocks", literal=True)  # their splits are settled
    return Dataset(dataset.root, dataset.format, classes, chips, dataset.problems, dataset.shares, options)


def _cut(image: LabelledImage, classes: list[str]) -> list[LabelledImage]:
    """An image's chips. Those that the cache lacks are written to it."""
    labels = [label for label in image.labels if label.name in classes and label.has_outline]
    if not labels or min(image.width, image.height) < SIDE:
        return []
    digest = bytes_digest(repr([(*label[:2], label.mask or label.rings) for label in labels]).encode())[:8]
    folder = cached_path("chips-1", image.path, digest)
    chips = []
    with Raster(image.path) as raster:
        for number, label in enumerate(labels):
            if label.crowd:
                continue
            window = _window(label, image)
            path = folder / f"{image.path.stem}-{number}.png"
            mask_path = path.with_suffix(".mask.png")
            if not path.exists():  # it is written last, so its mask is there too
                alike = [other for other in labels if other.name == label.name and _meets(other, window)]
                mask = np.any([_mask(other.mask or other.rings, window) for other in alike], axis=0)
                _save(_resized(mask * np.uint8(255)).point(lambda value: 255 * (value > 127)), mask_path)
                _save(_resized(raster.read(window)), path)
            x1, y1, x2, y2 = ((np.array(label.box) - window[:2] * 2) * SIDE / window.width).clip(0, SIDE).tolist()
            chips.append(LabelledImage(path, SIDE, SIDE, [Label(label.name, (x1, y1, x2, y2))], mask=mask_path))
    return chips


def _resized(pixels: np.ndarray) -> Image.Image:
    return Image.fromarray(pixels).resize((SIDE, SIDE), Image.Resampling.BICUBIC)


def _save(picture: Image.Image, path: Path) -> None:
    with atomic_path(path) as scratch:
        picture.save(scratch, compress_level=1)


def _window(label: Label, image: LabelledImage) -> Window:
    """At the image's own resolution, unless the object would not fit."""
    low, high = np.reshape(label.box, (2, 2))
    side = min(max(SIDE, int(np.ceil((high - low).max()))), image.width, image.height)
    x, y = np.rint((low + high - side) / 2).clip(0, (image.width - side, image.height - side)).astype(int).tolist()
    return Window(x, y, side, side)


def _meets(label: Label, window: Window) -> bool:
    x1, y1, x2, y2 = label.box
    return x2 > window.x and y2 > window.y and x1 < window.x + window.width and y1 < window.y + window.height


def _mask(outline: Any, window: Window) -> np.ndarray:
    x, y, width, height = window
    if isinstance(outline, list):
        polygons = [(np.reshape(points, (-1, 2)) - (x, y)).ravel().tolist() for points in outline]
        return coco_mask.decode(coco_mask.merge(coco_mask.frPyObjects(polygons, height, width)))
    runs = coco_mask.frPyObjects(outline, *outline["size"]) if isinstance(outline["counts"], list) else outline
    return coco_mask.decode(runs)[y : y + height, x : x + width]
