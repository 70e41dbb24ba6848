"""This process's scratch folder, and plain names in it for files whose own names a library would misread."""

import bisect
import functools
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# GDAL takes /vsi for its own file systems, and text with a < for XML. It takes no name that is not UTF-8, whose bytes
# Python holds as surrogates. None of these can occur on Windows, where only administrators may make links.
_MISREAD = re.compile(r"^/vsi|^//|[<\r\n\ud800-\udfff]")
# pyogrio also takes these for parts of a URL or of an archive.
_MISREAD_AS_VECTOR = re.compile(rf"{_MISREAD.pattern}|[!;\t]|\.zip$", re.IGNORECASE)
_VECTOR_SUFFIXES = ".gpkg", ".fgb", ".shp", ".shx", ".dbf", ".prj", ".cpg"


def new_scratch_folder() -> Path:
    """An empty folder under TMPDIR, which is removed when the process ends."""
    return Path(tempfile.mkdtemp(dir=_scratch().name))


def plain_name(path: Path) -> str:
    """An absolute name by which GDAL finds this very file, and its sidecars: its own, or that of a link to it."""
    path = path.absolute()
    if not _MISREAD.search(str(path)):
        return str(path)
    if not _MISREAD.search(path.name):
        return str(_linked_folder(path.parent) / path.name)
    return str(_linked_family(path, path.parent.stat().st_mtime_ns))


@contextmanager
def plain_vector(path: Path) -> Iterator[str]:
    """As `plain_name`, for pyogrio. A file of features is small, so a copy serves in place of a link."""
    if not _MISREAD_AS_VECTOR.search(str(path := path.absolute())):
        yield str(path)
        return
    with tempfile.TemporaryDirectory(dir=_scratch().name, ignore_cleanup_errors=True) as folder:
        for name in os.listdir(path.parent):
            if name.startswith(f"{path.stem}.") and Path(name).suffix.lower().startswith(_VECTOR_SUFFIXES):
                shutil.copyfile(path.with_name(name), Path(folder, f"file{name.removeprefix(path.stem)}"))
        yield str(Path(folder, f"file{path.suffix}"))


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    # Its own name must be plain, or nothing in it could be.
    places = [os.path.abspath(tempfile.gettempdir()), "/var/tmp", "/tmp"]
    place = next(
        (place for place in places if not _MISREAD_AS_VECTOR.search(place) and os.access(place, os.W_OK)), None
    )
    return tempfile.TemporaryDirectory(prefix="rsd2-", dir=place, ignore_cleanup_errors=True)


@functools.cache
def _linked_folder(folder: Path) -> Path:
    link = new_scratch_folder() / "folder"
    link.symlink_to(folder, target_is_directory=True)
    return link


@functools.cache
def _linked_family(path: Path, folder_changed: int) -> Path:
    """Link the file, and all that extends its stem as a sidecar's name does, under the stem `file`."""
    folder = new_scratch_folder()
    names = _sorted_names(path.parent, folder_changed)
    start = bisect.bisect_left(names, path.stem)
    end = bisect.bisect_left(names, path.stem + chr(0x10FFFF))
    for name in {path.name, *names[start:end]}:
        (folder / f"file{name.removeprefix(path.stem)}").symlink_to(path.with_name(name))
    return folder / f"file{path.suffix}"


@functools.lru_cache(maxsize=1)
def _sorted_names(folder: Path, changed: int) -> list[str]:
    return sorted(os.listdir(folder))
