"""Which of a folder's files are its labels. Where it holds several formats, the same labels are read once."""

from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from rsd2.errors import FileError, require_choice
from rsd2.io.folder import is_image
from rsd2.io.labels import csv_file, outlines
from rsd2.io.labels.formats import FORMATS, table, text_layouts, voc
from rsd2.io.labels.matching import pair_up
from rsd2.io.labels.reading import Reading
from rsd2.structures.labels import Label, LabelledImage

_LAST_RESORT = "points"  # a table of where the photographs were taken looks the same


class NoLabelsError(FileError):
    """No file is in a known format."""


class Candidate(NamedTuple):
    """A folder as read in one format."""

    format: str
    files: list[Path]
    reading: Reading

    @property
    def objects(self) -> list[Label]:
        """All labels that have a class."""
        return [label for image in self.reading.images.values() for label in image.objects]

    @property
    def has_own_names(self) -> bool:
        """Whether its files name the classes. Numbers do not, nor do the names that come with a format."""
        names = {label.name for label in self.objects}
        return any(not name.isdecimal() and self.reading.declared.get(name) != self.reading.root for name in names)

    def __str__(self) -> str:
        return _describe(self.format, self.files, self.reading)


def read_labels(reading: Reading, only: Path | None = None) -> Candidate:
    """The labels of the folder, or of the one file or archive `only`."""
    found = _find(reading, only)
    others = {name: files for name, files in found.items() if name != _LAST_RESORT}
    if others and others != found:
        with suppress(NoLabelsError):  # the others only outline an area
            best = _read_found(reading, others)
            message = f"its points are not read beside other labels; --format {_LAST_RESORT} reads them instead"
            best.reading.report("ignored file", message, found[_LAST_RESORT][0])
            return best
    return _read_found(reading, found)


def _read_found(reading: Reading, found: dict[str, list[Path]]) -> Candidate:
    candidates = []
    for name, files in found.items():
        candidate = Candidate(name, files, reading.fork())
        try:
            FORMATS[name].read(candidate.reading, files)
        except FileError as error:
            if len(found) == 1:
                raise
            raise _several_formats(reading, found, f"and the {name} labels cannot be read: {error}") from error
        candidates.append(candidate)
    outlines.settle([candidate.reading for candidate in candidates])
    if all(candidate.reading.has_only_outlines for candidate in candidates):
        raise NoLabelsError(candidates[0].files[0], "outlines an area, but no labels were found beside it")
    candidates = [candidate for candidate in candidates if not candidate.reading.has_only_outlines]
    found = {candidate.format: candidate.files for candidate in candidates}
    if len(candidates) == 1:
        return candidates[0]
    if best := _most_complete(candidates):
        for other in candidates:
            if other is not best:
                _absorb(best, other)
        return best
    raise _several_formats(reading, found, "which differ")


def _find(reading: Reading, only: Path | None) -> dict[str, list[Path]]:
    """The files of each format that the folder has, or of the one that the user named."""
    named = reading.options.format
    if only:  # the others need not be looked at
        reading.claimed = {path for path in reading.files if not path.is_relative_to(only)}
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
        cause = f"found {len(reading.index.paths)} images but no {wanted}{_hint(reading)}"
        raise NoLabelsError(only or reading.root, cause)
    return found


def _hint(reading: Reading) -> str:
    """Why the file that the user most likely meant was not read."""
    named = reading.options.format
    if named in (None, "csv") and (tables := reading.with_suffix(*csv_file.SUFFIXES)):
        return f". {tables[0].name} needs {table.EXAMPLE}"
    if outputs := [path for path in reading.passed_over if not is_image(path)]:
        return f". {outputs[0].name} was written by rsd2; name it to read it as labels"
    others = [] if named else reading.with_suffix(".json", ".jsonl", ".xml", ".tfrecord")
    return f". {others[0].name} is in none of them" if others else ""


