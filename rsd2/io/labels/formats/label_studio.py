"""Label Studio's JSON, JSON-MIN and CSV. Coordinates are in per cent of the image.

A rectangle is turned about its first corner, and an ellipse about its centre, in degrees clockwise. A brush stroke is
a run-length mask of the whole image. Predictions and cancelled annotations are no labels. Where several people
labelled one image, the annotation marked as ground truth is read, or else the last.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import parse_qs, unquote

import numpy as np

from rsd2.errors import FileError
from rsd2.io.folder import is_image
from rsd2.io.labels import csv_file
from rsd2.io.labels.class_names import first_class
from rsd2.io.labels.given_splits import mark_splits
from rsd2.io.labels.masks import mask_label
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import expecting, parse_json
from rsd2.io.labels.values import simplify
from rsd2.structures.labels import Label, LabelledImage, centered, ellipse_label, point_label, polygon_label, turn

_MARK = re.compile(r'"original_width"+\s*:|"(rectangle|polygon|ellipse|keypoint|brush)labels"+\s*:')
_CLASS_KEYS = ("rectanglelabels", "polygonlabels", "ellipselabels", "keypointlabels", "brushlabels", "labels")
_SHAPE_KEYS = frozenset({"x", "points", "rle", "vertices", "sequence", "imageDataURL"})
Region = dict[str, Any]  # a result's value with the image's size, as JSON-MIN has it


class _Annotation(NamedTuple):
    """One person's work on one image."""

    image: str
    regions: list[Region]
    rank: tuple[bool, str]  # whether it is ground truth, and when it was last changed
    line: int | None = None


def find(reading: Reading) -> list[Path]:
    """The files that could be in this format."""
    return reading.folder.starting_with(_MARK.search, ".json", *csv_file.SUFFIXES, size=2**20)


def read(reading: Reading, files: list[Path]) -> None:
    """Add the files' labels to their images."""
    for path in files:
        by_image = defaultdict(list)
        for annotation in (_from_json if path.suffix.lower() == ".json" else _from_csv)(reading, path):
            by_image[annotation.image].append(annotation)
        for reference, annotations in by_image.items():
            chosen = max(reversed(annotations), key=lambda annotation: annotation.rank)
            if len(annotations) > 1:
                which = "the ground truth" if chosen.rank[0] else "the last"
                message = f"{reference} has {len(annotations)} annotations; {which} is read"
                reading.report("several annotations", message, path, chosen.line)
            if image := reading.find_image(reference, path, len(chosen.regions), chosen.line):
                with expecting(f"Label Studio's regions in {reference}", path, chosen.line):
                    _add(reading, image, chosen, path)


def _from_json(reading: Reading, path: Path) -> Iterator[_Annotation]:
    content = reading.text.json(path)
    for number, task in enumerate(content if isinstance(content, list) else [content], 1):
        with expecting(f"a task of Label Studio in entry {number}", path):
            if not isinstance(task.get("data"), dict):
                yield from _flat(reading, task, path)
                continue
            for annotation in task.get("annotations") or task.get("completions") or []:
                if not annotation.get("was_cancelled") and not annotation.get("skipped"):
                    rank = bool(annotation.get("ground_truth")), str(annotation.get("updated_at", ""))
                    regions = _regions(annotation["result"], reading.folder.options.label_field)
                    yield _Annotation(_image_in(reading, task["data"], path), regions, rank)


def _from_csv(reading: Reading, path: Path) -> Iterator[_Annotation]:
    def fits(header: csv_file.Header) -> bool:
        return len(header.titles) > 1 and header.column("annotationid", "id", "image") is not None

    table = csv_file.Table(reading.text, path, lambda text: csv_file.find_header(text, fits), "Label Studio's header")
    for line, cells in table.rows:
        values = [parse_json(cell, path, line) if cell.startswith(("[{", "[[", '["')) else cell for cell in cells]
        yield from _flat(reading, dict(zip(table.header.titles, values, strict=False)), path, line)


def _flat(reading: Reading, row: dict[str, Any], path: Path, line: int | None = None) -> Iterator[_Annotation]:
    """A row of JSON-MIN or CSV. It has a list for each tool, and a tool for classes repeats the shapes of another."""
    lists = {key: value for key, value in row.items() if isinstance(value, list)}
    tools = [items for items in lists.values() if items and all(_is_region(item) for item in items)]
    named = [region for items in tools for region in items if _class_of(region)]
    unnamed = [region for items in tools for region in items if not _class_of(region)]
    places = {_place(region) for region in named} if unnamed else set()
    regions = named + [region for region in unnamed if _place(region) not in places]
    if regions or row.get("annotation_id", True):  # a task that nobody labelled has an empty one
        yield _Annotation(_image_in(reading, row, path), regions, (False, str(row.get("updated_at", ""))), line)


def _is_region(value: Any) -> bool:
    return isinstance(value, dict) and not _SHAPE_KEYS.isdisjoint(value)


def _place(region: Region) -> str:
    return str([region.get(key) for key in ("x", "y", "width", "height", "points", "rle")])


