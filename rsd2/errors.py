"""Define the errors that a user can mend. The command line prints them without a traceback."""

import functools
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

_OF_A_GPU = re.compile(
    r"CUDA (error|out of memory|driver|unknown error)|CU(DNN|BLAS)_STATUS|cuDNN error|NVIDIA driver|no kernel image"
)


class Rsd2Error(ValueError):
    """Bad input or settings; the message names the cause."""


class FileError(Rsd2Error):
    """A fault in a file, at a line where one is known."""

    def __init__(self, path: str | PathLike[str], cause: str, line: int | None = None) -> None:
        super().__init__(path, cause, line)  # all in `args`, so that it survives pickling

    def __str__(self) -> str:
        path, cause, line = self.args
        return f"{path}, line {line}: {cause}" if line else f"{path}: {cause}"


class ReportError(Rsd2Error):
    """The report could not be written. The `scores`, which may have taken long, are kept here."""

    def __init__(self, path: str | PathLike[str], cause: str, scores: dict[str, Any]) -> None:
        super().__init__(path, cause, scores)
        self.scores = scores

    def __str__(self) -> str:
        return f"could not write {self.args[0]} ({self.args[1]}); choose another place with --report"


class _RefusedBySystem(Rsd2Error, OSError):
    def __str__(self) -> str:
        return f"{self.filename}: {self.strerror}" if self.filename else OSError.__str__(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return from_os_error, (self.original,)  # type: ignore[attr-defined]


def from_os_error(error: OSError) -> Rsd2Error:
    """An Rsd2Error that `except OSError`, `except PermissionError` and so on catch as they would catch `error`."""
    builtin: Any = next(
        kind for kind in type(error).__mro__ if kind.__module__ == "builtins" and issubclass(kind, OSError)
    )
    result = _also_a(builtin)(*error.args)
    result.original = error
    if error.errno is not None:
        result.errno = error.errno
        result.strerror = error.strerror
    if error.filename is not None:
        result.filename = error.filename
    return result


@functools.cache
def _also_a(kind: type) -> Any:
    return type(f"Rsd2{kind.__name__}", (_RefusedBySystem, kind), {})


@contextmanager
def naming_errors(path: Path | str) -> Iterator[None]:
    """Around the writing of `path`: the system names no file when a disk is full, or else a hidden scratch file."""
    try:
        yield
    except OSError as error:
        is_hidden = any(part.startswith(".") for part in Path(str(error.filename)).parts[-2:])
        if error.errno and (error.filename is None or error.filename2 or is_hidden):
            error.filename = str(path)
        raise


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Raise unless `value`, which the user knows as `name`, is one of the `choices`."""
    if value not in list(choices):  # as a list, since the value need not be hashable
        raise Rsd2Error(f"{name} is {value!r}; choose from {', '.join(choices)}")


def require_share(name: str, value: float) -> None:
    """Raise unless `value`, which the user knows as `name`, is from 0 to 1."""
    if not 0 <= value <= 1:
        raise Rsd2Error(f"{name} must be within 0 and 1, but is {value}")


@contextmanager
def explaining_gpu_errors() -> Iterator[None]:
    """Turn the error of a card that is full, or that this torch cannot use, into one for the user to mend."""
    try:
        yield
    except RuntimeError as error:
        cause = str(error).partition("\n")[0][:200]
        if not _OF_A_GPU.search(cause):
            raise
        cpu = "use the CPU: set the key MODEL.DEVICE to cpu, or the variable CUDA_VISIBLE_DEVICES to -1"
        if re.search("out of memory|ALLOC_FAILED", cause):
            remedy = "Close what else uses it, give a smaller --tile or SOLVER.IMS_PER_BATCH"
            raise Rsd2Error(f"the GPU's memory is full ({cause}). {remedy}, or {cpu}") from error
        remedy = "Install a torch and a driver that support this card"
        raise Rsd2Error(f"torch cannot use the GPU ({cause}). {remedy}, or {cpu}") from error


def printable(text: object) -> str:
    """Escape each byte of a file's name that is not UTF-8, which no screen, log or page could encode."""
    return str(text).encode(errors="backslashreplace").decode()
