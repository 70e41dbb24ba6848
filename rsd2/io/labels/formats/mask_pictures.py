"""A mask picture for each image: binary, with a number or a colour for each class, or with one for each object.

With classes, an object is a region whose pixels touch by their sides. Classes are named by a list such as classes.txt,
CVAT's labelmap.txt, a table of values or colours such as class_dict.csv, or ArcGIS Pro's files.
"""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import shapely

from rsd2.errors import FileError
from rsd2.io.folder import ImageIndex, fold
from rsd2.io.labels.class_names import arcgis_names, numbered_names
from rsd2.io.labels.data_folder import NAME_FILES
from rsd2.io.labels.painted import COLOUR, Painted, colour_value, trace_picture
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.values import simplify, to_number
from rsd2.progress_bar import progress_bar
from rsd2.structures.labels import Label

_ONE_CLASS = "object"
_BACKGROUNDS = "background", "unlabeled", "unlabelled", "none", "nodata"
_VOID = 255  # beside small numbers, as in Pascal VOC
_SMALL_NUMBER = 100
_FEWEST_NUMBERED = 5  # objects in one picture, from which values that each have one region are taken for objects
_MOSTLY = 0.8
_OF_OBJECTS = re.compile(r"instance|segmentationobject")
_CHANNELS = {"r": 0, "red": 0, "g": 1, "green": 1, "b": 2, "blue": 2}
_LIST_OF_CLASSES = re.compile(r".*(class|label|colou?r).*\.(txt|csv|names)")


def find(reading: Reading) -> list[Path]:
    return list(reading.folder.masks)


def read_classes(reading: Reading, files: list[Path]) -> None:
    read(reading, files, of_objects=False)


def read_instances(reading: Reading, files: list[Path]) -> None:
    read(reading, files, of_objects=True)


def read(reading: Reading, files: list[Path], of_objects: bool | None = None) -> None:
    """`of_objects` says whether a value stands for an object or a class. By default the masks tell."""
    passed_over = {("masks or previews", file.parent) for file in files} | {("imagery", file) for file in files}
    reading.problems[:] = [problem for problem in reading.problems if (problem.kind, problem.file) not in passed_over]
    reading.folder.leave_out(reading.folder.masks)
    files_of = defaultdict(list)
    for file in files:
        if path := _image_of(file, reading.folder.masks[file]):
            files_of[path].append(file)
    chosen = {image: _one_of(own, image, bool(of_objects)) for image, own in files_of.items()}
    masks = {path: trace_picture(path) for path in progress_bar(chosen.values(), "tracing", unit="mask", leave=False)}
    names = _names(reading, list(masks.values()))
    if of_objects is None:
        of_objects = len(names) < 2 and _are_numbered(masks, reading.folder.root)
    present = {value for mask in masks.values() for value in mask.values.tolist()}
    is_one_class = of_objects or (len(names) < 2 and all(len(set(mask.values)) < 2 for mask in masks.values()))
    if len(present) > 1 and len(names) < 2:
        how = "objects" if of_objects else "one class, since no mask has two" if is_one_class else "unnamed classes"
        remedy = "A classes.txt names them, and --format instance-masks or class-masks says what they are"
        reading.report("mask values", f"its {len(present)} values are read as {how}. {remedy}", files[0].parent)
    if is_one_class:
        names = dict.fromkeys(present, next(iter(names.values())) if len(names) == 1 else _ONE_CLASS)
    elif max(present - {_VOID}, default=_VOID) < _SMALL_NUMBER:
        names.setdefault(_VOID, "__ignore__")
    reading.declare(list(names.values()), reading.folder.root)

    for path, file in chosen.items():
        if image := reading.image(path):
            mask = masks[file]
            zoom = np.array([image.width, image.height]) / mask.size
            if abs(zoom[0] / zoom[1] - 1) > 0.02:
                sizes = f"{mask.size[0]} x {mask.size[1]} px, but {path.name} is {image.width} x {image.height}"
                raise FileError(file, f"is {sizes}")
            reading.add(image, _labels(mask, names, zoom, of_objects), file)


