"""What the formats with one text file for each image, and one line for each object, share."""

import re
from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from pathlib import Path

from rsd2.errors import FileError
from rsd2.io.folder import fold
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import to_number
from rsd2.structures.labels import Label, LabelledImage

NAME_FILES = ("classes.txt", "labels.txt", "_darknet.labels", "_classes.txt")
_NO_OBJECT = re.compile(r"#.*|(imagesource|gsd|acquisition dates?)\s*:.*|0|[\s,;]*", re.IGNORECASE)

Parser = Callable[[str, LabelledImage, Path, int], Label]


def find(reading: Reading) -> list[Path]:
    """Text files named after an image, and those beside them whose image is missing."""
    texts = [path for path in reading.with_suffix(".txt") if fold(path.name) not in NAME_FILES]
    paired = {path for path in texts if reading.index.named(path.stem)}
    folders = {path.parent for path in paired}
    return [
        path for path in texts if path in paired or (path.parent in folders and _starts_with_numbers(reading, path))
    ]


def sample(reading: Reading, files: list[Path], count: int = 100) -> list[tuple[Path, int, str]]:
    """Lines from `count` files spread over the folder, and from more only while all are empty."""
    step = len(files) // count + 1
    for offset in range(step):
        if found := [(path, *line) for path in files[offset::step] for line in islice(_first_lines(reading, path), 20)]:
            return found
    return []


def read(
    reading: Reading, files: list[Path], parse: Parser, classes: Callable[[Path], Mapping[int, str]] = lambda _: {}
) -> None:
    for path in files:
        rows = [(number, line) for number, line in reading.text.lines(path) if not _NO_OBJECT.fullmatch(line)]
        if image := reading.find_image(path.stem, path, len(rows)):
            image.source_classes = classes(path)
            reading.add(image, [parse(line, image, path, number) for number, line in rows], path)


def class_name(field: str, names: Mapping[int, str], path: Path, line: int) -> str:
    """The name for a class given by number, or by name."""
    number = to_number(field)
    if number is None:
        return field
    if not number.is_integer() or number < 0:
        raise FileError(path, f"the class must be a whole number from 0, but is {field}", line)
    if names and int(number) not in names:
        raise FileError(path, f"class {field} has no name; the names are for {min(names)} to {max(names)}", line)
    return names[int(number)] if names else str(int(number))


def _first_lines(reading: Reading, path: Path) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(reading.text.head(path).split("\n")[:100], 1):
        if not _NO_OBJECT.fullmatch(line := line.strip()):
            yield number, line


def _starts_with_numbers(reading: Reading, path: Path) -> bool:
    _, line = next(_first_lines(reading, path), (0, ""))
    return sum(to_number(field) is not None for field in re.split(r"[\s,;()]+", line)) >= 4
