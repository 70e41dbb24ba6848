"""Tell what rsd2 wrote from the user's own files, so that a result is never taken for imagery or labels."""

import re
from pathlib import Path

MARK = "made by rsd2"  # within the first bytes of every picture, GeoTIFF and JSON file of results
CSV_COLUMNS = ("image_path", "xmin", "ymin", "xmax", "ymax", "label", "score")
LAYER_FIELDS = ("label", "score", "image_path")
MEASURE_FIELDS = ("length", "width", "bearing")  # follow those in a layer of oriented boxes

_HEAD_BYTES = 2048
_SUFFIXES = {".csv", ".json", ".geojson", ".jpg", ".jpeg", ".png", ".tif", ".tiff", ".zip"}
_SIGNS = re.compile(
    b"|".join(
        [
            MARK.encode(),
            # A CSV has no room for a mark, and neither have scores.
            rb"\A(\xef\xbb\xbf)?" + ",".join(CSV_COLUMNS).encode() + rb"\b",
            rb'\A\{("split": "\w+", )?"version": \d+, "images": \d+, "voc_mAP"',
            # Version 0.1 left no mark.
            rb'"area": [\d.]+, "iscrowd": 0, "score": [\d.e-]+\}',
            rb'\], "annotations": \[\], "images": \[|"name": "detections",\n"features": \[\n\n\]',
            rb'"name": "detections",.*"properties": \{ "label": "[^\n]*", "score": [\d.e-]+, "image_path"',
        ]
    ),
    re.DOTALL,
)
# A user's archive may hold marked files, so only a mark on its first entry's own header counts.
_SUBMISSION = re.compile(rb"\APK\x03\x04.{26}Task[12]_[^/]*?\.txt.{4}" + MARK.encode(), re.DOTALL)


def is_own_output(path: Path, content: Path | None = None) -> bool:
    """Whether rsd2 wrote this file as a result. `content` is where its bytes are, if not at `path`."""
    if path.suffix.lower() not in _SUFFIXES:
        return False
    if path.name.endswith("_boxes.jpg") and path.parent.name.endswith("_drawn"):  # as version 0.1 named them
        return True
    try:
        with open(content or path, "rb") as file:
            signs = _SUBMISSION if path.suffix.lower() == ".zip" else _SIGNS
            return signs.search(file.read(_HEAD_BYTES)) is not None
    except OSError:  # whoever reads it will say why
        return False
