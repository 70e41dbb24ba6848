"""Boxes in pixels: `class x1 y1 x2 y2` as in OGST, or `x1 y1 x2 y2 r` as in HRRS, where r means nothing."""

from pathlib import Path

from rsd2.errors import FileError
from rsd2.io.labels.formats import lines
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import split_fields, to_number, to_numbers
from rsd2.structures.labels import Label, LabelledImage


def fits_class_first(line: str) -> bool:
    fields = split_fields(line)
    return len(fields) >= 5 and _is_box(fields[-4:]) and (len(fields) == 5 or to_number(fields[0]) is None)


def fits_box_first(line: str) -> bool:
    fields = split_fields(line)
    return len(fields) >= 4 and _is_box(fields[:4]) and (len(fields) <= 5 or to_number(fields[4]) is None)


def read_class_first(reading: Reading, files: list[Path]) -> None:
    def parse(line: str, image: LabelledImage, path: Path, number: int) -> Label:
        fields = split_fields(line)
        if len(fields) < 5 or (len(fields) > 5 and to_number(fields[0]) is not None):
            raise FileError(path, f"expected `class x1 y1 x2 y2`, but found {len(fields)} values", number)
        return _label(lines.class_name(" ".join(fields[:-4]), {}, path, number), fields[-4:], path, number)

    lines.read(reading, files, parse)


def read_box_first(reading: Reading, files: list[Path]) -> None:
    reserved: dict[float, tuple[Path, int]] = {}

    def parse(line: str, image: LabelledImage, path: Path, number: int) -> Label:
        fields = split_fields(line)
        if len(fields) < 4 or (len(fields) > 5 and to_number(fields[4]) is not None):
            raise FileError(path, f"expected `x1 y1 x2 y2 r`, but found {len(fields)} values", number)
        name = " ".join(fields[4:])
        if (value := to_number(name)) is not None:
            reserved.setdefault(value, (path, number))
        return _label(name if name and value is None else "object", fields[:4], path, number)

    lines.read(reading, files, parse)
    if len(reserved) > 1:
        message = f"the fifth number takes {len(reserved)} values, and is not read as a class"
        reading.report("ignored column", message, *list(reserved.values())[1])


def _is_box(fields: list[str]) -> bool:
    numbers = [number for field in fields if (number := to_number(field)) is not None]
    return len(numbers) == 4 and numbers[0] < numbers[2] and numbers[1] < numbers[3] and max(numbers) >= 2


def _label(name: str, fields: list[str], path: Path, number: int) -> Label:
    x1, y1, x2, y2 = to_numbers(fields, path, number)
    return Label(name, (x1, y1, x2, y2), where=number)
