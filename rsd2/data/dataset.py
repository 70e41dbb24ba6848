"""Read a folder of images and labels, in whatever format it has."""

import functools
import logging
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

import numpy as np

from rsd2.data.blocks import choose_blocks, split_by_blocks
from rsd2.data.holding_out import VAL_SHARE, hold_out
from rsd2.data.shared_ground import SharedGround
from rsd2.data.splits import seeded_split
from rsd2.errors import FileError, Rsd2Error, require_choice
from rsd2.io.labels.choice import SEVERAL_FORMATS
from rsd2.io.labels.coverage import PARTLY_LABELLED
from rsd2.io.labels.data_yaml import SPLITS
from rsd2.io.labels.folder import collector_paused, read_folder
from rsd2.io.labels.given_splits import splits_in_name
from rsd2.io.labels.options import ReadOptions
from rsd2.io.labels.study_areas import STUDY_AREA
from rsd2.io.labels.values import simplify
from rsd2.io.survey.file import SurveyFile
from rsd2.io.survey.labelled import labelled_ground
from rsd2.io.survey.notes import is_survey
from rsd2.structures.labels import LabelledImage, Problem, spelled_as

logger = logging.getLogger(__name__)


@dataclass
class Dataset:
    """A folder as it was read."""

    root: Path
    format: str
    classes: list[str]
    images: list[LabelledImage]
    problems: list[Problem]
    shares: Mapping[str, float] = field(default_factory=lambda: {"train": 0.8, "val": 0.2})  # of a benchmark's split
    options: ReadOptions = field(default_factory=ReadOptions)
    label_files: set[Path] = field(default_factory=set)

    @property
    def parts(self) -> Sequence["Dataset"]:
        """One data set for each folder."""
        return [self]

    @functools.cached_property
    def given_splits(self) -> dict[str, list[LabelledImage]]:
        """The splits that the folder itself has."""
        splits = {name: [image for image in self.images if name in image.splits] for name in SPLITS}
        return {name: images for name, images in splits.items() if images}

    @functools.cached_property
    def splits(self) -> dict[str, list[LabelledImage]]:
        """The given splits, completed so that there is one to train on, and one of other ground to validate on."""
        given = self.given_splits
        if "train" not in given and (rest := [image for image in self.images if not image.splits]) and given:
            given = given | {"train": rest}  # the folder lists only what to hold out
        if "train" in given and "val" in given:
            return given | self._apart(given["train"], given["val"]) if self.options.splits_by_ground else given
        if "train" not in given and len(given) < 2:  # one undivided pool, whatever it is called
            return given | self._seeded_split(self.images, dict(self.shares))
        return given | self._seeded_split(given.get("train") or given["val"], {"train": 0.8, "val": 0.2})

    def _apart(self, train: list[LabelledImage], val: list[LabelledImage]) -> dict[str, list[LabelledImage]]:
        """Val less the ground of train. If that is most of it, the two are split anew, as far as they can be."""
        numbers = {image.path: number for number, image in enumerate(self.images)}
        unseen = self._ground.unseen(*([numbers[image.path] for image in side] for side in (val, train)))
        if 2 * len(unseen) >= len(val):
            return {"val": unseen}
        anew = self._seeded_split(list({image.path: image for image in train + val}.values()), {})
        if anew["val"]:
            return anew
        # All is one small place. Its other pictures, which the user chose, say more than no val would.
        trained = {numbers[image.path] for image in train}
        copies = trained | {own for own, other in self._ground.copies.tolist() if other in trained}
        return {"val": unseen or [image for image in val if numbers[image.path] not in copies]}

    def _seeded_split(self, images: list[LabelledImage], shares: dict[str, float]) -> dict[str, list[LabelledImage]]:
        if self.options.splits_by_ground:
            ground = self._ground if len(images) == len(self.images) else SharedGround(images)
            return hold_out(ground, self.root, self.options.cuts_scenes)
        is_one_scene = len(images) == 1 and self.options.cuts_scenes and shares.keys() == {"train", "val"}
        return (split_by_blocks(images[0], shares["val"]) if is_one_scene else None) or seeded_split(images, shares)

    def split_sizes(self) -> dict[str, int]:
        """The number of images in each given split or, with none, each seeded one. It draws no border around blocks."""
        if len(self.images) == 1 and not self.given_splits and choose_blocks(self.images[0], VAL_SHARE):
            return {"train": 1, "val": 1}
        return {name: len(images) for name, images in (self.given_splits or self.splits).items() if images}

    def split_problems(self) -> list[Problem]:
        """The ground that given splits share, and what was done to keep val apart from train."""
        if len(self.images) == 1:
            return []
        problems = []
        given = {name: {image.path for image in images} for name, images in self.given_splits.items()}
        if len(given) > 1:
            pairs = np.vstack([self._ground.copies, self._ground.overlaps]).tolist()
            leaks = {
                max(pair): min(pair)
                for pair in pairs
                if len({frozenset(self.images[n].splits) for n in pair} - {frozenset()}) > 1
            }
            for image, other in ((self.images[own], self.images[other]) for own, other in sorted(leaks.items())):
                splits = " and ".join(sorted(image.splits | other.splits))
                problems.append(
                    Problem("in two splits", f"it shows the ground of {other.path}, across {splits}", image.path)
                )
        train, val = ({image.path for image in self.splits[name]} for name in ("train", "val"))
        pool = given.get("train", set()) | given.get("val", set()) if given else {image.path for image in self.images}
        if gap := len(pool - train - val):
            message = f"{gap:,} images are left out, so that val and train share no ground"
            problems.append(Problem("gap", message, self.root))
        for tiles in self._ground.scenes if not given else ():
            paths = {self.images[number].path for number in tiles}
            if paths & train and paths & val and np.isnan(self._ground.footprints.corners[tiles[0]]).all():
                message = "the tiles of its scene are on both sides, and nothing tells whether they overlap"
                problems.append(Problem("one scene", message, min(paths)))
        return problems

    @functools.cached_property
    def _ground(self) -> SharedGround:
        return SharedGround(self.images)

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
        spellings = spelled_as(self.classes, names)
        for name in spellings.values():
            require_choice("a class to rename", name, self.classes)
        names = {spellings[old]: new for old, new in names.items()}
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
        for kind in (STUDY_AREA, PARTLY_LABELLED, SEVERAL_FORMATS):  # these can spoil a whole run
            if problem := next((problem for problem in self.problems if problem.kind == kind), None):
                logger.warning("%s", problem)


