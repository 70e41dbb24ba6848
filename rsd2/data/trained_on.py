"""The images that a model has trained on, as its file lists them, so that scoring can leave them out.

Each image is listed under a digest of its bytes and one of its path, so that it is known after it has moved or got
overviews. The value is "" or, if only a part of it was trained on, that part in pixels as hexadecimal WKB.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import shapely

from rsd2.data.copies import fingerprint
from rsd2.data.shared_ground import SharedGround
from rsd2.io.files import bytes_digest
from rsd2.io.labels.coverage import less
from rsd2.progress_bar import progress_bar
from rsd2.structures.labels import LabelledImage


def describe_training(records: Sequence[dict[str, Any]], earlier: Mapping[str, str]) -> dict[str, str]:
    """The list for Detectron2's data set dicts, with that of a model that the run starts from."""
    listed = dict(earlier)
    for record in progress_bar(records, "listing", unit="image", leave=False):
        for key in _keys(Path(record["file_name"])):
            areas = [record.get("labelled_area"), *([_area(listed[key])] if key in listed else [])]
            listed[key] = "" if None in areas else shapely.union_all(areas).wkb_hex
    return listed


def never_trained_on(
    images: Sequence[LabelledImage], folder: Sequence[LabelledImage], listed: Mapping[str, str]
) -> list[LabelledImage] | None:
    """The `images`, less the ground of any in their `folder` that is listed. None if none there is."""
    seen: dict[Path, shapely.Geometry | None] = {}
    for image in progress_bar(folder if listed else (), "checking", unit="image", leave=False):
        for key in listed.keys() & _keys(image.path):
            seen[image.path] = _area(listed[key])
    if not seen:
        return None
    whole = [image for image in folder if image.path in seen and seen[image.path] is None]
    others = [
        less(image, seen[image.path]) if image.path in seen else image
        for image in images
        if seen.get(image.path, True) is not None
    ]
    others = [image for image in others if image.area is None or not image.area.is_empty]
    if not (whole and others):
        return others
    # A user who tests on another date of the same ground means to.
    return SharedGround(others + whole).unseen(range(len(others)), range(len(others), len(others + whole))) or others


def _keys(path: Path) -> tuple[str, str]:
    return fingerprint(path), bytes_digest(os.fsencode(os.path.realpath(path)))


def _area(text: object) -> shapely.Geometry | None:
    return shapely.from_wkb(text, on_invalid="ignore") if text and isinstance(text, str) else None
