"""The one place where label files become text, numbers and trees, within the limits."""

import codecs
import json
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from rsd2.errors import FileError, Rsd2Error
from rsd2.io import limits
from rsd2.io.archives import local_file
from rsd2.structures.labels import Problem

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_XML_ENCODING = re.compile(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)")
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
THOUSANDS_OR_DECIMALS = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}")
TOO_DEEP = f"nested deeper than the limit of {limits.NESTING} levels"


class TextReader:
    """Decodes what a file marks, else UTF-8, else `encoding`. With none, it assumes Windows-1252 and reports that."""

    def __init__(self, encoding: str | None = None, report: Callable[[Problem], None] = lambda _: None) -> None:
        if encoding and not _is_encoding(encoding):
            raise Rsd2Error(f"{encoding!r} is not a known text encoding; try cp1252, cp1251 or gbk")
        self.encoding = encoding
        self.report = report

    def head(self, path: Path, size: int = 16384) -> str:
        """The start of a file, to tell its format. Never fails on its content."""
        with local_file(path).open("rb") as file:
            data = file.read(size)
        return _plain(data.decode(_marked_encoding(data) or "utf-8", errors="replace"))

    def text(self, path: Path) -> str:
        """The whole file, with one kind of line end."""
        check_size(path)
        data = local_file(path).read_bytes()
        marked = _marked_encoding(data)
        declared = match[1].decode() if (match := _XML_ENCODING.match(data)) else ""
        if declared.lower().startswith("utf") or not _is_encoding(declared):
            declared = ""  # editors keep the declaration when they save in another encoding
        for encoding in [marked] if marked else ["utf-8", declared or self.encoding or "cp1252"]:
            try:
                text = data.decode(encoding)
            except UnicodeDecodeError as error:
                line = data.count(b"\n", 0, error.start) + 1
                if encoding == "utf-8" and not (declared or self.encoding) and _is_mostly_utf8(data):
                    raise FileError(path, "mixes UTF-8 with another encoding", line) from error
                continue
            if encoding == "cp1252" and not (declared or self.encoding):
                self.report(Problem("encoding", "not UTF-8, so read as Windows-1252; --encoding names another", path))
            return _plain(text)
        raise FileError(path, f"is not {encoding} text; name its encoding with --encoding", line)

    def lines(self, path: Path) -> Iterator[tuple[int, str]]:
        """Each line that holds something, stripped, with its number."""
        for number, line in enumerate(self.text(path).split("\n"), 1):
            if line := line.strip():
                yield number, line

    def json(self, path: Path) -> Any:
        """The file's one JSON value."""
        return parse_json(self.text(path), path)

    def yaml(self, path: Path) -> Any:
        """Every scalar stays text, so that classes named `no` or `01` keep their names."""
        text = self.text(path)
        depth = 0
        try:
            for event in yaml.parse(text, yaml.BaseLoader):
                depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
                if depth > limits.NESTING:
                    raise FileError(path, TOO_DEEP)
            return yaml.load(text, yaml.BaseLoader)
        except yaml.YAMLError as error:
            mark = getattr(error, "problem_mark", None)
            raise FileError(path, f"broken YAML: {getattr(error, 'problem', error)}", mark and mark.line + 1) from error


def parse_json(text: str, path: Path, line: int | None = None) -> Any:
    """The JSON in a whole file, or in one `line` of it."""
    could_be_deep = text.count("[") + text.count("{") > limits.NESTING
    if could_be_deep and _json_depth(text.encode(errors="replace")) > limits.NESTING:
        raise FileError(path, TOO_DEEP, line)
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise FileError(path, f"broken JSON at column {error.colno}: {error.msg}", line or error.lineno) from error
    except ValueError as error:  # an integer of thousands of digits
        raise FileError(path, f"broken JSON: {error}", line) from error


@contextmanager
def expecting(what: str, path: Path, line: int | None = None) -> Iterator[None]:
    """Turn the errors of walking through JSON that is not shaped like `what` into one that names the file."""
    try:
        yield
    except Rsd2Error:
        raise
    except KeyError as error:
        raise FileError(path, f"expected {what}, but {error} is missing", line) from error
    except (AttributeError, IndexError, OverflowError, TypeError, ValueError) as error:
        raise FileError(path, f"expected {what}, but a value is of the wrong kind: {error}", line) from error


def check_size(path: Path) -> None:
    """Raise if a label file is over the limit."""
    if (size := local_file(path).stat().st_size) > limits.LABEL_FILE_BYTES:
        raise FileError(path, f"{size:,} bytes are over the limit of {limits.LABEL_FILE_BYTES:,} for a label file")


def split_fields(line: str) -> list[str]:
    """Split on semicolons, else on spaces, else on commas. Beside the first two, a comma is a decimal point."""
    if '"' in line:  # from a spreadsheet
        line = line.replace('"', "")
    if ";" in line:
        return [field.strip() for field in line.rstrip("; \t").split(";")]
    fields = line.split()
    if "," in line and (len(fields) < 4 or any(field[0] == "," or field[-1] == "," for field in fields)):
        return [field.strip() for field in line.rstrip(", \t").split(",")]
    return fields


def to_number(text: str) -> float | None:
    """A number with a decimal point or comma, or None."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    try:
        return None if "_" in text else float(text.replace(",", "."))
    except ValueError:
        return None


def to_numbers(fields: Sequence[str], path: Path, line: int) -> list[float]:
    """As `to_number`, but raises for a field that is none."""
    try:
        if "_" not in "".join(fields):
            return list(map(float, fields))  # the usual case, and several times as fast
    except ValueError:
        pass
    numbers = []
    for field in fields:
        if (number := to_number(field)) is None:
            raise FileError(path, f"expected a number, but found {field[:40]!r}", line)
        numbers.append(number)
    return numbers


def is_true(value: Any) -> bool:
    """A flag, as JSON, XML or a spreadsheet writes it."""
    return bool(value) and value != "0" and str(value).strip().lower() in ("1", "1.0", "true", "yes")


def simplify(name: str) -> str:
    """A column's or a class's name in lower case, with letters and digits alone."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def thousands_doubt(field: str) -> str:
    """The cause of an error about a number such as 1.234."""
    return f"{field} could have thousands or decimals; save the numbers with no thousands separator"


def _is_encoding(name: str) -> bool:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        return False
    return True


def _is_mostly_utf8(data: bytes) -> bool:
    """Text in a code page forms few valid sequences by chance."""
    wide = re.sub(r"[\x00-\x7f]+", "", data.decode(errors="replace"))
    return len(wide) >= 2 * wide.count("\N{REPLACEMENT CHARACTER}")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    start = data[:256]
    if start.count(0) > len(start) // 4:  # UTF-16 with no mark: every other byte of ASCII is zero
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None


def _plain(text: str) -> str:
    """One kind of line end, and no stray marks from joined files or DOS."""
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")


def _json_depth(data: bytes) -> int:
    marks = np.frombuffer(data.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_STRUCTURE), np.uint8)
    quotes = marks == ord('"')
    brackets = marks[~np.logical_xor.accumulate(quotes) & ~quotes]
    steps = np.where((brackets == ord("[")) | (brackets == ord("{")), np.int8(1), np.int8(-1))
    return int(steps.cumsum(dtype=np.int32).max(initial=0))
