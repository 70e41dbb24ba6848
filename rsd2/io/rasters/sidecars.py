"""The small files beside an image, found in any letter case, as Windows finds them."""

import functools
import os
from pathlib import Path


def find_sidecar(image: Path, *suffixes: str) -> Path | None:
    """The first file that has the image's stem, or its whole name, and then one of the `suffixes`."""
    wanted = [base + suffix for suffix in suffixes for base in (image.stem, image.name)]
    try:
        names = _names_in(image.parent, image.parent.stat().st_mtime_ns)
    except OSError:
        return None
    spellings = [spelling for name in wanted for spelling in sorted(names.get(name.lower(), ()), key=name.__ne__)]
    return next(filter(Path.is_file, map(image.with_name, spellings)), None)


def world_file(image: Path) -> Path | None:
    """That of a.jpg is a.jgw, a.jpgw or a.wld."""
    suffix = image.suffix
    return find_sidecar(image, *([f"{suffix[:2]}{suffix[-1]}w", f"{suffix}w"] if suffix else []), ".wld")


@functools.lru_cache(maxsize=16)  # listing a folder of many tiles for each of them would be quadratic
def _names_in(folder: Path, changed: int) -> dict[str, list[str]]:
    names: dict[str, list[str]] = {}
    for name in os.listdir(folder):
        names.setdefault(name.lower(), []).append(name)
    return names
