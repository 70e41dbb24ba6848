"""Zip and tar files as folders. A file within one has a path such as delivery.zip/images/a.tif."""

import functools
import logging
import os
import secrets
import shutil
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from rsd2.errors import FileError
from rsd2.io import limits
from rsd2.io.scratch import new_scratch_folder
from rsd2.progress_bar import progress_bar

logger = logging.getLogger(__name__)

_SUFFIXES = (".zip", ".tar", ".tar.gz", ".tgz")
_ZIP_ENCRYPTED = 0x1
_ZIP_UTF8 = 0x800


class Member(NamedTuple):
    """A file in an archive."""

    name: PurePosixPath
    size: int
    open: Callable[[], IO[bytes] | Any]


def is_archive(path: Path) -> bool:
    """Tell whether this is a file that rsd2 reads as a folder."""
    return path.name.lower().endswith(_SUFFIXES) and path.is_file()


def archive_around(path: Path) -> Path | None:
    """The archive that `path` leads into, if any."""
    text = str(path).lower()
    if not any(suffix + os.sep in text for suffix in _SUFFIXES):
        return None
    return next(filter(is_archive, path.parents), None)


def local_file(path: Path) -> Path:
    """Where the bytes of `path` are: there, or for a file within an archive, in a scratch folder."""
    archive = archive_around(path)
    return unpacked(archive) / path.relative_to(archive) if archive else path


def unpacked(archive: Path) -> Path:
    """A scratch folder with the archive's files. Archives within it are folders there. Each is unpacked once."""
    state = archive.stat()
    return _unpack_once(archive.resolve(), state.st_size, state.st_mtime_ns)


def list_members(archive: Path) -> list[tuple[PurePosixPath, int]]:
    """The name and size of each file, with nothing unpacked."""
    with _members(archive, _Allowance(archive)) as members:
        return [(member.name, member.size) for member in members]


class _DamagedError(FileError):
    """An archive that is broken, as against one that is past a limit."""


class _Allowance:
    """What an archive, with all those within it, may still unpack."""

    def __init__(self, archive: Path) -> None:
        self.archive = archive
        by_ratio = max(limits.ARCHIVE_FREE_BYTES, limits.ARCHIVE_RATIO * archive.stat().st_size)
        self.most_bytes = min(limits.ARCHIVE_BYTES, by_ratio)
        self.bytes = 0
        self.files = 0

    def spend(self, size: int) -> None:
        self.bytes += size
        self.files += 1
        if self.bytes > self.most_bytes:
            raise self.refusal(f"unpacks to over the limit of {self.most_bytes:,} bytes for an archive of its size")
        if self.files > limits.ARCHIVE_FILES:
            raise self.refusal(f"holds over the limit of {limits.ARCHIVE_FILES:,} files")

    def refusal(self, cause: str) -> FileError:
        return FileError(self.archive, f"{cause}. If you trust it, unpack it yourself")


@functools.cache
def _unpack_once(archive: Path, size: int, changed: int) -> Path:
    folder = new_scratch_folder()
    try:
        _unpack(archive, folder, _Allowance(archive), depth=1)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    return folder


def _unpack(archive: Path, folder: Path, allowance: _Allowance, depth: int) -> None:
    if depth > limits.ARCHIVE_NESTING:
        raise allowance.refusal(f"nests archives deeper than the limit of {limits.ARCHIVE_NESTING}")
    with _members(archive, allowance) as members:
        needed = sum(member.size for member in members)
        if needed > shutil.disk_usage(folder).free:
            raise FileError(allowance.archive, f"needs {needed:,} bytes to unpack; set TMPDIR to a larger disk")
        for member in progress_bar(members, f"unpacking {allowance.archive.name}", unit="file", leave=False):
            target = folder / member.name
            target.parent.mkdir(parents=True, exist_ok=True)
            with member.open() as source, target.open("wb") as file:  # of two of one name, the later counts
                shutil.copyfileobj(source, file)
    for inner in (folder / member.name for member in members if not member.name.name.startswith(".")):
        if is_archive(inner):
            packed = inner.rename(inner.with_name(f".{secrets.token_hex(8)}{inner.suffix}"))
            inner.mkdir()
            try:
                _unpack(packed, inner, allowance, depth + 1)
            except _DamagedError as error:
                logger.warning("%s: %s; passed over", allowance.archive / inner.relative_to(folder), error.args[1])
                shutil.rmtree(inner)
            packed.unlink()


@contextmanager
def _members(archive: Path, allowance: _Allowance) -> Iterator[list[Member]]:
    """Its files, checked against the limits by their stated sizes, beyond which neither library reads."""
    try:
        if archive.suffix.lower() in (".zip", ".kmz"):
            with zipfile.ZipFile(archive) as content:
                yield list(_zip_members(content, allowance))
        else:
            with tarfile.open(archive) as tape:
                yield list(_tar_members(tape, allowance))
    except FileError:
        raise
    except (EOFError, OSError, RuntimeError, ValueError, tarfile.TarError, zipfile.BadZipFile, zlib.error) as error:
        cause = getattr(error, "strerror", None) or str(error).splitlines()[0] if str(error) else "it is cut short"
        raise _DamagedError(allowance.archive, f"cannot be unpacked: {cause}") from error


def _zip_members(content: zipfile.ZipFile, allowance: _Allowance) -> Iterator[Member]:
    for entry in content.infolist():
        allowance.spend(entry.file_size)
        name = entry.filename
        if not entry.flag_bits & _ZIP_UTF8:
            with suppress(UnicodeError):  # many tools write UTF-8 without saying so
                name = name.encode("cp437").decode()
        if entry.flag_bits & _ZIP_ENCRYPTED:
            raise allowance.refusal("is protected by a password")
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # others unpack with no bound
            raise allowance.refusal(f"packs {name} by another method than Deflate")
        if stat.S_ISLNK(entry.external_attr >> 16):
            raise allowance.refusal(f"holds the link {name}")
        if not name.endswith(("/", "\\")):
            yield Member(_within(name, allowance), entry.file_size, functools.partial(content.open, entry))


def _tar_members(tape: tarfile.TarFile, allowance: _Allowance) -> Iterator[Member]:
    for entry in tape:
        allowance.spend(entry.size)
        if entry.isfile():
            yield Member(_within(entry.name, allowance), entry.size, functools.partial(tape.extractfile, entry))
        elif not entry.isdir():
            raise allowance.refusal(f"holds the link or device {entry.name}")


def _within(name: str, allowance: _Allowance) -> PurePosixPath:
    path = PurePosixPath(name.replace("\\", "/"))
    if not path.parts or path.is_absolute() or ".." in path.parts or path.parts[0].endswith(":"):
        raise allowance.refusal(f"holds {name}, which would lie outside its folder")
    return path
