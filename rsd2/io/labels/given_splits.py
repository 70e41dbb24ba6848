"""The splits that a folder gives."""

import filecmp
import functools
import hashlib
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from rsd2.errors import FileError
from rsd2.io.archives import local_file
from rsd2.io.folder import fold
from rsd2.io.labels.reading import Reading
from rsd2.io.rasters.band_files import band_files
from rsd2.structures.labels import LabelledImage

SPLITS = ("train", "val", "test")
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
        image.splits |= splits_in_name(Path(os.path.relpath(source, reading.root)))
    for name in stated:
        image.splits |= splits_in_name(Path(name))


@functools.lru_cache(maxsize=4096)
def _splits_in_part(part: str) -> frozenset[str]:
    found = {match[1] for word in re.split(r"[\W_]+", fold(part)) if (match := _WORD.fullmatch(word))}
    # Names such as train_test_split tell nothing, and trainval counts as train unless a finer name says more.
    return frozenset({found.pop().replace("trainval", "train")} if len(found) == 1 else ())


def find_splits(reading: Reading) -> None:
    """Fill in each image's splits: from lists first, then from the label file's name, then from the folders."""
    listed = _listed(reading)
    from_yaml = _yaml_folders(reading)
    for path, image in reading.images.items():
        image.splits = listed.get(path) or image.splits
        for file in (path, *reading.sources.get(path, ())):
            if not image.splits and file.is_relative_to(reading.root):
                folder = file.parent.relative_to(reading.root)
                image.splits = splits_in_name(folder) or set(from_yaml.get(fold(folder.name), ()))
        sources = reading.sources.get(path, ())
        if "val" in image.splits and not listed.get(path) and any("trainval" in fold(file.name) for file in sources):
            image.splits.discard("train")
    if any(image.splits for image in reading.images.values()):
        for image in reading.images.values():
            if not image.splits:
                reading.report("in no split", "used only when the folder is taken whole", image.path)
        _report_leaks(reading)


def _listed(reading: Reading) -> dict[Path, set[str]]:
    """From files such as train.txt, splits/val.txt and ImageSets/Main/test.txt."""
    label_files = {file for files in reading.sources.values() for file in files}
    lists = {
        path: match[1]
        for path in reading.with_suffix(".txt", ".lst", ".list")
        if (match := _WORD.fullmatch(re.sub(r"[\W_]+", "", fold(path.stem)).removeprefix("autosplit")))
        and path not in label_files
        and fold(path.parent.name) not in ("segmentation", "layout", "action")  # VOC's lists for its other tasks
    }
    listed: dict[Path, set[str]] = defaultdict(set)
    for path, split in sorted(lists.items(), key=lambda item: item[1] == "trainval"):
        for number, line in reading.text.lines(path):
            image = reading.index.find(line, path)
            if image is None:
                reading.report("missing image", f"no image is named {line[:200]}", path, number)
            elif split != "trainval":
                listed[image].add(split)
            elif "val" not in listed[image]:
                listed[image].add("train")
    return listed


def _yaml_folders(reading: Reading) -> dict[str, set[str]]:
    """Splits by folder name, from data.yaml. Its paths are often wrong but for their ends."""
    folders: dict[str, set[str]] = defaultdict(set)
    for path in reading.with_suffix(".yaml", ".yml"):
        try:
            content = reading.text.yaml(path) if "names" in reading.text.head(path) else {}
        except FileError:  # the YOLO reader reports it, and to other formats it does not matter
            continue
        for split in SPLITS if isinstance(content, dict) else ():
            entries = content.get(split, [])
            for entry in entries if isinstance(entries, list) else [entries]:
                parts = re.split(r"[\\/]", fold(entry)) if isinstance(entry, str) else []
                for part in [part for part in parts if part not in ("", ".", "..", "images")][-1:]:
                    folders[part].add(split)
    return folders


def _report_leaks(reading: Reading) -> None:
    images = [image for image in reading.images.values() if image.splits]
    for image in images:
        if len(image.splits) > 1:
            reading.report("in two splits", f"it is in both {' and '.join(sorted(image.splits))}", image.path)
    for first, second in _copies(images):
        splits = " and ".join(sorted(first.splits | second.splits))
        reading.report("in two splits", f"it is the same image as {first.path}, across {splits}", second.path)


def _copies(images: list[LabelledImage]) -> Iterator[tuple[LabelledImage, LabelledImage]]:
    """Pairs across splits with the same bytes, or exported from one original."""
    alike: dict[object, list[LabelledImage]] = defaultdict(list)
    for image in images:
        original, exported = EXPORT_TAG.subn("", image.path.stem)
        alike[original if exported else _stored(image).stat().st_size].append(image)
    for key, group in alike.items():
        if all(image.splits == group[0].splits for image in group):
            continue
        seen: dict[bytes, LabelledImage] = {}
        for image in group:
            first = seen.setdefault(b"" if isinstance(key, str) else _fingerprint(_stored(image)), image)
            if first.splits == image.splits:
                continue
            if isinstance(key, str) or filecmp.cmp(_stored(first), _stored(image), shallow=False):
                yield first, image


def _stored(image: LabelledImage) -> Path:
    """The file with an image's bytes, or with those of its first band."""
    return local_file((band_files(image.path) or [image.path])[0])


def _fingerprint(path: Path) -> bytes:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size // 2 - 32768))
        return hashlib.sha256(file.read(65536)).digest()
