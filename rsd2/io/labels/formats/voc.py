"""Pascal VOC XML. Coordinates are taken as written: today's tools count from 0."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

from rsd2.errors import FileError
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import to_number, to_numbers
from rsd2.structures.labels import Label

_ROOT = re.compile(r"<(\w+:)?annotation[\s>/]|<!DOCTYPE\s+annotation", re.IGNORECASE)


def find(reading: Reading) -> list[Path]:
    """Also whatever XML lies among them under an image's name, so that an emptied file is an error."""
    files = reading.with_suffix(".xml")
    marked = {path for path in files if _ROOT.search(reading.text.head(path))}
    folders = {path.parent for path in marked}
    return [path for path in files if path in marked or (path.parent in folders and reading.index.named(path.stem))]


def read(reading: Reading, files: list[Path]) -> None:
    for path in files:
        root = reading.text.xml(path)
        if root.tag != "annotation":
            reading.report("ignored file", f"its root is <{root.tag}>, not <annotation>", path)
            continue
        labels = [_label(element, path) for element in root.findall("object") + root.findall("objects/object")]
        # The file's own name comes first: <filename> goes stale when images are renamed.
        stated = _text(root, "filename") or _text(root, "path")
        agrees = stated and reading.index.named(stated) == reading.index.named(path.stem)
        reference = (
            re.split(r"[\\/]", stated)[-1] if agrees else path.stem if reading.index.named(path.stem) else stated
        )
        if image := reading.find_image(reference or path.stem, path, len(labels)):
            size = to_number(_text(root, "size/width")) or 0, to_number(_text(root, "size/height")) or 0
            reading.add(image, labels, path, size)


def _text(element: Element, tag: str) -> str:
    return element.findtext(tag, "").strip()


def _label(element: Element, path: Path) -> Label:
    line, box = int(element.attrib["line"]), element.find("bndbox")
    if not (name := _text(element, "name")):
        raise FileError(path, "an <object> has no <name>", line)
    if box is None:
        raise FileError(path, f"the object {name} has no <bndbox>", line)
    corners = []
    for tag in ("xmin", "ymin", "xmax", "ymax"):
        if (value := box.find(tag)) is None:
            raise FileError(path, f"the <bndbox> of {name} has no <{tag}>", line)
        corners += to_numbers([(value.text or "").strip()], path, int(value.attrib["line"]))
    x1, y1, x2, y2 = corners
    return Label(name, (x1, y1, x2, y2), difficult=_text(element, "difficult").lower() in ("1", "true"), where=line)
