"""Copies of images in which long objects lie side by side, as ships do at a pier. Few labelled images show that."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely
from PIL import Image, ImageDraw
from shapely import affinity

from rsd2.io.cache import cached_path
from rsd2.io.files import atomic_path
from rsd2.structures.labels import Label, LabelledImage
from rsd2.structures.oriented import OrientedBoxes

_LEAST_ASPECT = 2.5
_MOST_COPIES = 7
_GAPS = 0.0, 0.35  # of an object's width


def with_rows(images: Sequence[LabelledImage], classes: Sequence[str]) -> Iterator[LabelledImage]:
    """Yield each image that has only these classes, with copies pasted alongside its long, outlined objects."""
    for image in (image for image in images if all(label.name in classes for label in image.labels)):
        random = np.random.default_rng(len(image.labels))
        labels = list(image.labels)
        moves = []
        for label in (label for label in image.labels if label.has_outline):
            for shift in _shifts(label, random):
                copy = _moved(label, shift)
                is_inside = shapely.box(0, 0, image.width, image.height).contains(copy.shape)
                if not is_inside or any(
                    copy.shape.intersection(other.shape).area > 0.1 * other.shape.area for other in labels
                ):
                    break
                labels.append(copy)
                moves.append((label.shape, shift))
        if moves:
            yield replace(image, path=_pasted(image, moves), labels=labels)


def _shifts(label: Label, random: np.random.Generator) -> list[tuple[int, int]]:
    """Return the whole pixels by which each copy lies from the object, across its length."""
    box = OrientedBoxes.from_labels(np.array([label.box]), [shapely.get_coordinates(label.shape)])
    length, width, degrees = box.rectangles[0, 2:]
    if length < _LEAST_ASPECT * width:
        return []
    step = width * (1 + random.uniform(*_GAPS)) * random.choice([-1, 1])
    x, y = step * np.sin(np.radians(degrees)), step * np.cos(np.radians(degrees))
    return [(round(number * x), round(number * y)) for number in range(1, 1 + random.integers(2, _MOST_COPIES + 1))]


def _moved(label: Label, shift: tuple[int, int]) -> Label:
    return label._replace(
        box=tuple(np.add(label.box, shift * 2)), outline=affinity.translate(label.shape, *shift), mask=None
    )


def _pasted(image: LabelledImage, moves: Sequence[tuple[shapely.Geometry, tuple[int, int]]]) -> Path:
    path = cached_path("rows-1", image.path, f"{image.path.stem}_rows.png")
    if not path.exists():
        source = Image.open(image.path).convert("RGB")
        picture = source.copy()
        for shape, shift in moves:
            stencil = Image.new("1", source.size)
            ImageDraw.Draw(stencil).polygon(shapely.get_coordinates(shape.convex_hull).ravel().tolist(), 1)
            picture.paste(source, shift, stencil)
        with atomic_path(path) as scratch:
            picture.save(scratch, compress_level=1)
    return path
