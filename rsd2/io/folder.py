"""The files of a data folder, and which image a label file means."""

import functools
import operator
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

from rsd2.errors import FileError
from rsd2.io.rasters.band_files import band_files, scene_name
from rsd2.io.rasters.discovery import is_raster
from rsd2.io.rasters.drivers import IMAGE_SUFFIXES

_FEW = 4  # images of one name, which are compared one by one


def fold(name: str) -> str:
    """A name as it compares across Windows, macOS and Linux."""
    return unicodedata.normalize("NFC", name).casefold()


def walk(root: Path) -> Iterator[Path]:
    """Every file below `root` in a fixed order, following links, but for hidden files and archive clutter."""
    ancestors = {str(root): {os.path.realpath(root)}}
    for folder, children, names in os.walk(root, followlinks=True, onerror=_raise):
        above = ancestors.pop(folder)
        kept = []
        for child in sorted(children):
            real = os.path.realpath(os.path.join(folder, child))
            if not child.startswith(".") and child != "__MACOSX" and real not in above:
                kept.append(child)
                ancestors[os.path.join(folder, child)] = above | {real}
        children[:] = kept
        parent = Path(folder)
        yield from (parent / name for name in sorted(names) if not name.startswith((".", "~$")))


def _raise(error: OSError) -> None:
    raise error


def is_image(path: Path) -> bool:
    """Tell whether it is an image with pixels of its own. A VRT counts only once `list_folder` checks it."""
    return is_raster(path) and path.suffix.lower() != ".vrt"


class ImageIndex:
    """Finds images by name, as label files write it: in any case, with a stale path or another suffix."""

    def __init__(self, paths: Iterable[Path], spares: Iterable[Path] = ()) -> None:
        """`spares` are found by name too, but are not among `paths`. A scene of band files answers to each of them."""
        self.paths = list(paths)
        self._suffixes = {path.suffix.lower() for path in self.paths}
        self._namesakes: dict[int, _Namesakes] = {}
        self._by_stem: dict[str, list[Path]] = defaultdict(list)
        self._by_place: dict[tuple[str, str], list[Path]] = defaultdict(list)
        for path in self.paths:
            self._add(path)
        taken = set(self._by_place)
        for path in spares:
            if (str(path.parent), fold(path.stem)) not in taken:
                self._add(path)

    def _add(self, path: Path) -> None:
        stems = [path.stem]
        if bands := band_files(path):
            stems += [scene_name(path), *(band.stem for band in bands)]
        for stem in map(fold, stems):
            self._by_stem[stem].append(path)
            self._by_place[str(path.parent), stem].append(path)

    def named(self, reference: str) -> list[Path]:
        """Every image that `reference` could mean."""
        name = _parts(reference)[-1]
        for spelling in (name, fold(unquote(name))):
            stem, suffix = os.path.splitext(spelling)
            images = self._by_stem.get(stem) if suffix in IMAGE_SUFFIXES or suffix in self._suffixes else None
            if images := images or self._by_stem.get(spelling):
                return images
        return []

    def find(self, reference: str, near: Path) -> Path | None:
        """The image that the label file `near` calls `reference`. Raises if two fit equally well."""
        candidates = self.named(reference)
        if len(candidates) > 1:  # a path that is right from where the label file lies settles it, and quickly
            folder = os.path.normpath(near.parent / os.path.dirname(reference.replace("\\", "/")))
            candidates = self._by_place.get((folder, fold(candidates[0].stem))) or candidates
        if len(candidates) <= 1:
            return candidates[0] if candidates else None
        wanted = _parts(reference)
        context = _words(near.parent) | _words(Path(near.stem))
        if len(candidates) > _FEW and candidates is self.named(reference):
            key = id(candidates)
            if key not in self._namesakes:
                self._namesakes[key] = _Namesakes(candidates)
            candidates = self._namesakes[key].likeliest(wanted[-2::-1], context)
            if len(candidates) == 1:
                return candidates[0]

        def fit(path: Path) -> tuple[int, ...]:
            own = _parts(str(path))
            folders = _words(path.parent)
            same_tail = shared_start(wanted[-2::-1], own[-2::-1])
            spelled = reference.endswith(path.name), reference.endswith((path.name, path.stem))
            return same_tail, len(folders & context), own[-1] == wanted[-1], -len(folders - context), *spelled

        first, second, *_ = sorted(candidates, key=fit, reverse=True)
        if fit(first) == fit(second):
            raise FileError(near, f"{reference} could be {first} or {second}; move or rename one of them")
        return first


class _Namesakes:
    """Many images of one name, as each site's ortho.tif, indexed by their folders so that none is looked at in vain."""

    def __init__(self, paths: list[Path]) -> None:
        self._by_tail: dict[tuple[str, ...], set[Path]] = defaultdict(set)
        self._by_word: dict[str, set[Path]] = defaultdict(set)
        for path in paths:
            folders = _parts(str(path))[-2::-1]
            for length in range(len(folders) + 1):
                self._by_tail[tuple(folders[:length])].add(path)
            for word in _words(path.parent):
                self._by_word[word].add(path)

    def likeliest(self, folders: list[str], words: set[str]) -> list[Path]:
        """Those that end in most of the `folders`, innermost first. Of these, any that have all known `words`."""
        tails = (tuple(folders[:length]) for length in range(len(folders), -1, -1))
        paths = next(self._by_tail[tail] for tail in tails if tail in self._by_tail)
        with_words = sorted([paths, *(self._by_word[word] for word in words if word in self._by_word)], key=len)
        return sorted(set.intersection(*with_words) or paths)


def find_partner(folder: str, image: Path, what: str) -> Path:
    """The image in `folder` that has the name of `image`."""
    if not os.path.isdir(folder):
        raise FileError(folder, f"no such folder, to hold the {what} of {image.name}")
    partner = _index(os.path.abspath(folder), os.stat(folder).st_mtime_ns).find(image.name, image)
    if partner is None:
        raise FileError(folder, f"has no {what} named {image.stem}")
    return partner


@functools.lru_cache(maxsize=8)
def _index(folder: str, changed: int) -> ImageIndex:
    return ImageIndex(filter(is_image, walk(Path(folder))))


def shared_start(first: Sequence[str], second: Sequence[str]) -> int:
    """How many leading parts two paths have in common."""
    return sum(takewhile(bool, map(operator.eq, first, second)))


def _parts(reference: str) -> list[str]:
    return fold(reference.strip()).replace("\\", "/").split("/")


def _words(path: Path) -> set[str]:
    """Whole folder names and the words within them, so that instances_train2017.json is near train2017/."""
    parts = _parts(str(path))
    return {*parts, *(word for part in parts for word in re.split(r"[\W_]+", part))} - {""}
