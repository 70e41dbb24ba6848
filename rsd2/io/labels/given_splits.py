"""The splits that a folder gives."""

import functools
import os
import re
from collections import defaultdict
from pathlib import Path

from rsd2.io.archives import local_file
from rsd2.io.folder import fold
from rsd2.io.labels.data_yaml import YAML_SUFFIXES, DataYaml
from rsd2.io.labels.reading import Reading
from rsd2.structures.labels import LabelledImage

_WORD = re.compile(r"(trainval|train|val|test)(?:ing|id|idation)?(?:sets?|data|images?|labels?|list)?\d*")
EXPORT_TAG = re.compile(r"\.rf\.[0-9a-zA-Z]{16,}$")  # Roboflow's, on each copy of an image


def splits_in_name(path: Path) -> set[str]:
    """The split that the last telling part of a relative path names, as in images/val or instances_train2017.json."""
    for part in reversed(path.parts):
        if found := _splits_in_part(part):
            return set(found)
    return set()


def mark_splits(reading: Reading, image: LabelledImage, source: Path, *stated: str) -> None:
    """Put an image in the splits that its label file states, and that the name of a file for many images gives."""
    if fold(source.stem) != fold(image.path.stem):
        image.splits |= splits_in_name(Path(os.path.relpath(source, reading.folder.root)))
    for name in stated:
        image.splits |= splits_in_name(Path(name))


@functools.lru_cache(maxsize=4096)
def _splits_in_part(part: str) -> frozenset[str]:
    found = {match[1] for word in re.split(r"[\W_]+", fold(part)) if (match := _WORD.fullmatch(word))}
    # Names such as train_test_split tell nothing, and trainval counts as train unless a finer name says more.
    return frozenset({found.pop().replace("trainval", "train")} if len(found) == 1 else ())


def find_splits(reading: Reading) -> None:
    """Fill in each image's splits: from data.yaml first, then from lists, the label file's name, and the folders."""
    described = _described(reading)
    if reading.folder.description:
        reading.images = {path: image for path, image in reading.images.items() if path in described}
    defined = set().union(*described.values())
    listed = {} if reading.folder.description else _listed(reading)
    for path, image in reading.images.items():
        image.splits = listed.get(path) or image.splits
        for file in (path, *reading.sources.get(path, ())):
            if not image.splits and file.is_relative_to(reading.folder.root):
                image.splits = splits_in_name(file.parent.relative_to(reading.folder.root))
        image.splits = described.get(path) or image.splits - defined
        sources = reading.sources.get(path, ())
        if "val" in image.splits and not listed.get(path) and any("trainval" in fold(file.name) for file in sources):
            image.splits.discard("train")
    if any(image.splits for image in reading.images.values()):
        for image in reading.images.values():
            if not image.splits:
                reading.report("in no split", "used only when the folder is taken whole", image.path)
            elif len(image.splits) > 1:
                reading.report("in two splits", f"it is in both {' and '.join(sorted(image.splits))}", image.path)


def _listed(reading: Reading) -> dict[Path, set[str]]:
    """From files such as train.txt, splits/val.txt and ImageSets/Main/test.txt."""
    label_files = {file for files in reading.sources.values() for file in files}
    lists = {
        path: match[1]
        for path in reading.folder.with_suffix(".txt", ".lst", ".list")
        if (match := _WORD.fullmatch(re.sub(r"[\W_]+", "", fold(path.stem)).removeprefix("autosplit")))
        and path not in label_files
        and fold(path.parent.name) not in ("segmentation", "layout", "action")  # VOC's lists for its other tasks
    }
    listed: dict[Path, set[str]] = defaultdict(set)
    for path, split in sorted(lists.items(), key=lambda item: item[1] == "trainval"):
        for number, line in reading.text.lines(path):
            image = reading.folder.index.find(line, path)
            if image is None:
                reading.report("missing image", f"no image is named {line[:200]}", path, number)
            elif split != "trainval":
                listed[image].add(split)
            elif "val" not in listed[image]:
                listed[image].add("train")
    return listed


def _described(reading: Reading) -> dict[Path, set[str]]:
    """The splits of the images that a data.yaml names. Of several such files in one folder, data.yaml itself counts."""
    files = {
        path.parent: path
        for path in sorted(
            reading.folder.with_suffix(*YAML_SUFFIXES), key=lambda path: path.stem in ("data", "dataset")
        )
        if "names" in reading.text.head(path)
    }
    found = (
        [reading.folder.description]
        if reading.folder.description
        else [DataYaml.read(file, reading.text, reading.folder.root) for file in files.values()]
    )
    splits: dict[Path, set[str]] = defaultdict(set)
    folders: dict[Path, set[str]] = defaultdict(set)
    for description in filter(None, found):
        for split, entry in ((split, entry) for split, entries in description.entries.items() for entry in entries):
            if local_file(entry).is_dir():
                folders[entry].add(split)
                continue
            for number, line, path in description.listed(entry, reading.text):
                if image := (path if path in reading.images else reading.folder.index.find(line, entry)):
                    splits[image].add(split)
                else:
                    reading.report("missing image", f"no image is named {line[:200]}", entry, number)
    for path in reading.images if folders else ():
        splits[path].update(*(folders[parent] for parent in path.parents if parent in folders))
    return {path: names for path, names in splits.items() if names}
