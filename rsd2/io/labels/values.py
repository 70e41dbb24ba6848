"""Read numbers, flags and names as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rsd2.errors import FileError

THOUSANDS_OR_DECIMALS = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}")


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
