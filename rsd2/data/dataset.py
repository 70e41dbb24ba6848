"""Read a folder of images and labels, in whatever format it has."""

import functools
import logging
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from rsd2.data.blocks import choose_blocks, split_by_blocks
from rsd2.data.splits import scene_of, seeded_split
from rsd2.errors import Rsd2Error, require_choice
from rsd2.io.folder import walk
from rsd2.io.labels.coverage import PARTLY_LABELLED
from rsd2.io.labels.folder import collector_paused, read_folder
from rsd2.io.labels.given_splits import SPLITS, splits_in_name
from rsd2.io.labels.outlines import OUTLINE
from rsd2.io.labels.reading import ReadOptions
from rsd2.io.labels.text import simplify
from rsd2.structures.labels import LabelledImage, Problem

logger = logging.getLogger(__name__)


@dataclass
class Dataset:
    """A folder as it was read."""

    root: Path
    format: str
    classes: list[str]
    images: list[LabelledImage]
    problems: list[Problem]
    shares: Mapping[str, float] = field(default_factory=lambda: {"train": 0.8, "val": 0.2})  # of a seeded split
    options: ReadOptions = field(default_factory=ReadOptions)
    files: list[Path] = field(default_factory=list)  # all in the folder that is not rsd2's own
    label_files: set[Path] = field(default_factory=set)

    @property
    def parts(self) -> Sequence["Dataset"]:
        """One data set for each folder."""
        return [self]

    def source_files(self) -> Iterator[Path]:
        """Every file in its folders, which no output may replace."""
        for part in self.parts:
            yield from walk(part.root) if part.root.is_dir() else [part.root]

    @functools.cached_property
    def given_splits(self) -> dict[str, list[LabelledImage]]:
        """The splits that the folder itself has."""
        splits = {name: [image for image in self.images if name in image.splits] for name in SPLITS}
        return {name: images for name, images in splits.items() if images}

    @functools.cached_property
    def splits(self) -> dict[str, list[LabelledImage]]:
        """The given splits, completed with a seed so that there is one to train on and one to validate on."""
        given = self.given_splits
        if "train" in given and "val" in given:
            return given
        if "train" not in given and (rest := [image for image in self.images if not image.splits]) and given:
            given = given | {"train": rest}  # the folder lists only what to hold out
            if "val" in given:
                return given
        if "train" not in given and len(given) < 2:  # one undivided pool, whatever it is called
            return given | self._seeded_split(self.images, dict(self.shares))
        return given | self._seeded_split(given.get("train") or given["val"], {"train": 0.8, "val": 0.2})

    def _seeded_split(self, images: list[LabelledImage], shares: dict[str, float]) -> dict[str, list[LabelledImage]]:
        blocks = split_by_blocks(images[0], shares["val"]) if self._may_split_by_blocks(images, shares) else None
        return blocks or seeded_split(images, shares)

    def _may_split_by_blocks(self, images: list[LabelledImage], shares: Mapping[str, float]) -> bool:
        return len(images) == 1 and self.options.by_blocks and shares.keys() == {"train", "val"}

    def split_sizes(self) -> dict[str, int]:
        """The number of images in each given split or, with none, each seeded one. It draws no border around blocks."""
        is_one_scene = not self.given_splits and self._may_split_by_blocks(self.images, self.shares)
        if is_one_scene and choose_blocks(self.images[0], self.shares["val"]):
            return {"train": 1, "val": 1}
        return {name: len(images) for name, images in (self.given_splits or self.splits).items() if images}

    def split(self, name: str) -> list[LabelledImage]:
        """The images of "train", "val", "test", "trainval" or "all"."""
        if name == "all":
            return self.images
        images = self._images_in({"train", "val"} if name == "trainval" else splits_in_name(Path(name)))
        if not images:
            present = [part for part, images in self.splits.items() if images]
            raise Rsd2Error(f"{self.root} has no split {name!r}; choose from {', '.join([*present, 'all'])}")
        return images

    def _images_in(self, names: Collection[str]) -> list[LabelledImage]:
        chosen = {image.path: image for part in names for image in self.splits.get(part, [])}
        # A scene that is split by blocks has a copy on each side.
        return [chosen[image.path] if len(names) == 1 else image for image in self.images if image.path in chosen]

    def renamed(self, names: Mapping[str, str]) -> "Dataset":
        """With some classes under new names. Classes that get one name become one."""
        if not names:
            return self
        for name in names:
            require_choice("a class to rename", name, self.classes)
        images = [
            replace(
                image,
                labels=[label._replace(name=names.get(label.name, label.name)) for label in image.labels],
                points=[label._replace(name=names.get(label.name, label.name)) for label in image.points],
                source_classes={number: names.get(name, name) for number, name in image.source_classes.items()},
            )
            for image in self.images
        ]
        return replace(self, images=images, classes=list(dict.fromkeys(names.get(name, name) for name in self.classes)))

    def log_problems(self) -> None:
        """Warn in one line, if anything was mended, left out or assumed."""
        if self.problems:
            counts = ", ".join(f"{kind}: {count}" for kind, count in Counter(p.kind for p in self.problems).items())
            logger.warning("%s has problems (%s). `rsd2 inspect` lists them.", self.root, counts)
        for kind in (OUTLINE, PARTLY_LABELLED):  # these can spoil a whole run
            if problem := next((problem for problem in self.problems if problem.kind == kind), None):
                logger.warning("%s", problem)


@collector_paused()
def read_dataset(path: str | Path, options: ReadOptions | None = None, root: Path | None = None) -> Dataset:
    """Read a folder, or one label file with the images around it, or a COCO file with those under `root`."""
    name, reading = read_folder(path, options or ReadOptions(), root)
    images = sorted(reading.images.values(), key=lambda image: image.path)
    used = {label.name for image in images for label in image.objects}
    for unused in (name for name in reading.declared if name not in used):
        reading.report("unused class", f"{unused} has no objects, and is not a class here", reading.declared[unused])
    classes = [name for name in reading.declared if name in used] + sorted(used - set(reading.declared), key=_natural)
    for first, second in similar_names(classes):
        reading.report("similar classes", f"`{first}` and `{second}` are read as two classes", reading.root)
    if len(images) > 1 and not any(image.splits for image in images) and len({scene_of(i.path) for i in images}) == 1:
        reading.report("one scene", "all images seem tiles of one scene, so a seeded split mixes them", reading.root)
    return Dataset(
        reading.root,
        name,
        classes,
        images,
        list(dict.fromkeys(reading.problems)),
        options=reading.options,
        files=reading.files,
        label_files={file for files in reading.sources.values() for file in files},
    )


def similar_names(classes: Sequence[str]) -> Iterator[tuple[str, str]]:
    """The pairs that look like two spellings of one name."""
    spellings: dict[str, str] = {}
    for spelling in classes:
        if (first := spellings.setdefault(simplify(spelling) or spelling, spelling)) != spelling:
            yield first, spelling


def _natural(name: str) -> list[tuple[int, str]]:
    """Sorts 2 before 10."""
    return [(len(part) if part.isdecimal() else 0, part) for part in re.split(r"(\d+)", name)]
