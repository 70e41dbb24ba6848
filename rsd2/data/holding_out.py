"""The split of a folder that has none: a fifth of its ground is held out, and train shows none of that.

Each group of images that share ground draws a lot by its own name, so it keeps its side when others are added. Sides
change only where the lots alone would miss the share, or leave a class out of train.
"""

import hashlib
import os
import re
from pathlib import Path

import numpy as np

from rsd2.data.blocks import split_by_blocks
from rsd2.data.shared_ground import SharedGround
from rsd2.io.folder import fold
from rsd2.io.labels.coverage import ground_of, less
from rsd2.io.labels.given_splits import EXPORT_TAG
from rsd2.structures.groups import connected
from rsd2.structures.labels import LabelledImage

VAL_SHARE = 0.2
_LEEWAY = 0.1  # by which the lots may miss that share
_LARGEST_GROUP = 0.35  # of the images. A larger one is taken apart
_PERIOD = 8  # images' sides, from one held-out strip of a chain to the next
_SLANT = 0.05  # of those strips, so that a chain which runs along them is cut too
_GOLDEN = 0x9E3779B97F4A7C15  # 2**64 over the golden ratio, whose multiples spread as evenly as any can


def hold_out(ground: SharedGround, root: Path, by_blocks: bool) -> dict[str, list[LabelledImage]]:
    """Train and val. Images in the gap between the two are in neither, and val is empty if nothing can be held out.

    Args:
        by_blocks: whether images that all show one place may be split by blocks of its ground.
    """
    images = ground.images
    names = [EXPORT_TAG.sub("", fold(os.path.relpath(image.path.with_suffix(""), root))) for image in images]
    groups, lots = _groups_and_lots(ground, [name.replace("\\", "/") for name in names])
    classes = [{label.name for label in image.objects if not label.crowd} for image in images]
    while True:
        is_val, is_train = _choose(groups, lots, ground.overlaps)
        absent = set().union(*classes).difference(*(classes[number] for number in np.flatnonzero(is_train)))
        if not absent:
            break
        for name in absent:
            holders = np.array([number for number, own in enumerate(classes) if name in own])
            is_kept = groups == groups[holders[lots[holders].argmax()]]
            near = groups[ground.overlaps[is_kept[ground.overlaps[:, 0]], 1]]
            lots[is_kept | np.isin(groups, near)] = np.inf
    if not is_val.any() and by_blocks and (sides := _by_blocks(ground)):
        return sides
    train = np.flatnonzero(is_train).tolist()
    return {"train": [images[number] for number in train], "val": ground.unseen(np.flatnonzero(is_val).tolist(), train)}


def _groups_and_lots(ground: SharedGround, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """For each image, the group that it stays with, and that group's lot. Groups under `VAL_SHARE` are held out."""
    count = len(names)

    def is_too_large(groups: np.ndarray) -> np.ndarray:
        return np.bincount(groups)[groups] > max(1, _LARGEST_GROUP * count)

    tiles = np.array([(scene[0], tile) for scene in ground.scenes for tile in scene], int).reshape(-1, 2)
    by_scene = connected(count, tiles, ground.overlaps, ground.copies)
    by_ground = connected(count, ground.overlaps, ground.copies)
    groups = np.where(is_too_large(by_scene), count + by_ground, by_scene)
    firsts: dict[int, int] = {}  # the shortest name stays first when a copy or a later number is added
    for number in sorted(range(count), key=lambda number: (len(names[number]), names[number])):
        firsts.setdefault(groups[number], number)
    lots = np.array([_lot(names[firsts[group]]) for group in groups]) + is_too_large(groups)

    by_copy = connected(count, ground.copies)
    neighbours = np.bincount(np.unique(ground.overlaps, axis=0)[:, 0], minlength=count)
    for group in np.unique(groups[is_too_large(groups)]):
        members = np.flatnonzero(groups == group)
        if 0 < neighbours[members].min() < len(members) - 1:  # a chain, and not one place
            groups[members] = 2 * count + by_copy[members]
            lots[members] = _strip_lots(ground, members, firsts[group])
    return groups, lots


def _lot(name: str) -> float:
    """From 0 to 1, and the same on every machine. Names that count up get lots that spread evenly."""
    match = re.fullmatch(r"(.*?)([0-9]+)([^0-9]*)", name, re.DOTALL)
    rest, number = (f"{match[1]}#{match[3]}", int(match[2])) if match else (name, 0)
    start = int.from_bytes(hashlib.sha256(rest.encode(errors="replace")).digest()[:8], "big")
    return (start + number * _GOLDEN) % 2**64 / 2**64


def _strip_lots(ground: SharedGround, members: np.ndarray, first: int) -> np.ndarray:
    """Lots that rise across strips of ground, so that the held-out images lie together and need only a narrow gap."""
    footprints = ground.footprints
    corners = footprints.to_pixels(footprints.corners[members], np.full(len(members), first))
    sides = np.ptp(corners, axis=1).max(axis=1)
    side = 2 ** np.round(np.log2(np.median(sides)))
    along = (corners.mean(axis=1) @ (1, _SLANT) - footprints.sizes[first, 0] / 2) / side + 0.01
    return np.asarray(along / _PERIOD % 1 + (sides > 4 * side))  # a mosaic among its chips would make all else a gap


def _choose(groups: np.ndarray, lots: np.ndarray, overlaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(N,) bool each: the images of val and of train. Val is the groups with the lowest lots."""
    groups = np.unique(groups, return_inverse=True)[1]
    group_lots = np.zeros(groups.max() + 1)
    np.maximum.at(group_lots, groups, lots)
    ranks = np.argsort(np.argsort(group_lots, kind="stable"))
    # A group leaves train as soon as it is held out, or one that overlaps it.
    leaves = ranks.copy()
    np.minimum.at(leaves, groups[overlaps[:, 0]], ranks[groups[overlaps[:, 1]]])
    val, gone = (np.bincount(values[groups], minlength=len(ranks)).cumsum() for values in (ranks, leaves))
    train = len(groups) - gone
    last_ranks = np.flatnonzero((train > 0) & np.isfinite(np.sort(group_lots)))
    if not len(last_ranks):
        return np.zeros(len(groups), bool), np.ones(len(groups), bool)
    misses = (np.abs(val / (val + train) - VAL_SHARE) - _LEEWAY).round(9).clip(min=0)[last_ranks]
    changes = np.abs(last_ranks + 1 - (group_lots < VAL_SHARE).sum())
    last = last_ranks[np.lexsort((changes, misses))[0]]
    return ranks[groups] <= last, leaves[groups] > last


def _by_blocks(ground: SharedGround) -> dict[str, list[LabelledImage]] | None:
    """Val is blocks of the image with most objects, and every image trains on the rest of its ground."""
    images = ground.images
    best = max(range(len(images)), key=lambda number: len(images[number].objects))
    if not (sides := split_by_blocks(images[best], VAL_SHARE)):
        return None
    copies, overlapping = ({*pairs[pairs[:, 0] == best, 1].tolist()} for pairs in (ground.copies, ground.touches))
    for number, image in enumerate(images):
        if number in overlapping:
            image = less(image, ground.footprints.carry(sides["val"][0].area, best, number))
        if number != best and number not in copies and not ground_of(image).is_empty:
            sides["train"].append(image)
    return sides