def _image_of(file: Path, namesakes: list[Path]) -> Path | None:
    """Of images with one name, as in train and val, that whose folders are most like the mask's."""
    stand_ins = {path.with_name("image.png"): path for path in namesakes}
    if len(stand_ins) < len(namesakes):
        raise FileError(file, f"could be of {namesakes[0]} or of {namesakes[1]}; move or rename one of them")
    found = ImageIndex(stand_ins).find("image", file)
    return found and stand_ins[found]


def _one_of(files: list[Path], image: Path, of_objects: bool) -> Path:
    """Pascal VOC and CVAT have masks of both kinds, and only those of classes have names."""
    fitting = [
        file for file in files if bool(_OF_OBJECTS.search(fold(f"{file.parent.name}/{file.name}"))) == of_objects
    ]
    if len(files := fitting or files) > 1:
        raise FileError(image, f"has the masks {files[0]} and {files[1]}; join them, or move one away")
    return files[0]


def _are_numbered(masks: Mapping[Path, Painted], root: Path) -> bool:
    if any(_OF_OBJECTS.search(fold("/".join(path.parts[len(root.parts) :]))) for path in masks):
        return True
    regions = [np.unique(mask.values, return_counts=True)[1] for mask in masks.values()]  # of each value
    return max(map(len, regions), default=0) >= _FEWEST_NUMBERED and (np.concatenate(regions) == 1).mean() >= _MOSTLY


def _labels(mask: Painted, names: Mapping[int, str], zoom: np.ndarray, of_objects: bool) -> list[Label]:
    parts = defaultdict(list)
    regions = shapely.transform(mask.regions, lambda points: points * zoom)
    for number, (value, region) in enumerate(zip(mask.values.tolist(), regions, strict=True)):
        parts[value, 0 if of_objects else number].append(region)
    labels = []
    for (value, _), own in parts.items():
        unnamed = f"#{value - COLOUR:06x}" if value >= COLOUR else str(value)
        name = names.get(value) or names.get(mask.palette.get(value, colour_value(value, value, value)), unnamed)
        shape = own[0] if len(own) == 1 else shapely.MultiPolygon(own)
        # A void border runs around every object, so its box would hide them all.
        is_border = name == "__ignore__" and 2 * shape.area < shape.envelope.area
        if simplify(name) not in _BACKGROUNDS and not is_border:
            labels.append(Label(name, shape.bounds, shape, where=f"value {unnamed}"))
    return labels


def _names(reading: Reading, masks: Sequence[Painted]) -> dict[int, str]:
    """Return the classes by their values and colours. A background of 0, or of black, is none."""
    names = {int(value): name for value, name in arcgis_names(reading)(reading.folder.root).items()}
    for path in reading.folder.files:
        if names or not _LIST_OF_CLASSES.fullmatch(fold(path.name)):
            continue
        lines = [line for _, line in reading.text.lines(path) if not line.startswith("#")]
        names = _named_values(lines) or numbered_names(lines)
        if not names and lines and (fold(path.name) in NAME_FILES or path.suffix.lower() == ".names"):
            names = dict(enumerate(lines, simplify(lines[0]) not in _BACKGROUNDS))
            present = sorted({value for mask in masks for value in mask.values.tolist()})
            listed = [name for value, name in names.items() if value]
            if len(present) == len(listed):  # such as 128 and 255
                names = names if present[-1] >= COLOUR else dict(zip(present, listed, strict=True))
    return {value: name for value, name in names.items() if value not in (0, COLOUR)}


def _named_values(lines: Sequence[str]) -> dict[int, str]:
    """Read rows of a name with one number, or with red, green and blue. A header may give those another order."""
    names, channels = {}, [0, 1, 2]
    for line in lines:
        numbers, words = [], []
        for cell in filter(None, (cell.strip(' "') for cell in re.split(r"[,;:\t]", line))):
            if (number := to_number(cell)) is None:
                words.append(cell)
            elif number.is_integer() and 0 <= number < 1e9:  # any other, such as a class's weight, is no pixel's value
                numbers.append(int(number))
        headed = [_CHANNELS[word] for word in map(simplify, words) if word in _CHANNELS]
        if sorted(headed) == [0, 1, 2]:
            channels = headed
        elif words and len(numbers) == 1:
            names[numbers[0]] = words[0]
        elif words and len(numbers) == 3:
            names[colour_value(*(numbers[channels.index(channel)] for channel in range(3)))] = words[0]
    return names
