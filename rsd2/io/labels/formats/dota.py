"""DOTA: `x1 y1 x2 y2 x3 y3 x4 y4 class [difficult]`, under optional header lines."""

from pathlib import Path

from rsd2.errors import FileError
from rsd2.io.labels.formats import lines
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import split_fields, to_number, to_numbers
from rsd2.structures.labels import Label, LabelledImage, bounds


def fits(line: str) -> bool:
    numbers = [to_number(field) for field in split_fields(line)]
    if len(numbers) < 9 or None in numbers[:8]:
        return False
    return numbers[8] is None or (len(numbers) <= 10 and max(number or 0 for number in numbers[1:8]) >= 2)


def read(reading: Reading, files: list[Path]) -> None:
    lines.read(reading, files, _parse)


def _parse(line: str, image: LabelledImage, path: Path, number: int) -> Label:
    fields = split_fields(line)
    if len(fields) < 9:
        raise FileError(path, f"expected four corners and a class, but found {len(fields)} values", number)
    corners, words = to_numbers(fields[:8], path, number), fields[8:]
    difficult = len(words) > 1 and words[-1] in ("0", "1", "2") and words.pop() != "0"
    return Label(" ".join(words), bounds(corners), [corners], difficult, where=number)
