"""Read label files as text, JSON or YAML."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml

from rsd2.errors import FileError, Rsd2Error
from rsd2.io import limits
from rsd2.io.archives import local_file
from rsd2.structures.labels import Problem


class TextReader:
    """Reads Unicode. Other text is in `encoding`, or else it is taken for Windows-1252, and that is reported."""

    def __init__(self, encoding: str | None = None, report: Callable[[Problem], None] = lambda _: None) -> None:
        self.encoding = encoding
        self.report = report

    def head(self, path: Path, size: int = 16384) -> str:
        """Return the start of a file, to tell its format. It never fails on the content."""
        with local_file(path).open("rb") as file:
            data = file.read(size)
        return _plain(data.decode(json.detect_encoding(data), errors="replace"))

    def text(self, path: Path, declared: str | None = None) -> str:
        """Return the whole file, with one kind of line end. `declared` is the encoding that the file itself names."""
        check_size(path)
        data = local_file(path).read_bytes()
        with suppress(UnicodeError):
            return _plain(data.decode(json.detect_encoding(data)))  # which tells UTF-8, 16 and 32 apart in any text
        if not (encoding := declared or self.encoding):
            self.report(Problem("encoding", "not UTF-8, so read as Windows-1252; --encoding names another", path))
        try:
            return _plain(data.decode(encoding or "cp1252"))
        except (LookupError, ValueError) as error:
            raise FileError(path, f"is not {encoding or 'cp1252'} text; name its encoding with --encoding") from error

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
        try:
            return yaml.load(self.text(path), yaml.BaseLoader)
        except RecursionError as error:
            raise FileError(path, "is nested too deeply") from error
        except yaml.YAMLError as error:
            mark = getattr(error, "problem_mark", None)
            raise FileError(path, f"broken YAML: {getattr(error, 'problem', error)}", mark and mark.line + 1) from error


def parse_json(text: str, path: Path, line: int | None = None) -> Any:
    """The JSON in a whole file, or in one `line` of it."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise FileError(path, f"broken JSON at column {error.colno}: {error.msg}", line or error.lineno) from error
    except (RecursionError, ValueError) as error:  # nested too deeply, or an integer of thousands of digits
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


def _plain(text: str) -> str:
    """One kind of line end, and no stray marks from joined files or DOS."""
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")
