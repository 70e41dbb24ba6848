"""Read a path's labelled images: the steps that come before and after the format's own reader."""

import gc
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rsd2.errors import FileError
from rsd2.io.archives import is_archive, local_file, unpacked
from rsd2.io.folder import is_image, walk
from rsd2.io.labels import coverage
from rsd2.io.labels.choice import SEVERAL_FORMATS, Choice, NoLabelsError, read_labels
from rsd2.io.labels.data_folder import DataFolder
from rsd2.io.labels.data_yaml import YAML_SUFFIXES, DataYaml
from rsd2.io.labels.degenerate import report_degenerate
from rsd2.io.labels.formats import FORMATS
from rsd2.io.labels.given_splits import find_splits
from rsd2.io.labels.layouts import are_shares
from rsd2.io.labels.options import ReadOptions
from rsd2.io.labels.previews import is_named_as_preview
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import TextReader
from rsd2.io.listing import is_folder
from rsd2.io.provenance import CONVERTED_LABELS, kind_of

logger = logging.getLogger(__name__)


def read_folder(path: str | Path, options: ReadOptions, root: Path | None = None) -> tuple[str, Reading]:
    """The format and the labels of a folder, or of one label file with the images around it or under `root`."""
    path = Path(os.path.abspath(Path(path).expanduser()))
    if not local_file(path).exists():
        raise FileError(path, "no such folder")
    name, files, reading = _read(path, options, root)
    if not reading.images:
        examples = [problem for problem in reading.problems if problem.kind.endswith(" image")] or reading.problems
        first = f" For example, {examples[0]}" if examples else ""
        raise FileError(path, f"none of its {name} labels belongs to a readable image.{first}")
    if are_shares([label.box for image in reading.images.values() for label in image.labels]):
        raise FileError(files[0], f"every coordinate is at most 1, but {name} labels must be in pixels")
    # An image with no label file may have its labels in a format that was passed over.
    is_alone = all(problem.kind != SEVERAL_FORMATS for problem in reading.problems)
    _account_for_unlabelled(reading, as_empty=is_alone and FORMATS[name].file_per_image and files != [path])
    report_degenerate(reading)
    areas = coverage.areas_of_images(reading, options.area) if options.area else None
    find_splits(reading)
    if areas:
        reading.problems[:] = [p for p in reading.problems if p.kind != "unlabelled image" or p.file not in areas]
        coverage.limit_to_areas(reading, areas)
    else:
        coverage.report_partly_labelled(reading)
    for file in reading.folder.passed_over if is_folder(path) else ():
        if kind_of(file) == CONVERTED_LABELS:  # the user may have corrected it since
            logger.warning("%s is from `rsd2 convert`, and is passed over; name it to read it", file)
    return name, reading


def _read(path: Path, options: ReadOptions, root: Path | None) -> Choice:
    if description := _description(path, options):
        assert description.base is not None
        folders = description.folders(TextReader(options.encoding))
        root = root or Path(os.path.commonpath([description.base, *folders]))
        return read_labels(_require_images(DataFolder(root, options, description.path, description=description)))
    if not is_folder(path):
        folder = _require_images(DataFolder(root or _root_of(path), options, path))
        return read_labels(folder, None if path.suffix.lower() in YAML_SUFFIXES else path)
    folder = DataFolder(root or path, options)
    if is_archive(path) and not folder.index.paths:  # an export with no images
        around = DataFolder(_root_of(path), options, every_archive=True)
        return read_labels(_require_images(around if around.index.paths else folder), path)
    try:
        return read_labels(_require_images(folder))
    except NoLabelsError:
        if any(map(is_archive, folder.files)):  # such as labels.zip beside the images
            with suppress(NoLabelsError):
                return read_labels(DataFolder(folder.root, options, every_archive=True))
        return read_labels(DataFolder(folder.root, options, every_archive=True, with_converted=True))


def _description(path: Path, options: ReadOptions) -> DataYaml | None:
    """The data.yaml that the user named. Or that of the named folder, if its `path` leads to another one."""
    text = TextReader(options.encoding)
    if path.is_dir():
        files = [file for file in sorted(path.iterdir()) if file.suffix.lower() in YAML_SUFFIXES and file.is_file()]
        found = [description for file in files if (description := DataYaml.read(file, text)) and description.entries]
        if len(found) != 1 or not found[0].base or path.is_relative_to(found[0].base):
            return None
        # A copy of a data set may still have the path of its original.
        is_meant = found[0].base.is_relative_to(path) or not any(map(is_image, walk(path)))
        return found[0] if is_meant else None
    description = DataYaml.read(path, text) if path.suffix.lower() in YAML_SUFFIXES else None
    if description and description.base is None:
        raise FileError(path, "its `path` is no folder, from this file, the working folder or `datasets`; correct it")
    return description if description and description.entries else None


def _require_images(folder: DataFolder) -> DataFolder:
    if folder.index.paths:
        return folder
    if refused := folder.listing.images.refused:
        raise refused[0]
    outputs = [path for path in folder.listing.own_outputs if is_image(path)]
    hint = f" but for what rsd2 wrote, such as {outputs[0].name}" if outputs else ""
    raise FileError(folder.root, f"holds no images{hint}")


@contextmanager
def collector_paused() -> Iterator[None]:
    """Labels form no cycles. Python would still walk them again and again, for up to half of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # these two count all objects as old, or the next pass would walk them after all
            gc.freeze()
            gc.unfreeze()
        if was_enabled:
            gc.enable()


def _root_of(file: Path) -> Path:
    """The folder of a label file or, as for annotations/train.json, the one above it."""
    folder = file.parent
    files = walk(unpacked(folder) if is_archive(folder) else local_file(folder))
    return folder if any(is_image(path) or path.suffix.lower() == ".vrt" for path in files) else folder.parent


def _account_for_unlabelled(reading: Reading, *, as_empty: bool) -> None:
    """Among labelled images, one with no label file shows no objects. A folder with no labels was never labelled."""
    reported = {problem.file for problem in reading.problems}
    unlabelled = [path for path in reading.folder.index.paths if path not in reading.images and path not in reported]
    labelled_folders = {path.parent for path in reading.images} if unlabelled else set()
    labelled_names = {path.with_suffix("") for path in reading.images} if unlabelled else set()
    for path in unlabelled:
        if is_named_as_preview(path, reading.folder.index):
            reading.report("masks or previews", "it is named after another image, and is left out", path)
        elif not (as_empty and path.parent in labelled_folders and path.with_suffix("") not in labelled_names):
            reading.report("unlabelled image", "no labels refer to it; left out", path)
        elif reading.image(path):
            reading.report("no label file", "it has no label file, and counts as an image with no objects", path)
