"""Four numbers can be a box in several ways. The images' sizes often tell which."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from rsd2.structures.labels import Box, LabelledImage, centered

Layout = Literal["x1 y1 x2 y2", "x y w h", "cx cy w h"]
CORNERS: Layout = "x1 y1 x2 y2"
SIZED: Layout = "x y w h"
CENTERED: Layout = "cx cy w h"

Sample = tuple[Sequence[float], LabelledImage]  # four numbers, and the image that they lie in
SHARES = "no coordinate is much above 1, so they are read as shares of the image"
_SLACK = 1.01  # pixels of overhang that come from counting from 1


def to_box(values: Sequence[float], layout: Layout) -> Box:
    """Four numbers as x1, y1, x2, y2."""
    x, y, third, fourth = values
    if layout == CORNERS:
        return x, y, third, fourth
    return (x, y, x + third, y + fourth) if layout == SIZED else centered(x, y, third, fourth)


def misfits(samples: Sequence[Sample], layout: Layout) -> int:
    """How many boxes would be inverted, or reach out of their image."""
    values = np.array([values for values, _ in samples], float).reshape(-1, 4)
    widths = np.array([image.width for _, image in samples])
    heights = np.array([image.height for _, image in samples])
    with np.errstate(invalid="ignore"):
        x1, y1, x2, y2 = to_box(list(values.T), layout)
        overhang = np.maximum.reduce([-x1, -y1, x2 - widths, y2 - heights])
        return int(np.sum((x2 < x1) | (y2 < y1) | (overhang > _SLACK)))


def better_layouts(
    samples: Sequence[Sample], usual: Layout, others: Sequence[Layout], tolerated: float
) -> list[Layout]:
    """The `others` in which every box fits its image, if more than `tolerated` boxes do not in the `usual` one."""
    if misfits(samples, usual) <= tolerated:
        return []
    return [layout for layout in others if not misfits(samples, layout)]


def explain(chosen: Layout, usual: Layout) -> str:
    """What to report when `chosen` replaces the `usual` layout."""
    return f"the boxes are read as `{chosen}`, since as `{usual}` they do not fit the images"


def are_shares(rows: Sequence[Sequence[float]]) -> bool:
    """Tell whether coordinates are shares of the image. In pixels, not every object lies in the first one."""
    return fit_shares(rows, most=1.05) and any(0 < value < 1 for row in rows for value in row)


def fit_shares(rows: Sequence[Sequence[float]], most: float) -> bool:
    """Tell whether no finite coordinate is above `most`."""
    return not any(most < value < math.inf for row in rows for value in row)


def to_shares(values: Sequence[float], image: LabelledImage) -> list[float]:
    """x, y, x, y, ... in pixels, as shares of the image."""
    return [value / (image.height if place % 2 else image.width) for place, value in enumerate(values)]


def to_pixels(shares: Sequence[float], image: LabelledImage) -> list[float]:
    """x, y, x, y, ... from shares of the image."""
    pixels = list(shares)
    pixels[::2] = [x * image.width for x in shares[::2]]
    pixels[1::2] = [y * image.height for y in shares[1::2]]
    return pixels
