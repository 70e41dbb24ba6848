"""This process's scratch folder, and plain names in it for files whose own names a library would misread."""

import bisect
import functools
import os
import re
import tempfile
from pathlib import Path

# GDAL takes /vsi for its own file systems, and pyogrio takes these marks and .zip for parts of a URL or an archive.
# Neither takes a name that is not UTF-8, whose bytes Python holds as surrogates.
_MISREAD = re.compile(r"^/vsi|^//|[!?#;<\t\r\n\ud800-\udfff]|\.zip$", re.IGNORECASE)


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


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    # Its own name must be plain, or nothing in it could be.
    places = [os.path.abspath(tempfile.gettempdir()), "/var/tmp", "/tmp"]
    place = next((place for place in places if not _MISREAD.search(place) and os.access(place, os.W_OK)), None)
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
