"""The record of what rsd2 wrote, which tells its outputs from the user's own files.

A file's record is .rsd2/NAME.json beside it, a folder's lies within the folder, and a layer's within its GeoPackage.
Where a format has room, the file's header repeats its kind, so that a copy is not taken for imagery or labels either.
"""

import functools
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from rsd2.io.archives import local_file
from rsd2.io.files import content_digest, short_name, write_text

RECORDS = ".rsd2"
RECORD_VERSION = 1

# The kinds of output.
MARK = "made by rsd2"  # a picture, a report or a model. The other kinds contain these words
LOG = f"Log {MARK}"
DETECTIONS = f"Detections {MARK}"
CONVERTED_LABELS = f"Labels {MARK} convert"
CONVERTED_DETECTIONS = f"{DETECTIONS} convert"
SURVEY_LAYER = f"Part of a survey {MARK}"
CONVERTED = (CONVERTED_LABELS, CONVERTED_DETECTIONS)

_HEAD_BYTES = 2048
_MARKED_SUFFIXES = {".json", ".geojson", ".jpg", ".jpeg", ".png", ".tif", ".tiff"}
_VERSION_0 = ".rsd2-converted"  # the end of the name of a record that holds only the kind

Groups = Sequence[Sequence[str]]  # the names of images, in groups that were mapped as one survey


class Record(NamedTuple):
    """What rsd2 knows of one output."""

    kind: str
    # By the path within a folder, and otherwise under "". Each lists the last version too, in case of a kill.
    digests: Mapping[str, Sequence[str]] = {}
    images: Groups = ()  # those that a file of detections or labels answers for, with objects or without
    command: str = ""  # for the model of a finished `rsd2 train`, a digest of its arguments

    @classmethod
    def parse(cls, text: str | bytes) -> "Record | None":
        """None if it is damaged or of a later version. Its output then counts as the user's."""
        try:
            content = json.loads(text)
            digests = {part: list(map(str, values)) for part, values in content["digests"].items()}
            images = [list(map(str, group)) for group in content["images"]]
            is_known = content["version"] == RECORD_VERSION
            return cls(str(content["kind"]), digests, images, str(content["command"])) if is_known else None
        except (AttributeError, LookupError, TypeError, ValueError):
            return None

    def dump(self) -> str:
        """As JSON."""
        return json.dumps({"version": RECORD_VERSION, **self._asdict()})

    def matches(self, digest: str, part: str = "") -> bool:
        """Tell whether rsd2 wrote this content."""
        return digest in self.digests.get(part, ())

    @property
    def image_names(self) -> list[str]:
        """Those of all groups."""
        return [name for group in self.images for name in group]


def record_path(path: Path, *, is_folder: bool = False) -> Path:
    """Where the record of a file or a folder is kept."""
    return path / RECORDS / "folder.record" if is_folder else path.parent / RECORDS / f"{short_name(path.name)}.json"


def read_record(path: Path, *, is_folder: bool = False) -> Record | None:
    """The record of a file or a folder, which may lie in an archive."""
    if os.path.isfile(file := local_file(record_path(path, is_folder=is_folder))):
        return Record.parse(file.read_bytes())
    file = local_file(path / _VERSION_0 if is_folder else path.with_name(f".{path.name}{_VERSION_0}"))
    return Record(file.read_text(encoding="utf-8", errors="replace")) if os.path.isfile(file) else None


def write_record(path: Path, record: Record, *, is_folder: bool = False) -> None:
    """Store it in place of any other."""
    write_text(record_path(path, is_folder=is_folder), record.dump())


def kind_in(text: str) -> str:
    """The kind of output that a header or a layer's description states, or ""."""
    return next((kind for kind in (*CONVERTED, DETECTIONS, SURVEY_LAYER, MARK) if kind in text), "")


def kind_of(path: Path) -> str:
    """What rsd2 wrote this file as, or "" if it is the user's.

    A table of detections that was changed is the user's. A converted one stays what it was, since it is there to be
    corrected.
    """
    suffix = path.suffix.lower()
    try:
        if suffix in _MARKED_SUFFIXES:
            with local_file(path).open("rb") as file:
                if kind := kind_in(file.read(_HEAD_BYTES).decode("latin-1")):
                    return kind
        if suffix in (".csv", ".json", ".geojson", ".parquet", ".zip") and (record := read_record(path)):
            is_own = record.kind in CONVERTED or record.matches(content_digest(local_file(path)))
            return record.kind if is_own else ""
    except OSError:  # whoever reads it will say why
        pass
    return ""


def outputs_among(files: Iterable[Path], root: Path) -> dict[Path, str]:
    """The kind of each of the files below `root` that rsd2 wrote, or that lies in a folder that it wrote."""

    @functools.cache
    def kind_of_folder(folder: Path) -> str:
        if folder in (root, folder.parent):
            return ""
        record = read_record(folder, is_folder=True)
        return record.kind if record else kind_of_folder(folder.parent)

    return {file: kind for file in files if (kind := kind_of(file) or kind_of_folder(file.parent))}
