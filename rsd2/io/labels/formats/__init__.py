"""One module for each label format, and the choice among them."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from rsd2.errors import FileError, require_choice
from rsd2.io.labels.formats import coco, dota, lines, nwpu, pixel, table, vector, voc, yolo
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import split_fields


class Format(NamedTuple):
    find: Callable[[Reading], list[Path]]  # the files that could be in this format
    read: Callable[[Reading, list[Path]], None]
    file_per_image: bool = False  # so an image with no label file is an empty one
    is_scored: Callable[[Reading, Path], bool] = lambda reading, path: False  # whether a file holds detections


_TEXT_FORMATS = {
    "yolo": Format(lines.find, yolo.read, True),
    "dota": Format(lines.find, dota.read, True),
    "nwpu": Format(lines.find, nwpu.read, True),
    "pixel": Format(lines.find, pixel.read_class_first, True),
    "hrrs": Format(lines.find, pixel.read_box_first, True),
}
_OTHER_FORMATS = {
    "coco": Format(coco.find, coco.read, is_scored=coco.is_scored),
    "voc": Format(voc.find, voc.read, True),
    "csv": Format(table.find, table.read, is_scored=table.is_scored),
    "geojson": Format(vector.find_geojson, vector.read),
    "geopackage": Format(vector.find_geopackage, vector.read),
    "shapefile": Format(vector.find_shapefile, vector.read),
}
FORMATS = _OTHER_FORMATS | _TEXT_FORMATS


def choose_format(reading: Reading, only: Path | None = None) -> tuple[str, list[Path]]:
    """The format of the folder's labels, or of the one file `only`, and its files."""
    named = reading.options.format

    def files_of(find: Callable[[Reading], list[Path]]) -> list[Path]:
        return [path for path in find(reading) if only in (None, path)]

    if named:
        require_choice("the format", named, FORMATS)
        found = {named: files_of(FORMATS[named].find)}
    else:
        found = {name: files_of(entry.find) for name, entry in _OTHER_FORMATS.items()}
        texts = files_of(lines.find)
        if name := _text_format(reading, texts, is_last_resort=not any(found.values())):
            found[name] = texts
    # Detections that were saved among the labels are passed over, unless they are all there is.
    unscored = {
        name: [path for path in files if not FORMATS[name].is_scored(reading, path)] for name, files in found.items()
    }
    found = {name: files for name, files in (unscored if any(unscored.values()) else found).items() if files}
    if not found:
        wanted = f"{named} labels" if named else f"labels in a known format ({', '.join(FORMATS)})"
        hint = table.explain_rejection(reading) if named in (None, "csv") else ""
        raise FileError(only or reading.root, f"found {len(reading.index.paths)} images but no {wanted}{hint}")
    if len(found) > 1:
        examples = ", ".join(f"{name} ({files[0].relative_to(reading.root)})" for name, files in found.items())
        raise FileError(reading.root, f"holds labels in several formats: {examples}. Choose one with --format")
    return next(iter(found.items()))


def _text_format(reading: Reading, files: list[Path], *, is_last_resort: bool) -> str | None:
    """The layout that most lines fit, in a sample of the files. Lines that do not fit fail when they are read."""
    sample = lines.sample(reading, files)
    tests = {
        "nwpu": nwpu.fits,
        "dota": dota.fits,
        "yolo": yolo.fits,
        "pixel": pixel.fits_class_first,
        "hrrs": pixel.fits_box_first,
    }
    votes = {name: sum(fits(line) for _, _, line in sample) for name, fits in tests.items()}
    best = max(votes, key=lambda name: votes[name])
    if not votes[best]:
        if sample and is_last_resort:
            path, number, line = sample[0]
            raise FileError(path, f"{line[:60]!r} is in no known label format", number)
        return None
    if best == "pixel" and votes["pixel"] == votes["hrrs"] and not _first_column_repeats(sample):
        path, number, line = sample[0]
        layouts = "`class x1 y1 x2 y2` (--format pixel) or `x1 y1 x2 y2 r` (--format hrrs)"
        raise FileError(path, f"{line[:60]!r} could be {layouts}", number)
    return best


def _first_column_repeats(sample: list[tuple[Path, int, str]]) -> bool:
    """A column of classes has fewer values than one of coordinates."""
    rows = [split_fields(line) for _, _, line in sample]
    return len({row[0] for row in rows if row}) < len({row[-1] for row in rows if row})
