"""CVAT's own XML, "for images" and "for video". Coordinates are in pixels.

A <box> or an <ellipse> is turned by its `rotation`, in degrees clockwise about its centre. A <mask> has runs along the
rows of its own box. Each of <points> is an object. Polygons of one `group_id` and one label are one object.

For video, a <track> has a shape for each frame, and `outside="1"` says that the object is not there. The frames are
the images `frame_000000`, `frame_000001`, ...
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from rsd2.errors import FileError
from rsd2.io.labels.given_splits import mark_splits
from rsd2.io.labels.masks import from_runs, join_groups, mask_label
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import expecting
from rsd2.io.labels.values import is_true, to_number, to_numbers
from rsd2.io.labels.xml_file import Element, XmlFile, root_tag, text_of
from rsd2.structures.labels import (
    Label,
    LabelledImage,
    bounds,
    box_label,
    centered,
    ellipse_label,
    point_label,
    polygon_label,
)

_MARK = re.compile(r"<(meta|image|track)[\s>]", re.IGNORECASE)
_FRAME = re.compile(r"frame_(\d{6,9})")
Shapes = list[tuple[Element, Element]]  # each shape, and the element with its label: itself, or its track


def find(reading: Reading) -> list[Path]:
    """The files that could be in this format."""
    return reading.folder.starting_with(lambda head: root_tag(head) == "annotations" and _MARK.search(head), ".xml")


def read(reading: Reading, files: list[Path]) -> None:
    """Add the files' labels to their images."""
    for path in files:
        file = XmlFile(reading.text, path)
        labels = file.root.findall("meta/*/labels/label")
        reading.declare([text_of(label, "name") for label in labels if not text_of(label, "parent")], path)
        for element in file.root.findall("image"):
            subset = element.get("subset", "")
            shapes = [(shape, shape) for shape in element if shape.tag != "tag"]
            reference = f"{subset}/{element.get('name', '')}".lstrip("/")  # a project has a folder for each subset
            if image := reading.find_image(reference, path, len(shapes), element.sourceline):
                size = to_number(element.get("width", "")) or 0, to_number(element.get("height", "")) or 0
                mark_splits(reading, image, path, subset)
                reading.add(image, _labels(reading, file, shapes, image), path, size)
        if file.root.find("track") is not None:
            _read_tracks(reading, file)


def _read_tracks(reading: Reading, file: XmlFile) -> None:
    frames: dict[tuple[str, int], Shapes] = defaultdict(list)
    for track in file.root.findall("track"):
        for shape in track:
            if shape.tag not in ("attribute", "track") and not is_true(shape.get("outside")):
                with expecting("a frame's number", file.path, shape.sourceline):
                    frames[track.get("subset", ""), int(shape.attrib["frame"])].append((shape, track))
    names = _frame_names(reading, file)
    for (subset, frame), shapes in sorted(frames.items()):
        reference = f"{subset}/{names.get(frame, f'frame_{frame:06}')}".lstrip("/")
        if image := reading.find_image(reference, file.path, len(shapes)):
            mark_splits(reading, image, file.path, subset)
            size = file.size("meta//original_size/width", "meta//original_size/height")
            reading.add(image, _labels(reading, file, shapes, image), file.path, size)
    # Every frame of the task was looked at, so one that no track enters is empty.
    first, last = file.size("meta/*/start_frame", "meta/*/stop_frame")
    for path in reading.folder.index.paths:
        match = _FRAME.fullmatch(path.stem)
        in_task = first <= int(match[1]) <= (last or float("inf")) if match else path.name in names.values()
        if in_task and path.is_relative_to(file.path.parent) and (image := reading.image(path)):
            mark_splits(reading, image, file.path)


def _frame_names(reading: Reading, file: XmlFile) -> dict[int, str]:
    """A task that was made from images numbers them in the order of their names. Empty for a video's frames."""
    paths = [
        path for path in reading.folder.index.paths if path.is_relative_to(file.path.parent)
    ] or reading.folder.index.paths
    if any(_FRAME.fullmatch(path.stem) for path in paths):
        return {}
    first, count = file.size("meta/*/start_frame", "meta/*/size")
    if first or count != len(paths):
        cause = "its tracks are in numbered frames, but no image is named like frame_000000; export `CVAT for images`"
        raise FileError(file.path, cause)
    reading.report("assumed order", "the frames are taken to be the images in the order of their names", file.path)
    return dict(enumerate(sorted(path.name for path in paths)))


def _labels(reading: Reading, file: XmlFile, shapes: Shapes, image: LabelledImage) -> list[Label]:
    grouped = []
    for shape, owner in shapes:
        if not (name := owner.get("label", "").strip()):
            raise file.error(owner, f"a <{owner.tag}> has no label")
        group = owner.get("group_id") if shape.tag == "polygon" and owner.get("group_id") != "0" else None
        flags = {child.get("name", "").lower() for child in shape if is_true(child.text)}
        for label in _shapes(reading, file, shape, name, image):
            if flags:
                label = label._replace(difficult="difficult" in flags, crowd=bool(flags & {"is_crowd", "iscrowd"}))
            grouped.append((group, label))
    return join_groups(grouped)


def _shapes(reading: Reading, file: XmlFile, shape: Element, name: str, image: LabelledImage) -> Iterator[Label]:
    line = shape.sourceline
    degrees = file.attributes(shape, ["rotation"])[0] if shape.get("rotation") else 0.0
    if shape.tag == "box":
        x1, y1, x2, y2 = file.attributes(shape, ("xtl", "ytl", "xbr", "ybr"))
        yield box_label(name, (x1, y1, x2, y2), degrees, line)
    elif shape.tag == "ellipse":
        x, y, across, down = file.attributes(shape, ("cx", "cy", "rx", "ry"))
        yield ellipse_label(name, centered(x, y, 2 * across, 2 * down), degrees, line)
    elif shape.tag == "polygon":
        yield polygon_label(name, _points(file, shape), line)
    elif shape.tag == "points":
        points = _points(file, shape)
        yield from (point_label(name, x, y, line) for x, y in zip(points[::2], points[1::2], strict=True))
    elif shape.tag == "mask":
        with expecting("a mask", file.path, line):
            left, top, width, height = map(int, file.attributes(shape, ("left", "top", "width", "height")))
            if width > image.width or height > image.height:
                raise file.error(shape, f"a mask of {width} x {height} px is larger than {image.path.name}")
            patch = from_runs([int(run) for run in shape.attrib["rle"].split(",")], width, height)
        yield mask_label(name, patch, left, top, image, line)
    elif shape.tag == "cuboid":
        corners = [f"{axis}{corner}{face}" for face in "12" for corner in ("tl", "bl", "tr", "br") for axis in "xy"]
        yield Label(name, bounds(file.attributes(shape, corners)), where=line)
    else:
        reading.skip_shape(shape.tag, name, file.path, line)


def _points(file: XmlFile, shape: Element) -> list[float]:
    pairs = [pair.split(",") for pair in shape.get("points", "").strip("; ").split(";")]
    if any(len(pair) != 2 for pair in pairs):
        raise file.error(shape, 'expected points="x,y;x,y;..."')
    return to_numbers([value for pair in pairs for value in pair], file.path, shape.sourceline)
