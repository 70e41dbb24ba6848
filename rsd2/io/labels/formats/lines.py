"""What the formats with one text file for each image, and one line for each object, share."""

import re
from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from pathlib import Path

from rsd2.errors import FileError
from rsd2.io.folder import fold
from rsd2.io.labels.data_folder import NAME_FILES
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.values import THOUSANDS_OR_DECIMALS, split_fields, thousands_doubt, to_number
from rsd2.structures.labels import Label, LabelledImage

# Comments, but not a spreadsheet's #DIV/0! or #N/A; DOTA's header; Excel's hint; COWC's lone 0; and empty cells.
_NO_OBJECT = re.compile(
    r"#(?![a-z/0]+[!?]\W*\d|n/a).*|(imagesource|gsd|acquisition dates?)\s*:.*|sep=.?|0|[\s,;]*", re.IGNORECASE
)
VEDAI_SUFFIXES = ("_co", "_ir")  # of the colour and the infrared image that one file labels

Line = tuple[Path, int, str]  # a file, a line's number and its text
Parser = Callable[[list[str], LabelledImage, Path, int], Label]  # takes a line's fields, and its number last


def find(reading: Reading) -> list[Path]:
    """Text files named after an image, and those beside them whose image is missing."""
    texts = [path for path in reading.folder.with_suffix(".txt") if fold(path.name) not in NAME_FILES]
    paired = {
        path for path in texts if any(reading.folder.images_named(path.stem + end) for end in ("", *VEDAI_SUFFIXES))
    }
    folders = {path.parent for path in paired}
    return [
        path for path in texts if path in paired or (path.parent in folders and _starts_with_numbers(reading, path))
    ]


def sample(reading: Reading, files: list[Path], count: int = 100) -> list[Line]:
    """Lines from `count` files spread over the folder, and from more only while all are empty."""
    step = len(files) // count + 1
    for offset in range(step):
        if found := [(path, *line) for path in files[offset::step] for line in islice(_first_lines(reading, path), 20)]:
            return found
    return []


def rows_of(reading: Reading, path: Path) -> list[tuple[int, list[str]]]:
    """The number and the fields of each line that holds an object."""
    return [(number, split_fields(line)) for number, line in reading.text.lines(path) if not _NO_OBJECT.fullmatch(line)]


def read(
    reading: Reading,
    files: list[Path],
    parse: Parser,
    classes: Callable[[Path], Mapping[int, str]] = lambda _: {},
    reference: Callable[[Path], str] = lambda path: path.stem,
) -> None:
    """Add each file's labels to the image that `reference` names. `classes` gives the names for a folder's numbers."""
    thousands = _Thousands()
    for path in files:
        rows = rows_of(reading, path)
        if image := reading.find_image(reference(path), path, len(rows)):
            image.source_classes = classes(path.parent)
            reading.add(image, [parse(fields, image, path, number) for number, fields in rows], path)
            thousands.look_at(rows, image, path)
    if thousands.error:
        raise thousands.error


class _Thousands:
    """1.234 may be 1234 px, if that fits the image and no other number has decimals or four digits in a row."""

    def __init__(self) -> None:
        self.error: FileError | None = None
        self._is_settled = False

    def look_at(self, rows: list[tuple[int, list[str]]], image: LabelledImage, path: Path) -> None:
        if self._is_settled or max(image.width, image.height) < 1000:
            return
        for number, fields in rows:
            for field in fields:
                value = None if len(field) < 4 and field.isdecimal() else to_number(field)
                if value is None:
                    continue
                if not THOUSANDS_OR_DECIMALS.fullmatch(field) or 1000 * value > max(image.width, image.height) + 1:
                    self._is_settled = True
                    self.error = None
                    return
                self.error = self.error or FileError(path, thousands_doubt(field), number)


def numbers_in(fields: list[str]) -> list[float]:
    """The fields as numbers. Empty unless all are."""
    numbers = [number for field in fields if (number := to_number(field)) is not None]
    return numbers if len(numbers) == len(fields) else []


def is_name(words: list[str]) -> bool:
    """A class may be a number, or words with a whole number among them, as in `Boeing 737`. Not so a score."""
    numbers = [word for word in words if to_number(word) is not None]
    return len(words) == 1 or (len(numbers) <= 1 and all(map(str.isdecimal, numbers)))


def unexpected(layout: str, fields: list[str], path: Path, number: int) -> FileError:
    """The error for a line that does not fit `layout`."""
    return FileError(path, f"expected `{layout}`, but found {len(fields)} values: {' '.join(fields)[:60]!r}", number)


def _first_lines(reading: Reading, path: Path) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(reading.text.head(path).split("\n")[:100], 1):
        if not _NO_OBJECT.fullmatch(line := line.strip()):
            yield number, line


def _starts_with_numbers(reading: Reading, path: Path) -> bool:
    _, line = next(_first_lines(reading, path), (0, ""))
    return sum(to_number(field) is not None for field in re.split(r"[\s,;()]+", line)) >= 4
