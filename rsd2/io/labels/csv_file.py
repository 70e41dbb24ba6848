"""CSV files as people and spreadsheets save them: any delimiter, a title above, and numbers of any locale."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from io import StringIO
from pathlib import Path
from typing import NamedTuple

from rsd2.errors import FileError
from rsd2.io import limits
from rsd2.io.labels.text import TextReader
from rsd2.io.labels.values import THOUSANDS_OR_DECIMALS, simplify, thousands_doubt, to_number, to_numbers

SUFFIXES = (".csv", ".tsv")
# The names of a column of images, best first, as `simplify` spells them.
IMAGE_FIELDS = (
    "imagepath",
    "filename",
    "filepath",
    "imagename",
    "imagefile",
    "image",
    "file",
    "path",
    "img",
    "imageid",
)
_HEADER_WITHIN = 30  # lines
_GROUPED = re.compile(r"-?[1-9]\d{0,2}([.,' \xa0\u202f\u2019])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")


class Header(NamedTuple):
    """Where a table begins, and its columns."""

    line: int  # the rows come after it
    delimiter: str
    titles: list[str]

    @property
    def names(self) -> list[str]:
        """The titles as they compare: in lower case, with letters and digits alone."""
        return [simplify(title) for title in self.titles]

    def column(self, *names: str) -> int | None:
        """The place of the first of `names` that the table has."""
        own = self.names
        return next((own.index(name) for name in names if name in own), None)


def find_header(text: str, fits: Callable[[Header], object]) -> Header | None:
    """The first line, split by the first delimiter, that `fits`."""
    return next((header for header in _splits(text) if fits(header)), None)


def find_first_row(text: str, fits: Callable[[list[str]], object]) -> Header | None:
    """For a table with no header. Only a title may stand above its first row, which `fits`."""
    first_full = None
    for split in _splits(text):
        if first_full and split.line > first_full:
            break
        if fits(split.titles):
            return Header(split.line - 1, split.delimiter, [""] * len(split.titles))
        if sum(map(bool, split.titles)) > 3:
            first_full = split.line
    return None


def _splits(text: str) -> Iterator[Header]:
    for number, line in enumerate(text[:65536].split("\n")[:_HEADER_WITHIN], 1):
        for delimiter in ",;\t|":
            cells = next(csv.reader([line.replace("\0", "").strip(" ")], delimiter=delimiter, skipinitialspace=True))
            yield Header(number, delimiter, [cell.strip() for cell in cells])


class Table:
    """The rows under a header, each as its line and one stripped cell for each column."""

    def __init__(self, reader: TextReader, path: Path, find: Callable[[str], Header | None], expected: str) -> None:
        text = reader.text(path)
        header = find(text)
        if header is None:
            raise FileError(path, f"needs {expected}")
        self.path = path
        self.header = header
        self.rows = list(self._split("".join(text.split("\n", header.line)[header.line :])))

    def _split(self, body: str) -> Iterator[tuple[int, list[str]]]:
        width = len(self.header.titles)
        rows = csv.reader(StringIO(body), delimiter=self.header.delimiter, skipinitialspace=True)
        usual_limit = csv.field_size_limit(limits.LABEL_FILE_BYTES)  # one cell may hold all of an image's labels
        try:
            for row in rows:
                line = self.header.line + rows.line_num
                cells = [cell.strip() for cell in row]
                if any(cells[width:]):
                    cause = f"has {len(cells)} values under {width} columns; is a comma unquoted?"
                    raise FileError(self.path, cause, line)
                if any(cells) and cells != self.header.titles:  # files that were joined repeat their header
                    yield line, cells + [""] * (width - len(cells))
        except csv.Error as error:
            raise FileError(self.path, f"broken CSV: {error}", self.header.line + rows.line_num) from error
        finally:
            csv.field_size_limit(usual_limit)

    def require_column(self, title: str) -> int:
        """The place of a column that the user named."""
        column = self.header.column(simplify(title))
        if column is None:
            raise FileError(self.path, f"has no column {title!r}", self.header.line)
        return column

    def fields(self, but: Sequence[int]) -> dict[str, list[str]]:
        """The cells of each column that has a title, but for some."""
        titles = {place: title for place, title in enumerate(self.header.titles) if title and place not in but}
        return {title: [unescape(cells[place]) for _, cells in self.rows] for place, title in titles.items()}

    def numbers(self, columns: Sequence[int]) -> list[list[float]]:
        """For each row, the numbers in some columns, or none where all of them are empty.

        1,234 and 1.234 are read by how the rest of these columns write their numbers.
        """
        rows = [(line, [cells[column] for column in columns]) for line, cells in self.rows]
        spellings = {field for _, fields in rows for field in fields}
        grouped = {field: match[1] for field in spellings if (match := _GROUPED.fullmatch(field))}
        decimals = _decimal_marks(spellings) if grouped else set()
        doubtful = {field for field in grouped if THOUSANDS_OR_DECIMALS.fullmatch(field)}
        plain = {
            field: field.replace(mark, "")
            for field, mark in grouped.items()
            if not (field in doubtful and mark in decimals)
        }
        for line, fields in rows if plain else ():
            if not decimals and (field := next((field for field in fields if field in doubtful), None)):
                raise FileError(self.path, thousands_doubt(field), line)
            fields[:] = [plain.get(field, field) for field in fields]
        return [to_numbers(fields, self.path, line) if any(fields) else [] for line, fields in rows]


def could_be_box(cells: Sequence[str]) -> bool:
    """Tell whether four cells are numbers in some locale. One may be damaged, and is then reported with its line."""
    return sum(to_number(cell) is not None or _GROUPED.fullmatch(cell) is not None for cell in cells) >= 3


def _decimal_marks(fields: Iterable[str]) -> set[str]:
    """Which of the point and the comma stand before decimals."""
    marks = Counter(
        max(".,", key=field.rfind) if "." in field or "," in field else ""
        for field in fields
        if field and not THOUSANDS_OR_DECIMALS.fullmatch(field)
    )
    # A table with no whole number at all is written to three decimals.
    return {mark for mark in ".," if marks[mark] or not marks[""]}


def escape(text: str) -> str:
    """Keep a spreadsheet from running `text` as a formula. Reading undoes it."""
    return f"'{text}" if text.lstrip("'").startswith(("=", "+", "-", "@", "\t", "\r")) else text


def unescape(text: str) -> str:
    """Undo `escape`."""
    return text[1:] if text.startswith("'") and escape(text[1:]) == text else text
