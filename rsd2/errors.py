"""Errors that a user can mend. The command line prints them without a traceback."""

from collections.abc import Collection
from os import PathLike


class Rsd2Error(ValueError):
    """Bad input or settings; the message names the cause."""


class FileError(Rsd2Error):
    """A fault in a file, at a line where one is known."""

    def __init__(self, path: str | PathLike[str], cause: str, line: int | None = None) -> None:
        super().__init__(path, cause, line)  # all in `args`, so that it survives pickling

    def __str__(self) -> str:
        path, cause, line = self.args
        return f"{path}, line {line}: {cause}" if line else f"{path}: {cause}"


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise Rsd2Error(f"{name} is {value!r}; choose from {', '.join(choices)}")