@collector_paused()
def read_dataset(path: str | Path, options: ReadOptions | None = None, root: Path | None = None) -> Dataset:
    """Read a folder, or one label file with the images around it, or a COCO file with those under `root`."""
    options = options or ReadOptions()
    if is_survey(path := Path(path).expanduser()):
        return _of_survey(path.absolute(), options)
    if options.labels:
        path, root = options.labels, Path(path).expanduser().absolute()
    name, reading = read_folder(path, options, root)
    images = sorted(reading.images.values(), key=lambda image: image.path)
    counts = Counter(label.name for image in images for label in image.objects)
    for unused in (name for name in reading.declared if name not in counts):
        reading.report("unused class", f"{unused} has no objects, and is not a class here", reading.declared[unused])
    classes = [name for name in reading.declared if name in counts]
    classes += sorted(counts.keys() - reading.declared.keys(), key=_natural)
    label_files = {*chain.from_iterable(reading.sources.values()), *reading.declared.values()}
    dataset = Dataset(
        reading.folder.root, name, classes, images, [], options=reading.folder.options, label_files=label_files
    )
    if not reading.folder.options.literal:
        commonest = sorted(classes, key=lambda name: -counts[name])
        spellings = {old: " ".join(new.split()) for old, new in spelled_as(commonest, classes, exact=False).items()}
        named = set(spellings.values()) - {"object"}
        if reading.has_blank_classes and len(named) == 1 and "object" in spellings:
            spellings["object"] = named.pop()
        dataset = dataset.renamed({old: new for old, new in spellings.items() if old != new})
    for first, second in similar_names(dataset.classes):
        reading.report("similar classes", f"`{first}` and `{second}` are read as two classes", reading.folder.root)
    return replace(dataset, problems=list(dict.fromkeys(reading.problems)))


def _of_survey(path: Path, options: ReadOptions) -> Dataset:
    """Read a survey's done plots. Their purposes are the splits, even where no plot is for validation yet."""
    if options.area or options.labels:
        raise FileError(path, "is a survey, which has its own labels, and whose done plots are the area")
    with SurveyFile(path).reading() as layers:
        images, splits = labelled_ground(layers)
        present = {label.name for image in images for label in image.objects}
        classes = [name for name in layers.classes if name in present] or sorted(present)
    return _Plots(path.parent, "survey", classes, images, [], options=options, label_files={path}, by_purpose=splits)


@dataclass
class _Plots(Dataset):
    by_purpose: Mapping[str, list[LabelledImage]] = field(default_factory=dict)

    @functools.cached_property
    def given_splits(self) -> dict[str, list[LabelledImage]]:
        return {name: images for name, images in self.splits.items() if images}

    @functools.cached_property
    def splits(self) -> dict[str, list[LabelledImage]]:
        return dict(self.by_purpose)

    def split_problems(self) -> list[Problem]:
        return []

    def renamed(self, names: Mapping[str, str]) -> Dataset:
        if names:
            raise Rsd2Error("a survey's classes cannot be renamed as it is read; change them in its layer `labels`")
        return self


def similar_names(classes: Sequence[str]) -> Iterator[tuple[str, str]]:
    """The pairs that look like two spellings of one name."""
    spellings: dict[str, str] = {}
    for spelling in classes:
        if (first := spellings.setdefault(simplify(spelling) or spelling, spelling)) != spelling:
            yield first, spelling


def _natural(name: str) -> list[tuple[int, str]]:
    """Sorts 2 before 10."""
    return [(len(part) if part.isdecimal() else 0, part) for part in re.split(r"(\d+)", name)]
