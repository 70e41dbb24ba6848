"""One or more folders as one data set, in which each folder is labelled only for its own classes."""

import functools
import logging
import math
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from rsd2.data.dataset import Dataset, read_dataset, similar_names
from rsd2.data.shared_ground import SharedGround
from rsd2.errors import FileError, Rsd2Error
from rsd2.io.labels.data_yaml import SPLITS
from rsd2.io.labels.options import ReadOptions
from rsd2.structures.labels import LabelledImage, spelled_as

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Folders:
    """Where the data is, and how to read it. A class is given as NAME, or for one folder alone as FOLDER:NAME."""

    paths: Sequence[Path]
    options: ReadOptions = field(default_factory=ReadOptions)
    rename: Sequence[Sequence[str]] = ()  # pairs of a class and its new name
    sparse_classes: Sequence[str] = ()  # these are labelled only in the images that have one, by their old names
    labelled_from: Sequence[Sequence[Any]] = ()  # pairs of a class, by its new name, and the least side with labels

    def __post_init__(self) -> None:
        if not all(_are_names(pair) and len(pair) == 2 for pair in self.rename):
            raise Rsd2Error(f"classes are renamed by pairs of an old name and a new one, not by {self.rename!r}")
        if not _are_names(self.sparse_classes):
            raise Rsd2Error(f"DATASETS.FOLDER.SPARSE_CLASSES must list names, but is {self.sparse_classes!r}")
        if not all(_is_name_and_side(pair) for pair in self.labelled_from):
            raise Rsd2Error(
                f"DATASETS.FOLDER.LABELLED_FROM must list pairs of a class and pixels, but is {self.labelled_from!r}"
            )

    @classmethod
    def from_config(cls, cfg: Any) -> "Folders":
        """From DATASETS.FOLDER."""
        folder = cfg.DATASETS.FOLDER
        if not _are_names(folder.MORE_PATHS):
            raise Rsd2Error(f"DATASETS.FOLDER.MORE_PATHS must list folders, but is {folder.MORE_PATHS!r}")
        options = ReadOptions(
            folder.FORMAT,
            folder.ENCODING,
            folder.LABEL_FIELD,
            folder.AREA,
            folder.SPLIT,
            literal=folder.LITERAL,
            labels=folder.LABELS,
        )
        paths = [Path(path) for path in (folder.PATH, *folder.MORE_PATHS)]
        return cls(paths, options, folder.RENAME, folder.SPARSE_CLASSES, folder.LABELLED_FROM)

    def settings(self) -> dict[str, Any]:
        """The config keys that `from_config` reads. Paths are absolute, since a saved config holds them."""
        first, *more = (os.path.abspath(path.expanduser()) for path in self.paths)
        values = {
            "PATH": first,
            "MORE_PATHS": more,
            "FORMAT": self.options.format or "",
            "ENCODING": self.options.encoding or "",
            "LABEL_FIELD": self.options.label_field or "",
            "AREA": self.options.area or "",
            "SPLIT": self.options.split,
            "LITERAL": self.options.literal,
            "LABELS": self.options.labels or "",
            "RENAME": [list(pair) for pair in self.rename],
            "SPARSE_CLASSES": list(self.sparse_classes),
            "LABELLED_FROM": [list(pair) for pair in self.labelled_from],
        }
        return {f"DATASETS.FOLDER.{name}": value for name, value in values.items()}

    def read(self) -> Dataset:
        """Each folder is read and split by itself. The classes are in the order in which the folders have them."""
        for number, path in enumerate(self.paths):
            if os.path.realpath(path) in map(os.path.realpath, self.paths[:number]):
                raise FileError(path, "is given twice")
        parts = [read_dataset(path, self.options) for path in self.paths]
        own_classes = [part.classes for part in parts]
        new_names: list[dict[str, str]] = [{} for _ in parts]
        # A rule for one folder comes last, and so wins.
        for old, new in sorted(self.rename, key=lambda pair: ":" in pair[0]):
            for number, name in self._find(old, own_classes, "a class to rename"):
                new_names[number][name] = new
        sparse: list[set[str]] = [set() for _ in parts]
        for text in self.sparse_classes:
            for number, name in self._find(text, own_classes, "one of DATASETS.FOLDER.SPARSE_CLASSES"):
                sparse[number].add(new_names[number].get(name, name))
        parts = [part.renamed(names) for part, names in zip(parts, new_names, strict=True)]
        classes = list(dict.fromkeys(name for part in parts for name in part.classes))
        if not self.options.literal:
            spellings = spelled_as(classes, classes, exact=False)
            parts = [
                part.renamed({name: spellings[name] for name in part.classes if spellings[name] != name})
                for part in parts
            ]
            sparse = [{spellings[name] for name in names} for names in sparse]
            classes = list(dict.fromkeys(spellings.values()))
        # A folder with no objects at all is there to show what is none of the classes.
        unlabelled = [{name: math.inf for name in classes if name not in (part.classes or classes)} for part in parts]
        for text, side in sorted(self.labelled_from, key=lambda pair: ":" in pair[0]):
            for number, name in self._find(text, [classes] * len(parts), "one of DATASETS.FOLDER.LABELLED_FROM"):
                unlabelled[number][name] = float(side)
        parts = [_as_part(part, number, unlabelled[number], sparse[number]) for number, part in enumerate(parts)]
        return parts[0] if len(parts) == 1 else Combined.of(parts, classes)

    def _find(self, text: str, classes: Sequence[Sequence[str]], role: str) -> list[tuple[int, str]]:
        """The folder's number and the class, wherever `text` names one of that folder's `classes`."""
        found = []
        # The first reading that finds any: all of it as a class, and then a folder before each of its colons.
        for start in (0, *(place + 1 for place, letter in enumerate(text) if letter == ":")):
            for number, names in enumerate(classes):
                (name,) = spelled_as(names, [text[start:]]).values()
                if name in names and (not start or _is_called(self.paths[number], text[: start - 1])):
                    found.append((number, name))
            if found:
                break
        if not found:
            listed = (f"{path} has {', '.join(names)}" for path, names in zip(self.paths, classes, strict=True))
            raise Rsd2Error(f"{role} is {text!r}, but {'; '.join(listed)}")
        return found