def _regions(results: list[dict[str, Any]], label_field: str | None) -> list[Region]:
    """Results of one id are one region: its shape, and what further tools say of it."""
    regions: dict[Any, Region] = {}
    for number, result in enumerate(results):
        value = result.get("value", {})
        if _is_region(value):
            region = regions.setdefault(result.get("id") or number, {})
            region.update(value)
            for key in ("original_width", "original_height", "image_rotation"):
                region[key] = result.get(key)
            if label_field and simplify(str(result.get("from_name"))) == simplify(label_field):
                region["chosen"] = value.get(result["type"])
    return list(regions.values())


def _class_of(region: Region) -> list[Any]:
    for key in ("chosen", *_CLASS_KEYS, "choices"):
        if region.get(key):
            return region[key] if isinstance(region[key], list) else [region[key]]
    return []


def _image_in(reading: Reading, data: dict[str, Any], path: Path) -> str:
    """The image's path. The project decides which key holds it, and it may be a URL."""
    references = {key: _without_query(value) for key, value in data.items() if isinstance(value, str) and value}
    if "image" in references:
        return references["image"]
    for reference in references.values():
        if is_image(Path(reference)) or ("/" in reference and reading.folder.images_named(reference)):
            return reference
    raise FileError(path, f"a task names no image; its keys are {', '.join(data)}")


def _without_query(url: str) -> str:
    """Local files are served as /data/local-files/?d=folder/a.jpg, and signed links end in their signature."""
    location, _, query = url.partition("?")
    return parse_qs(query).get("d", [unquote(location) if "://" in location else location])[0]


def _add(reading: Reading, image: LabelledImage, annotation: _Annotation, path: Path) -> None:
    first = annotation.regions[0] if annotation.regions else {}
    stated = first.get("original_width"), first.get("original_height")
    # Per cents suit a resized copy too. A size that is turned is left for `add` to mend or report.
    size = (image.height, image.width) if stated == (image.height, image.width) else (image.width, image.height)
    if any(region.get("image_rotation") for region in annotation.regions):
        message = f"{image.path.name} was turned on screen; its labels are taken to be for the image as it is stored"
        reading.report("turned image", message, path, annotation.line)
    labels = []
    for number, region in enumerate(annotation.regions, 1):
        where = annotation.line or f"{image.path.name}, region {number}"
        name = first_class(reading, _class_of(region), path, where)
        if label := _label(region, name, size, image, where):
            labels.append(label)
        else:
            reading.skip_shape("line, a video track or a bitmap", name, path, where)
    mark_splits(reading, image, path)
    reading.add(image, labels, path, size)


def _label(region: Region, name: str, size: tuple[int, int], image: LabelledImage, where: int | str) -> Label | None:
    across = size[0] / 100
    down = size[1] / 100
    if "rle" in region:
        if (region["original_width"], region["original_height"]) != size:
            raise ValueError(f"a brush mask is for another size than {size[0]} x {size[1]} px")
        return mask_label(name, _unpack(region["rle"], *size), 0, 0, image, where)
    if "points" in region:
        return polygon_label(name, [value for x, y in region["points"] for value in (x * across, y * down)], where)
    if "x" not in region:
        return None
    x = float(region["x"]) * across
    y = float(region["y"]) * down
    degrees = float(region.get("rotation") or 0) % 360
    if "radiusX" in region:
        box = centered(x, y, 2 * region["radiusX"] * across, 2 * region["radiusY"] * down)
        return ellipse_label(name, box, degrees, where)
    if "height" not in region:  # a keypoint's `width` is that of its marker
        return point_label(name, x, y, where)
    right = x + float(region["width"]) * across
    bottom = y + float(region["height"]) * down
    if not degrees:
        return Label(name, (x, y, right, bottom), where=where)
    return polygon_label(name, turn([x, y, right, y, right, bottom, x, bottom], degrees, x, y), where)


def _unpack(packed: list[int], width: int, height: int) -> np.ndarray:
    """(height, width) of bool, from the alpha of an RGBA picture that is packed as a stream of bits.

    The stream starts with the count of values (32 bits), their size (5) and four sizes of a length (4 each). Each run
    then says whether it repeats one value (1), which size its length has (2), its length, and its values.
    """
    bits = (np.unpackbits(np.array(packed, np.uint8)) + ord("0")).tobytes()
    position = 0

    def take(count: int) -> int:
        nonlocal position
        position += count
        return int(bits[position - count : position], 2)

    if take(32) != 4 * width * height:
        raise ValueError(f"a brush mask does not have {width} x {height} px")
    value_size = take(5) + 1
    length_sizes = [take(4) + 1 for _ in range(4)]
    painted = np.zeros(4 * width * height, bool)
    start = 0
    while start < len(painted):
        repeats = take(1)
        end = start + 1 + take(length_sizes[take(2)])
        painted[start:end] = take(value_size) if repeats else [take(value_size) for _ in range(start, end)]
        start = end
    return painted[3::4].reshape(height, width)