def _unclaimed(reading: Reading, name: str) -> list[Path]:
    return [path for path in FORMATS[name].find(reading) if path not in reading.claimed]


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
            reading.claimed.update(found[name])
    found |= voc.by_dialect(reading, found.pop("voc"))
    texts = _unclaimed(reading, "yolo")
    has_others = any(files for name, files in found.items() if name != _LAST_RESORT)
    return found | text_layouts.detect(reading, texts, is_last_resort=not has_others)


def _most_complete(candidates: list[Candidate]) -> Candidate | None:
    """The one that holds the labels of all others, and tells most about them."""
    # Labels with no box, such as a table of the images' positions, do not contest those with boxes.
    rivals = (
        [each for each in candidates if any(image.labels for image in each.reading.images.values())]
        or [each for each in candidates if each.objects]
        or candidates
    )
    complete = [each for each in rivals if all(_holds(each, other) for other in rivals if other is not each)]
    own_names = [{label.name for label in each.objects} for each in complete if each.has_own_names]

    def detail(candidate: Candidate) -> tuple[int, ...]:
        objects = candidate.objects
        images = candidate.reading.images.values()
        return (
            {label.name for label in objects} in own_names,
            sum(label.is_rotated for label in objects),
            sum(bool(label.outline) for label in objects),
            sum(len(image.ignored) for image in images) + sum(label.difficult for label in objects),
            len(images),
        )

    return max(complete, key=detail, default=None)


def _holds(whole: Candidate, part: Candidate) -> bool:
    """Whether they agree on every image that has objects in `part`, but for what converters drop."""
    by_name = whole.has_own_names and part.has_own_names
    for image, counterpart in _counterparts(part, whole):
        if theirs := image.objects:
            ours = counterpart.objects if counterpart else []
            paired = set(pair_up(ours, theirs, by_name=by_name, redrawn=True).values())
            extra = [label for place, label in enumerate(ours) if place not in paired]
            if len(paired) < len(theirs) or any(_is_plain(label) for label in extra):
                return False
    return True


def _counterparts(candidate: Candidate, other: Candidate) -> list[tuple[LabelledImage, LabelledImage | None]]:
    """Each image, with the same in `other`. An export may bring its own copy, of the same name and size."""
    copies = defaultdict(list)
    for image in other.reading.images.values():
        if image.path not in candidate.reading.images:
            copies[image.path.stem, image.width, image.height].append(image)

    def find(image: LabelledImage) -> LabelledImage | None:
        alike = copies[image.path.stem, image.width, image.height]
        return other.reading.images.get(image.path) or (alike[0] if len(alike) == 1 else None)

    return [(image, find(image)) for image in candidate.reading.images.values()]


def _is_plain(label: Label) -> bool:
    return label.kind == "object" and not label.crowd and not label.difficult


def _absorb(best: Candidate, other: Candidate) -> None:
    """Take over what only `other` knows, the splits and the images that it marks as empty, and say so."""
    reading = best.reading
    has_splits = any(image.splits for image in reading.images.values())
    for image, counterpart in _counterparts(other, best):
        if counterpart and not has_splits:
            counterpart.splits = image.splits
        elif not counterpart and not image.objects:
            reading.images[image.path] = image
    if any(image.labels for image in other.reading.images.values()):
        content = "repeats these labels"
    else:
        content = "has only points" if other.objects else "has no objects in these images"
    message = f"{best.format} is read; {other} {content}, and --format {other.format} reads it instead"
    reading.report("several formats", message, reading.root)


def _several_formats(reading: Reading, found: dict[str, list[Path]], trouble: str) -> FileError:
    examples = ", ".join(_describe(name, files, reading) for name, files in found.items())
    return FileError(reading.root, f"holds labels in several formats: {examples}, {trouble}. Choose one with --format")


def _describe(name: str, files: list[Path], reading: Reading) -> str:
    return f"{name} ({files[0].relative_to(reading.root) if files[0].is_relative_to(reading.root) else files[0]})"
