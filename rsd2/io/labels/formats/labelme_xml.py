"""MIT's LabelMe, which CVAT exports too: VOC-like XML with a <polygon> of <pt>, or the <box> of a <segm>.

A <deleted> object is none. A <type> of `bounding_box` is a box, to which CVAT adds `rotation=30.0` in <attributes>, in
degrees clockwise about its centre. One <pt> is a point.
"""

import re

from rsd2.io.labels.values import is_true, to_numbers
from rsd2.io.labels.xml_file import Element, XmlFile, text_of
from rsd2.structures.labels import Label, bounds, box_label, point_label, polygon_label

MARK = "<pt>"
SIZE = "imagesize/ncols", "imagesize/nrows"
_ROTATION = re.compile(r"\brotation\s*=\s*([^\s,]+)")


def is_deleted(element: Element) -> bool:
    """Tell whether an <object> was removed in the tool."""
    return is_true(element.findtext("deleted"))


def shape(file: XmlFile, element: Element, name: str) -> Label | None:
    """The label of an <object>, if it is in this dialect."""
    line = element.sourceline
    polygon = element.find("polygon")
    if polygon is None:
        box = element.find("segm/box")
        if box is None:
            return None
        return Label(name, bounds(file.numbers(box, ("xmin", "ymin", "xmax", "ymax"))), where=line)
    points = []
    for point in polygon.iter("pt"):
        points += file.numbers(point, ("x", "y"))
    if not points:
        return None
    if len(points) == 2:
        return point_label(name, points[0], points[1], line)
    if text_of(element, "type") == "bounding_box":
        rotations = to_numbers(_ROTATION.findall(text_of(element, "attributes")), file.path, line)
        return box_label(name, bounds(points), sum(rotations), line)
    return polygon_label(name, points, line)
