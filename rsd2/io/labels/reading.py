"""Collect the labels that a format's reader finds, and the problems that it meets."""

import copy
import functools
import re
from pathlib import Path

from rsd2.errors import FileError
from rsd2.io.labels.checks import checked, for_stated_size, without_repeats
from rsd2.io.labels.data_folder import DataFolder
from rsd2.io.labels.layers import Drawing
from rsd2.io.labels.text import TextReader
from rsd2.io.labels.values import simplify
from rsd2.io.provenance import Record
from rsd2.io.rasters.header import Header
from rsd2.structures.labels import Label, LabelledImage, Problem, Where

BLANK_CLASS = "its class is empty, so it is read as the only class or, among several, as `object`"


class Reading:
    """Collects the labels and the problems of one pass over a folder, in one format."""

    def __init__(self, folder: DataFolder) -> None:
        self.folder = copy.copy(folder)  # a format may leave images out of it
        self.problems = list(folder.problems)
        self.text = TextReader(folder.options.encoding, self.problems.append)
        self.images: dict[Path, LabelledImage] = {}
        self.declared: dict[str, Path] = {}  # class names in the order that files declare them, and where
        self.sources: dict[Path, list[Path]] = {}  # the label files of each image
        self.drawings: list[Drawing] = []  # GIS layers, which may hold labels or a study area
        self.has_blank_classes = False
        self.is_on_the_map = False  # whether labels found their images by where they lie

    def class_or_object(self, value: object, file: Path, where: Where) -> str:
        """A value as a class name. Reports one that is empty."""
        if value is not None and (name := str(value).strip()):
            return name
        self.report("no class", BLANK_CLASS, file, where)
        self.has_blank_classes = True
        return "object"

    def report(self, kind: str, message: str, file: Path, where: Where = None) -> None:
        """Note something that was mended, left out or assumed."""
        self.problems.append(Problem(kind, message, file, where))

    def skip_shape(self, shape: str, name: str, file: Path, where: Where) -> None:
        """Report a label that is neither an area nor a point."""
        self.report("not an area", f"{name} is a {shape}, and is left out", file, where)

    def declare(self, names: list[str], source: Path) -> None:
        """Note the order of classes. `source` is the root for names that come with the format."""
        for name in names:
            if not _marks_ignored(name):
                self.declared.setdefault(name, source)

    def recorded_images(self, record: Record | None, source: Path) -> list[Path]:
        """The images that a file of rsd2's answers for. One that it has no labels for shows no objects."""
        paths = (self.folder.find_path(name, source) for name in (record.image_names if record else ()))
        return [path for path in paths if path and self.header(path)]

    def find_image(self, reference: str, source: Path, objects: int, where: Where = None) -> LabelledImage | None:
        """The image that `source` calls `reference`. If there is none, reports that its `objects` are left out."""
        path = self.folder.find_path(reference, source)
        if path is None:
            message = f"no image is named {reference}; its {objects} labels are left out"
            self.report("missing image", message, source, where)
        return self.image(path) if path else None

    def find_namesake(self, source: Path, stated: str, objects: int) -> LabelledImage | None:
        """The image of a file that labels one. The file's own name comes first: the `stated` one goes stale."""
        namesakes = self.folder.images_named(source.stem)
        if namesakes and stated and self.folder.images_named(stated) == namesakes:
            return self.find_image(re.split(r"[\\/]", stated)[-1], source, objects)  # which has the suffix
        return self.find_image(source.stem if namesakes or not stated else stated, source, objects)

    def header(self, path: Path) -> Header | None:
        """What an image's file says of it. Reports one that cannot be read."""
        header = self.folder.header(path)
        if isinstance(header, FileError):
            self.report("unreadable image", f"{header.args[1]}; it is left out, with its labels", path)
            return None
        return header

    def image(self, path: Path) -> LabelledImage | None:
        """Make an image part of the data set, unless it cannot be read."""
        if path not in self.images and (header := self.header(path)):
            self.images[path] = LabelledImage(path, *header.upright_size)
        return self.images.get(path)

    def add(
        self, image: LabelledImage, labels: list[Label], source: Path, size: tuple[float, float] | None = None
    ) -> None:
        """Add the usable labels, and report the others. `size` is the width and height that `source` states."""
        if size and all(size) and size != (image.width, image.height) and (header := self.header(image.path)):
            labels = for_stated_size(labels, size, image, header, source, self.report)
        usable = [sound for label in labels if (sound := checked(label, image, source, self.report))]
        if ignored := {name for name in {label.name for label in usable} if _marks_ignored(name)}:
            usable = [label.as_ignored() if label.name in ignored else label for label in usable]
        earlier = self.sources.setdefault(image.path, [])
        if earlier and usable:
            usable = without_repeats(image, usable)
            message = f"{image.path.name} is also labelled in {earlier[0]}; {len(usable)} labels are new"
            self.report("labelled twice", message, source)
        earlier.append(source)
        image.add(usable)


@functools.lru_cache(maxsize=4096)
def _marks_ignored(name: str) -> bool:
    """LabelMe's, KITTI's and VisDrone's names for a region to ignore, which survive conversion to any format."""
    return name == "__ignore__" or simplify(name) in ("dontcare", "ignoredregion", "ignoredregions")
