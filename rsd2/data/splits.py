"""Splits into exact shares by name, for published data sets, which never grow and whose splits must not change."""

import hashlib
import re
from itertools import groupby
from pathlib import Path

from rsd2.io.folder import fold
from rsd2.io.labels.given_splits import EXPORT_TAG
from rsd2.structures.labels import LabelledImage

_TILE_TAG = re.compile(r"([._-]+[xyrc]?\d+){2}$|[._-]+(tile|patch|chip|crop)[._-]*\d+$")


def scene_of(path: Path) -> str:
    """The name of the scene that a tile was cut from: `scene.512.256`, `P01__1__0___824` and `scene_tile_7`."""
    return _TILE_TAG.sub("", plain_stem(path))


def plain_stem(path: Path) -> str:
    """In lower case, and less what Roboflow has added."""
    return re.sub(r"_(jpe?g|png|tiff?)$", "", EXPORT_TAG.sub("", fold(path.stem)))


def seeded_split(
    images: list[LabelledImage], shares: dict[str, float], seed: int = 0
) -> dict[str, list[LabelledImage]]:
    """Share out whole scenes or, with fewer scenes than splits, single images.

    The order comes from a hash of each name, so it is the same on every machine and with every library.
    """
    whole_scenes = len({scene_of(image.path) for image in images}) >= len(shares)

    def key(image: LabelledImage) -> bytes:
        return hashlib.sha256(
            f"{seed} {scene_of(image.path) if whole_scenes else fold(image.path.name)}".encode(errors="replace")
        ).digest()

    groups = [list(group) for _, group in groupby(sorted(images, key=key), key)]
    split_of: dict[Path, str] = {}
    counts = dict.fromkeys(shares, 0)
    # Largest first, each to the split that lacks most, and no split is left empty while there are groups for it.
    for position, group in enumerate(sorted(groups, key=len, reverse=True)):
        empty = [name for name in shares if not counts[name]]
        choices = empty if len(empty) >= len(groups) - position else list(shares)
        name = max(choices, key=lambda name: shares[name] * len(images) - counts[name])
        counts[name] += len(group)
        split_of |= {image.path: name for image in group}
    return {name: [image for image in images if split_of[image.path] == name] for name in shares}
