"""Find a folder's label files. Of several formats, read one, and say which were passed over."""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from rsd2.errors import FileError, require_choice
from rsd2.io.folder import is_image
from rsd2.io.labels import csv_file
from rsd2.io.labels.data_folder import DataFolder
from rsd2.io.labels.formats import FORMATS, PRIORITY, table, text_layouts, voc
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.study_areas import add_drawings
from rsd2.io.survey.notes import is_survey

SEVERAL_FORMATS = "several formats"  # the kind of problem
_MASKS = "masks"  # tools export these beside other labels, so they are read only where there are no others


class NoLabelsError(FileError):
    """No file is in a known format."""


class Choice(NamedTuple):
    """A folder as read in one format."""

    format: str
    files: list[Path]
    reading: Reading


def read_labels(folder: DataFolder, only: Path | None = None) -> Choice:
    """Read the folder, or its file or archive `only`, in the first format of `PRIORITY` with boxes, or else points."""
    listed = Reading(folder)
    found = _find(listed, only)
    listed.folder.problems = listed.problems
    choices: list[Choice] = []
    for name in sorted(found, key=PRIORITY.index):
        if name == _MASKS and any(image.objects for choice in choices for image in choice.reading.images.values()):
            break
        choices.append(choice := _read(listed.folder, name, found))
        if any(image.labels for image in choice.reading.images.values()):
            return choice
    if not (choices := [choice for choice in choices if choice.files]):
        raise NoLabelsError(next(iter(found.values()))[0], "is a study area, but no labels were found beside it")
    return max(choices, key=lambda choice: any(image.points for image in choice.reading.images.values()))


def _read(folder: DataFolder, name: str, found: dict[str, list[Path]]) -> Choice:
    """Read one format, with any study area that the others hold. The choice's files leave out the study areas."""
    reading = Reading(folder)
    FORMATS[name].read(reading, found[name])
    others = Reading(folder)
    for other in (other for other in found if other != name and FORMATS[other].is_gis):
        with suppress(FileError):
            FORMATS[other].read(others, found[other])
    areas = add_drawings(reading, others.drawings)
    labels = {other: [path for path in files if path not in areas] for other, files in found.items()}
    for other, files in labels.items():
        if other not in (name, _MASKS) and files:
            message = f"its {other} labels are passed over for the {name} labels; --format {other} reads them instead"
            reading.report("ignored file" if other == "points" else SEVERAL_FORMATS, message, files[0])
    return Choice(name, labels[name], reading)


def _find(reading: Reading, only: Path | None) -> dict[str, list[Path]]:
    """The files of each format that the folder has, or of the one that the user named."""
    named = reading.folder.options.format
    if only:  # the others need not be looked at
        reading.folder.claimed = {path for path in reading.folder.files if not path.is_relative_to(only)}
    if named:
        require_choice("the format", named, FORMATS)
    found = {named: _find_named(reading, named)} if named else _detect(reading)
    # Detections that were saved among the labels are passed over, unless they are all there is.
    unscored = {
        name: [path for path in files if not FORMATS[name].is_scored(reading, path)] for name, files in found.items()
    }
    if any(unscored.values()):
        for path in sorted({path for name in found for path in set(found[name]) - set(unscored[name])}):
            reading.report("ignored file", "it has scores, so it holds detections and not labels", path)
        found = unscored
    found = {name: files for name, files in found.items() if files}
    if not found:
        wanted = f"{named} labels" if named else "labels in a known format (docs/formats.md lists them)"
        cause = f"found {len(reading.folder.index.paths)} images but no {wanted}{_hint(reading)}"
        cause += "" if named else ". To label the imagery in your browser, run: rsd2 review IMAGERY -o survey.gpkg"
        raise NoLabelsError(only or reading.folder.root, cause)
    return found


def _hint(reading: Reading) -> str:
    """Why the file that the user most likely meant was not read."""
    named = reading.folder.options.format
    if named in (None, "csv") and (tables := reading.folder.with_suffix(*csv_file.SUFFIXES)):
        return f". {tables[0].name} needs {table.EXAMPLE}"
    if surveys := list(filter(is_survey, reading.folder.files)):
        return f". {surveys[0].name} is a survey; name it to use its done plots"
    if outputs := [path for path in reading.folder.passed_over if not is_image(path)]:
        return f". {outputs[0].name} was written by rsd2; name it to read it as labels"
    others = [] if named else reading.folder.with_suffix(".json", ".jsonl", ".xml", ".tfrecord")
    return f". {others[0].name} is in none of them" if others else ""


def _unclaimed(reading: Reading, name: str) -> list[Path]:
    return [path for path in FORMATS[name].find(reading) if path not in reading.folder.claimed]


def _find_named(reading: Reading, name: str) -> list[Path]:
    """Formats of one family look alike. Where the folder has several, only the files of this one are meant."""
    files = _unclaimed(reading, name)
    if name in voc.DIALECTS:
        return voc.by_dialect(reading, files).get(name, files)
    if name in text_layouts.FAMILY_OF:
        return text_layouts.by_family(reading, files).get(text_layouts.FAMILY_OF[name], files)
    return files


def _detect(reading: Reading) -> dict[str, list[Path]]:
    """A file belongs to the first format that finds it."""
    found = {}
    for name in FORMATS:
        if name not in text_layouts.FAMILY_OF and (name == "voc" or name not in voc.DIALECTS):
            found[name] = _unclaimed(reading, name)
            reading.folder.claimed.update(found[name])
    found |= voc.by_dialect(reading, found.pop("voc"))
    texts = _unclaimed(reading, "yolo")
    has_others = any(files for name, files in found.items() if name not in ("points", _MASKS))
    return found | text_layouts.detect(reading, texts, is_last_resort=not has_others)