@dataclass
class Combined(Dataset):
    """Several folders. Its root is the first one's, and it has no one format."""

    folders: Sequence[Dataset] = ()

    @classmethod
    def of(cls, folders: Sequence[Dataset], classes: list[str]) -> "Combined":
        """From data sets whose images know their folder, and its share of the `classes`."""
        images = [image for folder in folders for image in folder.images]
        return cls(folders[0].root, "", classes, images, [], options=folders[0].options, folders=folders)

    @property
    def parts(self) -> Sequence[Dataset]:
        return self.folders

    @functools.cached_property
    def splits(self) -> dict[str, list[LabelledImage]]:
        """Every folder's own. Ground that one folder trains on is not held out by another."""
        splits = {name: [image for part in self.parts for image in part.splits.get(name, [])] for name in SPLITS}
        images = [image for name in SPLITS for image in splits[name]]
        ground = SharedGround(images)
        trained = range(len(splits["train"]))
        start = len(trained)
        for name in SPLITS[1:]:
            held_out = range(start, start := start + len(splits[name]))
            splits[name] = [
                image
                for folder in range(len(self.parts))
                for image in ground.unseen(
                    [n for n in held_out if images[n].folder == folder],
                    [n for n in trained if images[n].folder != folder],
                )
            ]
        return splits

    def _images_in(self, names: Collection[str]) -> list[LabelledImage]:
        if len(names) == 1:
            return self.splits[next(iter(names))]
        return [image for part in self.parts for image in part._images_in(names)]

    def log_problems(self) -> None:
        for part in self.parts:
            part.log_problems()
        for first, second in similar_names(self.classes):
            logger.warning("`%s` and `%s` are two classes. To make them one, add --rename", first, second)


def _as_part(dataset: Dataset, number: int, unlabelled: Mapping[str, float], sparse: set[str]) -> Dataset:
    """With images that know their folder's `number`, and which classes they are not labelled for, below what side."""
    unlabelled = {name: side for name, side in unlabelled.items() if side > 0}
    if not (number or unlabelled or sparse):
        return dataset
    images = []
    for image in dataset.images:
        passed_over = sorted(sparse.difference(label.name for label in image.objects))
        images.append(replace(image, folder=number, unlabelled=unlabelled | dict.fromkeys(passed_over, math.inf)))
    return replace(dataset, images=images)


def _is_called(folder: Path, text: str) -> bool:
    """Tell whether `text` is the folder's path, or the end of it."""
    whole = Path(os.path.abspath(folder))
    given = Path(text).expanduser()
    return bool(text) and (Path(os.path.abspath(given)) == whole or whole.parts[-len(given.parts) :] == given.parts)


def _is_name_and_side(pair: Any) -> bool:
    is_pair = isinstance(pair, list | tuple) and len(pair) == 2
    return is_pair and _are_names(pair[:1]) and isinstance(pair[1], int | float) and pair[1] >= 0


def _are_names(values: Any) -> bool:
    return isinstance(values, list | tuple) and all(isinstance(value, str) and value for value in values)
