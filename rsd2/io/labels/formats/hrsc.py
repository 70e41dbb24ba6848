"""HRSC2016: an <HRSC_Image> for each image, with an <HRSC_Object> for each ship.

The rotated box is <mbox_cx>, <mbox_cy>, <mbox_w>, <mbox_h> and <mbox_ang>, in radians clockwise. The class is the
<Class_ID>, or its English name where the data set's sysdata.xml is there.
"""

import math
from pathlib import Path

from rsd2.io.folder import fold
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.values import is_true
from rsd2.io.labels.xml_file import Element, XmlFile, root_tag, text_of
from rsd2.structures.labels import Label, box_label, centered


def find(reading: Reading) -> list[Path]:
    """The files that could be in this format."""
    found = reading.folder.starting_with(lambda head: root_tag(head) == "hrsc_image", ".xml", size=1024)
    return reading.folder.among_namesakes(found, ".xml")


def read(reading: Reading, files: list[Path]) -> None:
    """Add the files' labels to their images."""
    names = {
        text_of(element, "class_id"): text_of(element, "class_engname")
        for path in reading.folder.with_suffix(".xml")
        if fold(path.name) == "sysdata.xml"
        for element in XmlFile(reading.text, path).root.iter("hrsc_class")
    }
    for path in files:
        file = XmlFile(reading.text, path)
        labels = [_label(file, element, names) for element in file.root.iter("hrsc_object")]
        if image := reading.find_namesake(path, text_of(file.root, "img_filename"), len(labels)):
            reading.add(image, labels, path, file.size("img_sizewidth", "img_sizeheight"))


def _label(file: XmlFile, element: Element, names: dict[str, str]) -> Label:
    if not (category := text_of(element, "class_id")):
        raise file.error(element, "an <HRSC_Object> has no <Class_ID>")
    x, y, width, height, angle = file.numbers(element, ("mbox_cx", "mbox_cy", "mbox_w", "mbox_h", "mbox_ang"))
    name = names.get(category) or category
    label = box_label(name, centered(x, y, width, height), math.degrees(angle), element.sourceline)
    return label._replace(difficult=True) if is_true(element.findtext("difficult")) else label
