"""Which images show the same ground, as far as their georeference, their names and their content tell."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import shapely

from rsd2.data.copies import find_copies
from rsd2.data.splits import plain_stem, scene_of
from rsd2.io.labels.coverage import LARGE_SCENE, ground_of, less
from rsd2.io.labels.given_splits import splits_in_name
from rsd2.io.rasters.footprints import SQUARE, Footprints, read_place
from rsd2.progress_bar import progress_bar
from rsd2.structures.labels import LabelledImage

_DATE = re.compile(r"(?<!\d)(19|20)\d\d([._-]?)(0[1-9]|1[0-2])\2[0-3]\d(?!\d)")
_LEAST_STRIDE = 1 / 8  # of a tile's side. Numbers in smaller steps count tiles, and are not their offsets
_SLIGHT = 0.1  # of a large scene. Such an overlap is cut off, which costs less than a gap of whole scenes


class SharedGround:
    """Images are known by their numbers, and each pair (M, 2) comes in both orders.

    Attributes:
        footprints: on the map, or for tiles whose names end in their offsets, in their scene.
        scenes: the numbers of each scene's tiles, by their names, where no georeference tells better.
        copies: the pairs that are one image.
        touches: the pairs that share any ground.
        overlaps: those, but for large scenes that only meet at their edges.
    """

    def __init__(self, images: Sequence[LabelledImage]) -> None:
        self.images = images
        listed = progress_bar(images, "placing", unit="image", leave=False)
        places = [read_place(image.path) if len(images) > 1 else None for image in listed]
        self.footprints = Footprints.of(places)
        plain = [number for number, place in enumerate(places) if not place]
        scenes = defaultdict(list)
        for number in plain:
            scenes[_scene(images[number].path)].append(number)
        self.scenes = [tiles for scene, tiles in scenes.items() if scene and len(tiles) > 1]
        for tiles in self.scenes:
            self._place_by_offsets(tiles)

        copies = np.array([*find_copies(images, plain), *self._namesakes()], int).reshape(-1, 2)
        self.copies = np.vstack([copies, copies[:, ::-1]])
        pairs, shares = self.footprints.overlaps()
        is_large = np.array([image.width * image.height >= LARGE_SCENE for image in images])
        firm = pairs[(shares > _SLIGHT) | ~is_large[pairs[:, 0]]]
        self.overlaps = np.vstack([firm, firm[:, ::-1]])
        self.touches = pairs

    def unseen(self, held_out: Sequence[int], trained: Collection[int]) -> list[LabelledImage]:
        """The `held_out` images, less the ground that the `trained` ones show."""
        is_trained = np.zeros(len(self.images), bool)
        is_trained[list(trained)] = True
        links = np.vstack([self.copies, self.overlaps])
        seen = {*trained, *links[is_trained[links[:, 1]], 0].tolist()}
        edges = defaultdict(list)
        for own, other in self.touches[is_trained[self.touches[:, 1]]].tolist():
            if own not in seen:
                edges[own].append(self.footprints.carry(ground_of(self.images[other]), other, own))
        images = [(self.images[number], edges.get(number)) for number in held_out if number not in seen]
        return [less(image, shapely.union_all(shapes)) if shapes else image for image, shapes in images]

    def _namesakes(self) -> list[tuple[int, int]]:
        """One file may be listed twice, by two folders of labels."""
        first: dict[str, int] = {}
        pairs = [(first.setdefault(os.path.realpath(image.path), n), n) for n, image in enumerate(self.images)]
        return [(own, other) for own, other in pairs if own != other]

    def _place_by_offsets(self, tiles: list[int]) -> None:
        """A name does not say which number is x, so each tile is taken for a square."""
        images = [self.images[number] for number in tiles]
        tags = [re.findall(r"\d+", plain_stem(image.path).removeprefix(scene_of(image.path))) for image in images]
        if any(len(tag) != 2 for tag in tags):
            return
        offsets = np.array(tags, float)
        side = max(max(image.width, image.height) for image in images)
        strides = [np.median(np.diff(values)) for values in map(np.unique, offsets.T) if len(values) > 1]
        if min(strides, default=0) >= max(2, _LEAST_STRIDE * side):
            self.footprints.corners[tiles] = np.pad(offsets[:, None] + SQUARE * side, ((0, 0), (0, 0), (0, 1)))
            self.footprints.sizes[tiles] = side
            self.footprints.frames[tiles] = f"scene {tiles[0]}"


def _scene(path: Path) -> tuple[str, ...] | None:
    """The folder and the name of the scene that a tile was cut from. A date and a count make no tile."""
    stem = plain_stem(path)
    scene = scene_of(path)
    if scene == stem or any(date.end() > len(scene) for date in _DATE.finditer(stem)):
        return None
    return *(part for part in path.parent.parts if not splits_in_name(Path(part))), scene
