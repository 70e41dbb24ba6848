"""Atomic writes, and digests."""

import glob
import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rsd2.errors import FileError


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` once the block has finished without error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # The suffix stays last, since image and GIS writers choose their format by it.
    scratch = path.with_name(f".{path.stem}.partial-{os.getpid()}{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def refuse_overwriting(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Raise if an output is one of the inputs, under any name or link."""
    existing = {identity: path for path in outputs if (identity := _identity(path))}
    for path in inputs if existing else ():
        if output := existing.get(_identity(path) or ()):
            raise FileError(output, f"is the input {path}, which would be overwritten; choose another name")


def _identity(path: Path) -> tuple[int, ...] | None:
    try:
        state = path.stat()
    except OSError:
        return None
    return state.st_dev, state.st_ino


def remove_partial_files(folder: Path, of: Path | None = None) -> None:
    """Delete what killed writers left in `folder`: of one file, or of all."""
    pattern = f".{glob.escape(of.stem)}.partial-*{glob.escape(of.suffix)}*" if of else ".*.partial-*"
    for leftover in glob.glob(pattern, root_dir=folder):
        (folder / leftover).unlink(missing_ok=True)


def file_digest(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(2**20):
            digest.update(block)
    return digest.hexdigest()[:16]
