"""DIOR-R and MAR20: VOC XML whose <robndbox> has four corners, from <x_left_top> to <y_left_bottom>.

The <angle> beside it adds nothing to them.
"""

from rsd2.io.labels.xml_file import Element, XmlFile
from rsd2.structures.labels import Label, polygon_label

MARK = "<x_left_top"
_TAGS = [f"{axis}_{corner}" for corner in ("left_top", "right_top", "right_bottom", "left_bottom") for axis in "xy"]


def shape(file: XmlFile, element: Element, name: str) -> Label | None:
    """The label of an <object>, if it is in this dialect."""
    box = element.find("robndbox")
    if box is None or box.find(_TAGS[0]) is None:
        return None
    return polygon_label(name, file.numbers(box, _TAGS), element.sourceline)
