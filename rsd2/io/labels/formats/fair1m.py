"""FAIR1M: VOC-like XML. The class is in <possibleresult>, and <points> has a closed ring of `x,y` in pixels."""

from rsd2.io.labels.values import to_numbers
from rsd2.io.labels.xml_file import Element, XmlFile, text_of
from rsd2.structures.labels import Label, polygon_label

MARK = "<possibleresult"
FILE_NAME = "source/filename"


def name_of(element: Element) -> str:
    """The class of an <object>. Empty if it is not in this dialect."""
    result = element.find("possibleresult")
    return "" if result is None else text_of(result, "name")


def shape(file: XmlFile, element: Element, name: str) -> Label | None:
    """The label of an <object>, if it is in this dialect."""
    points = element.find("points")
    if points is None or points.find("point") is None:
        return None
    if (system := text_of(element, "coordinate")).lower() not in ("", "pixel"):
        raise file.error(element, f"its <coordinate> is {system}, but only pixels are read")
    fields = ",".join([point.text or "" for point in points]).split(",")
    if len(fields) != 2 * len(points):
        raise file.error(points, "expected `x,y` in each <point>")
    line = element.sourceline
    return polygon_label(name, to_numbers(fields, file.path, line), line)
