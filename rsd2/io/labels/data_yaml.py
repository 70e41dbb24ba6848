"""Where a data.yaml says that its images are, as Ultralytics reads it.

`path` is the data set's folder. `train`, `val` and `test` are each one or several folders of images, or text files that
list images. Paths that were written on another machine are often wrong but for their ends.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from rsd2.errors import FileError
from rsd2.io.archives import local_file
from rsd2.io.labels.text import TextReader

SPLITS = ("train", "val", "test")
YAML_SUFFIXES = (".yaml", ".yml")


class DataYaml(NamedTuple):
    """The folders and lists that are there, of those that a file names."""

    path: Path
    base: Path | None  # the folder that its entries start from. None if it has a `path`, and that is nowhere
    entries: dict[str, list[Path]]  # for each split

    @classmethod
    def read(cls, path: Path, text: TextReader, within: Path | None = None) -> "DataYaml | None":
        """None if it describes no data set. It is taken to mean one `within` a folder, if that is given."""
        try:
            content = text.yaml(path) if "names" in text.head(path) else None
        except FileError:  # the YOLO reader reports it, and to other formats it does not matter
            return None
        if not isinstance(content, dict):
            return None
        folder = path.parent
        stated = _text(content.get("path"))
        starts = folder, Path.cwd(), folder / "datasets", folder.parent / "datasets"
        bases = [*(_joined(start, stated) for start in starts[: 4 if stated else 1]), *_tails(folder, stated), folder]
        bases = [base for base in bases if os.path.isdir(local_file(base))]
        bases = [base for base in bases if not within or base.is_relative_to(within)] or [folder]
        for base in bases:
            entries = {split: list(_found(base, content.get(split), within)) for split in SPLITS}
            if any(entries.values()):
                return cls(path, base, {split: paths for split, paths in entries.items() if paths})
        return cls(path, bases[0] if len(bases) > 1 else None, {})

    def listed(self, entry: Path, text: TextReader) -> Iterator[tuple[int, str, Path]]:
        """Each line of a list with its number, and the path that it means."""
        for number, line in text.lines(entry):
            yield number, line, _joined(entry.parent, _text(line))

    def folders(self, text: TextReader) -> set[Path]:
        """Those of its images, and those in which Ultralytics looks for their labels. Empty if that is unknown."""
        folders = set()
        for entry in (entry for entries in self.entries.values() for entry in entries):
            is_folder = local_file(entry).is_dir()
            folders |= {entry} if is_folder else {path.parent for *_, path in self.listed(entry, text)}
        if not all(os.path.isdir(local_file(folder)) for folder in folders):
            return set()
        return folders | {_labels_beside(folder) for folder in folders}


def _text(value: object) -> str:
    return value.strip().replace("\\", "/") if isinstance(value, str) else ""


def _joined(start: Path, text: str) -> Path:
    return Path(os.path.normpath(start / os.path.expanduser(text)))


def _tails(start: Path, text: str) -> list[Path]:
    """Below `start`, ever shorter ends of a path."""
    parts = [part for part in text.split("/") if part not in ("", ".", "..")]
    return [start.joinpath(*parts[first:]) for first in range(len(parts))]


def _found(base: Path, value: object, within: Path | None) -> Iterator[Path]:
    for text in filter(None, map(_text, value if isinstance(value, list) else [value])):
        # A bare `images` is the end of every split's path.
        tails = [path for path in _tails(base, text) if path != base / "images"]
        tails += [base / "images" / path.name for path in _tails(base, text.removesuffix("/images"))[-1:]]
        paths = [path for path in (_joined(base, text), *tails) if not within or path.is_relative_to(within)]
        yield from [path for path in paths if os.path.exists(local_file(path))][:1]


def _labels_beside(folder: Path) -> Path:
    start, found, end = f"{folder}{os.sep}".rpartition(f"{os.sep}images{os.sep}")
    return Path(start + os.sep, "labels", end) if found else folder
