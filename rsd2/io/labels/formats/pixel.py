"""Upright boxes in pixels, as scripts write them.

`class x1 y1 x2 y2` is OGST's, and the usual reading. `class x y w h` and `class cx cy w h` are taken where only they
fit the images. `x1 y1 x2 y2 r` is HRRS's: a number r means nothing, and a word is the class.
"""

from functools import partial
from pathlib import Path

from rsd2.errors import FileError
from rsd2.io.labels import layouts
from rsd2.io.labels.class_names import class_name
from rsd2.io.labels.formats import lines, yolo
from rsd2.io.labels.layouts import CENTERED, CORNERS, SIZED, Layout
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.values import split_fields, to_number, to_numbers
from rsd2.structures.labels import Label, LabelledImage

_FORMAT_OF = {CORNERS: "pixel", SIZED: "pixel-xywh", CENTERED: "pixel-center"}


def fits(fields: list[str]) -> bool:
    """Tell whether a line could be in one of these formats."""
    return max(_after_class(fields) + _before_class(fields), default=0) >= 2


def _after_class(fields: list[str]) -> list[float]:
    is_class = len(fields) == 5 or (len(fields) > 5 and to_number(fields[0]) is None and lines.is_name(fields[:-4]))
    return lines.numbers_in(fields[-4:]) if is_class else []


def _before_class(fields: list[str]) -> list[float]:
    is_class = len(fields) in (4, 5) or (len(fields) > 5 and to_number(fields[4]) is None and lines.is_name(fields[4:]))
    return lines.numbers_in(fields[:4]) if is_class else []


def choose(reading: Reading, files: list[Path]) -> str:
    """Which of these formats the files are in. Raises if two fit equally well."""
    sample = lines.sample(reading, files)
    rows = [row for _, _, line in sample if (row := split_fields(line))]
    class_first = sum(_is_box(_after_class(row)) for row in rows)
    box_first = sum(_is_box(_before_class(row)) for row in rows)
    # A column of classes has fewer values than one of coordinates.
    surplus = len({row[-1] for row in rows}) - len({row[0] for row in rows})
    starts_with_class = surplus > 0 or to_number(rows[0][0]) is None
    could_start_with_class = starts_with_class or (surplus == 0 and box_first < len(rows))
    path, number, line = sample[0]

    samples = _with_images(Reading(reading.folder), sample) if could_start_with_class else []
    others = layouts.better_layouts(samples, CORNERS, (SIZED, CENTERED), tolerated=len(samples) / 4)
    if len(others) == 1:
        reading.report("assumed layout", layouts.explain(others[0], CORNERS), path.parent)
        return _FORMAT_OF[others[0]]
    if others or not (class_first or box_first):
        choices = " or ".join(f"`class {layout}` (--format {_FORMAT_OF[layout]})" for layout in (SIZED, CENTERED))
        raise FileError(path, f"{line[:60]!r} is no `class x1 y1 x2 y2`, but could be {choices}", number)
    if class_first == box_first and not starts_with_class:
        choices = "`class x1 y1 x2 y2` (--format pixel) or `x1 y1 x2 y2 r` (--format hrrs)"
        raise FileError(path, f"{line[:60]!r} could be {choices}", number)
    if class_first < box_first < 0.75 * len(rows):
        cause = "as `x1 y1 x2 y2 r` many boxes would be inverted, and no other layout fits; --format hrrs reads it so"
        raise FileError(path, cause, number)
    return "pixel" if class_first >= box_first else "hrrs"


def _is_box(values: list[float]) -> bool:
    return bool(values) and values[0] < values[2] and values[1] < values[3] and max(values) >= 2


def _with_images(reading: Reading, sample: list[lines.Line]) -> list[layouts.Sample]:
    images = {path: reading.find_image(path.stem, path, 0) for path in {path for path, _, _ in sample}}
    rows = [(_after_class(split_fields(line)), images[path]) for path, _, line in sample]
    return [(values, image) for values, image in rows if values and image]


def _read_class_first(layout: Layout, reading: Reading, files: list[Path]) -> None:
    def parse(fields: list[str], image: LabelledImage, path: Path, number: int) -> Label:
        if len(fields) != 5 and not _after_class(fields):
            raise lines.unexpected(f"class {layout}", fields, path, number)
        box = layouts.to_box(to_numbers(fields[-4:], path, number), layout)
        return Label(class_name(" ".join(fields[:-4]), image.source_classes, path, number), box, where=number)

    # Centres and sizes with numbered classes are YOLO's lines in pixels.
    is_yolo = layout == CENTERED and any(line[0].isdecimal() for _, _, line in lines.sample(reading, files))
    lines.read(reading, files, parse, yolo.names_of(reading, files) if is_yolo else lambda _: {})


read_corners = partial(_read_class_first, CORNERS)
read_sized = partial(_read_class_first, SIZED)
read_centered = partial(_read_class_first, CENTERED)


def read_box_first(reading: Reading, files: list[Path]) -> None:
    """Add the labels of HRRS's files to their images."""
    reserved: dict[float, tuple[Path, int]] = {}

    def parse(fields: list[str], image: LabelledImage, path: Path, number: int) -> Label:
        if len(fields) not in (4, 5) and not _before_class(fields):
            raise lines.unexpected("x1 y1 x2 y2 r", fields, path, number)
        name = " ".join(fields[4:])
        if (value := to_number(name)) is not None:
            reserved.setdefault(value, (path, number))
        box = layouts.to_box(to_numbers(fields[:4], path, number), CORNERS)
        return Label(name if name and value is None else "object", box, where=number)

    lines.read(reading, files, parse)
    if len(reserved) > 1:
        message = f"the fifth number takes {len(reserved)} values, and is not read as a class"
        reading.report("ignored column", message, *list(reserved.values())[1])
