"""Writing that loses nothing, and digests of files."""

import functools
import glob
import hashlib
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rsd2.errors import FileError, naming_errors
from rsd2.io.archives import local_file

_LONGEST_NAME = 200  # bytes. File systems allow 255, and scratch files add to a name


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` once the block has finished without error.

    A link at `path` is replaced and not followed, since it may have come with a stranger's folder.
    """
    # The suffix stays last, since image and GIS writers choose their format by it.
    scratch = path.with_name(f".{short_name(path.stem)}.partial-{os.getpid()}{path.suffix}")
    try:
        with naming_errors(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            with suppress(OSError):  # there may be no earlier file, or no permissions on this file system
                shutil.copymode(path, scratch)
            scratch.replace(path)
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 atomically, with the line ends as they are."""
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def short_name(name: str) -> str:
    """`name`, or a digest of it if there would be no room to add to it."""
    encoded = os.fsencode(name)
    return name if len(encoded) <= _LONGEST_NAME else bytes_digest(encoded)


def refuse_overwriting(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Raise if an output is one of the inputs, under any name or link."""
    existing = {identity: path for path in outputs if (identity := _identity(path))}
    for path in inputs if existing else ():
        if output := existing.get(_identity(path) or ()):
            raise FileError(output, f"is the input {path}, which would be overwritten; choose another name")


def remove_partial_files(folder: Path, of: Path | None = None) -> None:
    """Delete what killed writers left in `folder`: of one file, or of all."""
    pattern = f".{glob.escape(short_name(of.stem))}.partial-*{glob.escape(of.suffix)}*" if of else ".*.partial-*"
    for leftover in glob.glob(pattern, root_dir=folder):
        (folder / leftover).unlink(missing_ok=True)


def file_digest(path: Path) -> str:
    """`content_digest` of an input, which is read again only once its size or time has changed."""
    state = (file := local_file(path)).stat()
    return _digest(file.absolute(), state.st_size, state.st_mtime_ns, state.st_ctime_ns)


@functools.lru_cache(maxsize=16)
def _digest(path: Path, *state: int) -> str:
    return content_digest(path)


def content_digest(path: Path) -> str:
    """Sixteen hexadecimal digits that stand for a file's content."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(2**20):
            digest.update(block)
    return digest.hexdigest()[:16]


def _identity(path: Path) -> tuple[int, ...] | None:
    try:
        state = path.stat()
    except OSError:
        return None
    return state.st_dev, state.st_ino


def digest(*values: object) -> str:
    """Return sixteen hexadecimal digits that stand for the values, by their `repr`."""
    return bytes_digest(repr(values).encode(errors="backslashreplace"))


def bytes_digest(data: bytes) -> str:
    """Return sixteen hexadecimal digits that stand for the bytes."""
    return hashlib.sha256(data).hexdigest()[:16]
