"""Which images are copies of one another, whatever their names."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from rsd2.errors import FileError
from rsd2.io.labels.coverage import corners_of_boxes
from rsd2.io.labels.given_splits import EXPORT_TAG
from rsd2.io.rasters.raster import Raster
from rsd2.io.rasters.sources import LocalImage
from rsd2.progress_bar import progress_bar
from rsd2.structures.labels import LabelledImage

_SAMPLE_BYTES = 2**14
_SIDE = 16  # of an image's pattern
_MOST_UNLIKE = 0.1  # the share of a pattern that saving an image again, or at another size, may change
_MOST_DECODED = 2**26  # pixels

Pair = tuple[int, int]


def fingerprint(path: Path) -> str:
    """Stands for an image's bytes, by their number and by samples from all over them."""
    file = LocalImage(path).file
    size = file.stat().st_size
    digest = hashlib.sha256(str(size).encode())
    with file.open("rb") as content:
        for start in np.unique(np.linspace(0, max(0, size - _SAMPLE_BYTES), 5).astype(int)):
            content.seek(start)
            digest.update(content.read(_SAMPLE_BYTES))
    return digest.hexdigest()[:16]


def find_copies(images: Sequence[LabelledImage], numbers: Sequence[int]) -> Iterator[Pair]:
    """Pairs of those `numbers` that have one Roboflow original, the same bytes, or the same labels and look.

    Blank images are no copies, since they show no ground. Only suspects are decoded.
    """

    def groups(key: Callable[[LabelledImage], Hashable], among: Sequence[int]) -> list[list[int]]:
        alike = defaultdict(list)
        for number in among:
            alike[key(images[number])].append(number)
        return [group for value, group in alike.items() if value is not None and len(group) > 1]

    if len(numbers) < 2:
        return
    for first, *others in groups(_original, numbers):
        yield from ((first, other) for other in others)
    same_size = groups(lambda image: LocalImage(image.path).file.stat().st_size, numbers)
    repeats = set()
    for first, *others in groups(lambda image: fingerprint(image.path), [n for group in same_size for n in group]):
        repeats.update(others)
        if _is_large(images[first]) or _pattern(images[first]) is not None:
            yield from ((first, other) for other in others)

    suspects = groups(_layout, [n for n in numbers if n not in repeats and not _is_large(images[n])])
    first_with: dict[Hashable, tuple[int, np.ndarray]] = {}
    listed = [(key, number) for key, group in enumerate(suspects) for number in group]
    for key, number in progress_bar(listed, "looking for copies", unit="image", leave=False):
        pattern = _pattern(images[number])
        # Two patterns that are alike have some row in common, so each is compared with only a few others.
        for row, bits in enumerate(() if pattern is None else pattern):
            assert pattern is not None
            other, theirs = first_with.setdefault((key, row, bits.tobytes()), (number, pattern))
            if other != number and np.mean(pattern != theirs) <= _MOST_UNLIKE:
                yield other, number


def _original(image: LabelledImage) -> str | None:
    stem, is_exported = EXPORT_TAG.subn("", image.path.stem)
    return stem if is_exported else None


def _is_large(image: LabelledImage) -> bool:
    return image.width * image.height > _MOST_DECODED


def _layout(image: LabelledImage) -> Hashable:
    """The number of its objects and their mean box, in steps of half a percent of the image."""
    if not image.objects:
        return None
    shares = corners_of_boxes(image.objects).mean(axis=0) / (image.width, image.height)
    return len(image.objects), *(200 * shares).round().ravel().tolist()


def _pattern(image: LabelledImage) -> np.ndarray | None:
    """(_SIDE, _SIDE) bool: where a thumbnail gets brighter to the right. None if most of it is flat."""
    try:
        with Raster(image.path) as raster:
            grey = raster.overview(16 * _SIDE).mean(axis=2, dtype=np.float32)
    except FileError:
        return None
    steps = np.diff(np.asarray(Image.fromarray(grey).resize((_SIDE + 1, _SIDE), Image.Resampling.BILINEAR)), axis=1)
    return steps > 0 if np.mean(np.abs(steps) > 1e-3) > 0.5 else None
