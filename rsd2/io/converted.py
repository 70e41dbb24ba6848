"""Tell what `rsd2 convert` wrote from the user's own files, so that it never changes what a data folder reads as.

Converted labels are read if they are named, or if a folder has no others. Converted detections must be named.
A CSV and a folder have no room for a mark, so theirs is a hidden file.
"""

from collections.abc import Sequence
from pathlib import Path

from rsd2.io.archives import local_file
from rsd2.io.provenance import MARK

CONVERTED = f"{MARK} convert"
LABELS = f"Labels {CONVERTED}"
DETECTIONS = f"Detections {CONVERTED}"
FOLDER_MARK = ".rsd2-converted"

_HEAD_BYTES = 2048


def mark_beside(table: Path) -> Path:
    """The hidden file that marks a CSV."""
    return table.with_name(f".{table.name}{FOLDER_MARK}")


def holds_converted_labels(file: Path) -> bool:
    """Whether a file starts with the mark of converted labels."""
    try:
        with local_file(file).open("rb") as content:
            return LABELS.encode() in content.read(_HEAD_BYTES)
    except OSError:
        return False


def marked_apart(files: Sequence[Path], root: Path) -> dict[Path, Path]:
    """Those of the files below `root` that a hidden file marks as converted, and that file."""
    marks: dict[Path, Path | None] = {root: None}

    def mark_of(folder: Path) -> Path | None:
        if folder not in marks:
            own = folder / FOLDER_MARK
            marks[folder] = own if local_file(own).exists() else mark_of(folder.parent)
        return marks[folder]

    found = {}
    for file in files:
        if file.suffix.lower() == ".csv" and local_file(mark_beside(file)).exists():
            found[file] = mark_beside(file)
        elif mark := mark_of(file.parent):
            found[file] = mark
    return found
