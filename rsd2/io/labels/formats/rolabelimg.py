"""roLabelImg and labelImg2: VOC XML whose <robndbox> has <cx>, <cy>, <w>, <h> and an <angle> in radians, clockwise."""

import math

from rsd2.io.labels.xml_file import Element, XmlFile
from rsd2.structures.labels import Label, box_label, centered

MARK = "<robndbox"


def shape(file: XmlFile, element: Element, name: str) -> Label | None:
    """The label of an <object>, if it is in this dialect."""
    box = element.find("robndbox")
    if box is None or box.find("x3") is not None:
        return None
    x, y, width, height, angle = file.numbers(box, ("cx", "cy", "w", "h", "angle"))
    if abs(angle) > 2 * math.pi + 0.1:
        raise file.error(box, f"roLabelImg's <angle> is in radians, but this one is {angle:g}; convert it from degrees")
    return box_label(name, centered(x, y, width, height), math.degrees(angle), element.sourceline)
