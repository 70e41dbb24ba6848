"""Pascal VOC XML: an <annotation> for each image, with an <object> for each label.

Coordinates are taken as written: today's tools count from 0. Tools add to it:

- CVAT writes a rotated box unrotated, with an attribute `rotation` in degrees clockwise about its centre.
- Roboflow, SSDD and DroneVehicle list corners as <x1>, <y1>, <x2>, ... in a <polygon> or a <rotated_bndbox>.
- ArcGIS Pro writes a class value as the name. The name itself is in its .emd file.

The dialects whose objects have other shapes are in files of their own, and one folder may mix them.
"""

import re
from collections import defaultdict
from itertools import combinations
from pathlib import Path

from rsd2.io.labels.class_names import arcgis_names
from rsd2.io.labels.formats import dior, fair1m, labelme_xml, rolabelimg
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.values import is_true, to_number
from rsd2.io.labels.xml_file import Element, XmlFile, text_of
from rsd2.structures.labels import Label, box_label, point_label, polygon_label

_ROOT = re.compile(r"<(\w+:)?annotation[\s>/]|<!DOCTYPE\s+annotation", re.IGNORECASE)
_DIALECTS = {"dior-r": dior, "rolabelimg": rolabelimg, "fair1m": fair1m, "labelme-xml": labelme_xml}
DIALECTS = ("voc", *_DIALECTS)
_ANGLE = re.compile(r"angle|rotat|theta|^obb|^rbb?ox")
_SIDES = ("xmin", "ymin", "xmax", "ymax")
_PLAIN = frozenset({"name", "bndbox", "difficult", "pose", "truncated", "occluded"})  # children that need no look


def find(reading: Reading) -> list[Path]:
    """The files that could be in this format."""
    return reading.folder.among_namesakes(reading.folder.starting_with(_ROOT.search, ".xml"), ".xml")


def by_dialect(reading: Reading, files: list[Path]) -> dict[str, list[Path]]:
    """The files under the name of their dialect.

    They stay together unless folders of different dialects label the same images, as DIOR's upright and rotated do.
    """
    folders = defaultdict(list)
    for path in files:
        folders[path.parent].append(path)
    dialects: dict[str, list[Path]] = defaultdict(list)
    for paths in folders.values():
        heads = "".join(reading.text.head(path) for path in paths[:: len(paths) // 50 + 1]).lower()
        dialects[next((name for name, module in _DIALECTS.items() if module.MARK in heads), "voc")] += paths
    if len(dialects) <= 1:
        return dialects
    labelled = [{reading.folder.index.find(path.stem, path) for path in paths} - {None} for paths in dialects.values()]
    if any(first & second for first, second in combinations(labelled, 2)):
        return dialects
    return {max(dialects, key=lambda name: (name != "voc", len(dialects[name]))): files}


def read(reading: Reading, files: list[Path]) -> None:
    """Add the files' labels to their images."""
    names_for = arcgis_names(reading)
    for path in files:
        file = XmlFile(reading.text, path)
        root = file.root
        if root.tag != "annotation":
            reading.report("ignored file", f"its root is <{root.tag}>, not <annotation>", path)
            continue
        names = names_for(path.parent)
        objects = [element for element in root.iter("object") if not labelme_xml.is_deleted(element)]
        labels = [_label(reading, file, element, names) for element in objects]
        stated = text_of(root, "filename") or text_of(root, "path") or text_of(root, fair1m.FILE_NAME)
        if image := reading.find_namesake(path, stated, len(labels)):
            size = file.size("size/width", "size/height")
            reading.add(image, labels, path, size if all(size) else file.size(*labelme_xml.SIZE))


def _label(reading: Reading, file: XmlFile, element: Element, names: dict[str, str]) -> Label:
    name = text_of(element, "name") or fair1m.name_of(element)
    if not name:
        raise file.error(element, "an <object> has no <name>")
    name = names.get(name, name)
    boxes = element.findall("bndbox")
    if len(boxes) > 1:
        raise file.error(element, f"the object {name} has {len(boxes)} <bndbox>; give each an <object> of its own")
    if boxes and len(boxes[0]) == 4 and _PLAIN.issuperset([child.tag for child in element]):
        label = _upright(file, element, boxes[0], name)
    else:
        label = _shaped(reading, file, element, name)
    return label._replace(difficult=True) if is_true(element.findtext("difficult")) else label


def _upright(file: XmlFile, element: Element, box: Element, name: str, degrees: float = 0.0) -> Label:
    x1, y1, x2, y2 = file.numbers(box, _SIDES)
    return box_label(name, (x1, y1, x2, y2), degrees, element.sourceline)


def _shaped(reading: Reading, file: XmlFile, element: Element, name: str) -> Label:
    """An object that is more than a plain <bndbox>."""
    if label := dior.shape(file, element, name) or rolabelimg.shape(file, element, name):
        return label
    box = element.find("bndbox")
    if box is None and (label := fair1m.shape(file, element, name) or labelme_xml.shape(file, element, name)):
        return label
    line = element.sourceline
    corners = _numbered_corners(file, element)
    if box is not None and (box.find("xmin") is not None or not corners):
        label = _upright(file, element, box, name, _cvat_rotation(file, element))
        if corners:
            return label._replace(outline=polygon_label(name, corners).outline)
        angles = [child for child in (*element, *box) if _ANGLE.search(child.tag)]
        if any(len(child) or to_number(child.text or "") for child in angles):
            message = f"<{angles[0].tag}> has no known unit or direction, so the <bndbox> is used as it is"
            reading.report("angle not applied", message, file.path, line)
        return label
    if corners:
        return polygon_label(name, corners, line)
    if (point := element.find("point")) is not None:
        x, y = file.numbers(point, ("x", "y"))
        return point_label(name, x, y, line)
    raise file.error(element, f"the object {name} has no <bndbox>")


def _numbered_corners(file: XmlFile, element: Element) -> list[float]:
    for tag in ("rotated_bndbox", "robndbox", "polygon", "bndbox"):
        shape = element.find(tag)
        if shape is not None and shape.find("x3") is not None:
            count = sum(child.tag[0] == "x" and child.tag[1:].isdecimal() for child in shape)
            first = 0 if shape.find("x0") is not None else 1
            return file.numbers(shape, [f"{axis}{number}" for number in range(first, first + count) for axis in "xy"])
    return []


def _cvat_rotation(file: XmlFile, element: Element) -> float:
    for attributes in element.findall("attributes"):
        for attribute in attributes:
            if text_of(attribute, "name") == "rotation":
                return file.numbers(attribute, ["value"])[0]
    return 0.0
