"""A validation split for one large scene: square blocks of its ground."""

import hashlib
import math
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import compress, product
from typing import NamedTuple

import numpy as np
import shapely

from rsd2.io.labels.coverage import LARGE_SCENE, boxes_of, centers_of, corners_of_boxes, ground_of, within
from rsd2.structures.labels import LabelledImage

_FEWEST_OBJECTS = 10
_BLOCKS_ACROSS = 5
_SMALLEST_SIDE = 64  # pixels
_OBJECTS_ACROSS = 3  # at least, in a block
_LEEWAY = 0.5  # the share of the objects may miss its aim by this much of it

Block = tuple[int, int]  # its column and row


class Blocks(NamedTuple):
    """The blocks of a scene whose objects are held out."""

    side: int  # pixels
    chosen: set[Block]
    homes: list[Block]  # of each object


def choose_blocks(image: LabelledImage, share: float) -> Blocks | None:
    """The largest that hold about `share` of the objects. None if the scene is too small, or if no blocks do."""
    objects = image.objects
    if image.width * image.height < LARGE_SCENE or len(objects) < _FEWEST_OBJECTS:
        return None
    corners = corners_of_boxes(objects)
    typical = np.median((corners[:, 1] - corners[:, 0]).prod(axis=1)) ** 0.5
    smallest = max(_SMALLEST_SIDE, math.ceil(_OBJECTS_ACROSS * typical))
    side = max(smallest, round(ground_of(image).area ** 0.5 / _BLOCKS_ACROSS))
    while True:
        homes = list(zip(*(corners.mean(axis=1) // side).astype(int).T.tolist(), strict=True))
        if chosen := _choose(homes, [label.name for label in objects], share):
            return Blocks(side, chosen, homes)
        if side == smallest:
            return None
        side = max(smallest, side // 2)


def split_by_blocks(image: LabelledImage, share: float) -> dict[str, list[LabelledImage]] | None:
    """Train and val, as two copies of the image whose areas do not overlap. None if it cannot be split.

    Val gets about `share` of the objects and of the empty ground. Each object goes whole to the side of its centre.
    """
    if not (blocks := choose_blocks(image, share)):
        return None
    side, chosen, homes = blocks
    ground = ground_of(image)
    chosen |= {block for block in _blocks_over(ground, side) - set(homes) if _lot(block) < share}
    squares = shapely.union_all(
        [shapely.box(x * side, y * side, (x + 1) * side, (y + 1) * side) for x, y in sorted(chosen)]
    )
    centers = centers_of(image.objects)
    boxes = boxes_of(image.objects)

    # The border goes around the objects that it would cut.
    is_val = np.array([home in chosen for home in homes])
    boxes = np.where(shapely.area(boxes) > 0, boxes, shapely.box(*(centers - 0.5).T, *(centers + 0.5).T))
    border = squares.boundary
    shapely.prepare(border)
    is_cut = shapely.intersects(border, boxes)
    ours = shapely.union_all(boxes[is_cut & is_val])
    theirs = shapely.union_all(boxes[is_cut & ~is_val])
    val = _polygons((ground & (squares | ours)) - theirs)
    train = _polygons((ground - (squares - theirs)) - ours)
    return {"train": [_side(image, ~is_val, train)], "val": [_side(image, is_val, val)]}


def _choose(homes: list[Block], names: list[str], share: float) -> set[Block]:
    """Blocks that hold about `share` of the objects, and at most half of any class. Empty if no blocks do."""
    contents: dict[Block, Counter[str]] = defaultdict(Counter)
    for (home, name), count in Counter(zip(homes, names, strict=True)).items():
        contents[home][name] = count
    totals = Counter(names)
    wanted = share * len(names)
    chosen = set()
    taken: Counter[str] = Counter()
    for block in sorted(contents, key=_lot):
        more = taken + contents[block]
        fits = more.total() <= (1 + _LEEWAY) * wanted and all(2 * more[name] <= totals[name] for name in more)
        if fits and taken.total() < wanted:
            chosen.add(block)
            taken = more
    return chosen if taken.total() >= (1 - _LEEWAY) * wanted else set()


def _lot(block: Block) -> float:
    """From 0 to 1, and the same on every machine."""
    return int.from_bytes(hashlib.sha256(repr(block).encode()).digest()[:4], "big") / 2**32


def _blocks_over(ground: shapely.Geometry, side: int) -> set[Block]:
    limits = (shapely.bounds(shapely.get_parts(ground)) // side).astype(int).tolist()
    return {block for x1, y1, x2, y2 in limits for block in product(range(x1, x2 + 1), range(y1, y2 + 1))}


def _polygons(shape: shapely.Geometry) -> shapely.Geometry:
    """Without the lines that are left where two edges met."""
    parts = shapely.get_parts(shapely.get_parts(shape))
    return shapely.MultiPolygon(list(parts[shapely.area(parts) > 0]))


def _side(image: LabelledImage, is_own: np.ndarray, area: shapely.Geometry) -> LabelledImage:
    """An object whose centre lies under one of the other side's is an ignored region to both."""
    count = len(image.labels)
    others = [label.as_ignored() for label in compress(image.labels, ~is_own[:count])]
    labels = list(compress(image.labels, is_own[:count]))
    points = list(compress(image.points, is_own[count:]))
    return within(replace(image, labels=labels, points=points, ignored=image.ignored + others), area)
