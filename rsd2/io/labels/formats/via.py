"""The VGG Image Annotator: the JSON, project and CSV of versions 1 and 2, and the project of 3. All is in pixels.

A region has `shape_attributes` and `region_attributes`. An ellipse's `theta` is in radians, clockwise. Users name the
attributes themselves, so the class is the only one that has values, or the one with a name such as `class`, or the
one that --label-field names.

Version 3 lists regions under `metadata`, each with `xy`: the number of a shape, and then its coordinates.
"""

import math
import re
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

from rsd2.errors import FileError
from rsd2.io.labels import csv_file
from rsd2.io.labels.class_names import CLASS_FIELDS, first_class
from rsd2.io.labels.given_splits import mark_splits
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import expecting, parse_json
from rsd2.io.labels.values import simplify
from rsd2.structures.labels import Label, Where, centered, ellipse_label, point_label, polygon_label

_MARK = re.compile(r'"(shape_attributes|_via_img_metadata|vid_list|fid_list)"\s*:')
# Version 3's shapes by number, with the names that version 2 has for them and for their coordinates.
_SHAPES = {
    1: ("point", "cx", "cy"),
    2: ("rect", "x", "y", "width", "height"),
    3: ("circle", "cx", "cy", "r"),
    4: ("ellipse", "cx", "cy", "rx", "ry"),
}
_PATHS = {5: "line", 6: "polyline", 7: "polygon", 8: "extreme points", 9: "circle through three points"}
_COLUMNS = ("filename", "regionshapeattributes", "regionattributes")


class _Region(NamedTuple):
    shape: dict[str, Any]
    attributes: dict[str, Any]
    where: Where


def find(reading: Reading) -> list[Path]:
    """The files that could be in this format."""
    return reading.folder.starting_with(_MARK.search, ".json", size=2**20) + reading.folder.starting_with(
        _header, *csv_file.SUFFIXES
    )


def _header(text: str) -> csv_file.Header | None:
    return csv_file.find_header(text, lambda header: set(header.names) >= set(_COLUMNS))


def read(reading: Reading, files: list[Path]) -> None:
    """Add the files' labels to their images."""
    for path in files:
        with expecting("VIA's images and regions", path):
            images = _from_json(reading, path) if path.suffix.lower() == ".json" else _from_csv(reading, path)
            field = _class_field(reading, [region for regions in images.values() for region in regions], path)
        for reference, regions in images.items():
            if image := reading.find_image(reference, path, len(regions)):
                with expecting(f"VIA's shapes in {reference}", path):
                    labels = [label for region in regions if (label := _label(reading, region, field, path))]
                mark_splits(reading, image, path)
                reading.add(image, labels, path)


def _from_json(reading: Reading, path: Path) -> dict[str, list[_Region]]:
    content = reading.text.json(path)
    if "metadata" in content and "view" in content:
        return _from_version_3(content)
    entries = content if isinstance(content, list) else content.get("_via_img_metadata", content).values()
    images: dict[str, list[_Region]] = defaultdict(list)
    for entry in entries:
        name = str(entry["filename"])
        regions = entry.get("regions") or []
        images[name] += [
            _Region(region["shape_attributes"], region.get("region_attributes") or {}, f"{name}, region {number}")
            for number, region in enumerate(regions.values() if isinstance(regions, dict) else regions, 1)
        ]
    return images


def _from_version_3(project: dict[str, Any]) -> dict[str, list[_Region]]:
    files = {view: str(entry["fid_list"][0]) for view, entry in project["view"].items()}
    names = {view: str(project["file"][file]["fname"]) for view, file in files.items()}
    images: dict[str, list[_Region]] = {name: [] for name in names.values()}
    for key, entry in project["metadata"].items():
        if not entry["xy"]:  # it describes the whole image
            continue
        number, *values = entry["xy"]
        if number in _SHAPES:
            name, *keys = _SHAPES[number]
            shape = {"name": name, **dict(zip(keys, values, strict=True))}
        else:
            shape = {"name": _PATHS[number], "all_points_x": values[::2], "all_points_y": values[1::2]}
        attributes = dict(_attribute(project["attribute"][field], value) for field, value in entry["av"].items())
        images[names[str(entry["vid"])]].append(_Region(shape, attributes, f"region {key}"))
    return images


def _attribute(definition: dict[str, Any], value: Any) -> tuple[str, Any]:
    """A name and a value. A choice is stored as the keys of its options, with commas between."""
    options = definition.get("options")
    return definition["aname"], {
        options.get(key, key): bool(key) for key in str(value).split(",")
    } if options else value


def _from_csv(reading: Reading, path: Path) -> dict[str, list[_Region]]:
    table = csv_file.Table(reading.text, path, _header, "the header of VIA's export")
    name, shape, attributes = map(table.header.names.index, _COLUMNS)
    images: dict[str, list[_Region]] = {}
    for line, cells in table.rows:
        regions = images.setdefault(cells[name], [])
        if outline := parse_json(cells[shape] or "{}", path, line):
            regions.append(_Region(outline, parse_json(cells[attributes] or "{}", path, line), line))
    return images


def _class_field(reading: Reading, regions: list[_Region], path: Path) -> str | None:
    keys = dict.fromkeys(key for region in regions for key, value in region.attributes.items() if _values(value))
    fields = {simplify(key): key for key in keys}
    wanted = reading.folder.options.label_field
    if wanted and regions and simplify(wanted) not in fields:
        raise FileError(path, f"has no attribute {wanted!r}, only: {', '.join(keys) or 'none'}")
    if wanted or len(fields) <= 1:
        return fields.get(simplify(wanted)) if wanted else next(iter(keys), None)
    usual = [fields[name] for name in CLASS_FIELDS if name in fields]
    # VIA's own examples have both `name`, an object's own, and `type`, its class.
    if not usual or (len(usual) > 1 and simplify(usual[0]) in ("name", "type")):
        raise FileError(path, f"the class could be any of {', '.join(keys)}; choose one with --label-field")
    return usual[0]


def _values(value: Any) -> list[str]:
    """A text, or the ticked ones of some check boxes."""
    if isinstance(value, dict):
        return [key for key, is_ticked in value.items() if is_ticked]
    return [text] if value is not None and (text := str(value).strip()) else []


def _label(reading: Reading, region: _Region, field: str | None, path: Path) -> Label | None:
    shape, attributes, where = region
    names = _values(attributes.get(field)) if field else ["object"]
    name = first_class(reading, names, path, where)
    kind = shape["name"].strip().lower()
    if kind == "rect":
        x = float(shape["x"])
        y = float(shape["y"])
        return Label(name, (x, y, x + float(shape["width"]), y + float(shape["height"])), where=where)
    if kind in ("polygon", "extreme points"):
        corners = zip(shape["all_points_x"], shape["all_points_y"], strict=True)
        label = polygon_label(name, [float(value) for corner in corners for value in corner], where)
        return label if kind == "polygon" else label._replace(outline=None)
    if kind in ("circle", "ellipse"):
        radii = (shape["r"], shape["r"]) if kind == "circle" else (shape["rx"], shape["ry"])
        box = centered(float(shape["cx"]), float(shape["cy"]), 2 * float(radii[0]), 2 * float(radii[1]))
        return ellipse_label(name, box, math.degrees(float(shape.get("theta") or 0)), where)
    if kind == "point":
        return point_label(name, float(shape["cx"]), float(shape["cy"]), where)
    reading.skip_shape(kind, name, path, where)
    return None
