"""What every format's reader works with: the folder's files, and a collector that checks each label."""

import copy
import functools
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rsd2.errors import FileError
from rsd2.io.folder import ImageIndex, fold
from rsd2.io.labels.data_yaml import YAML_SUFFIXES, DataYaml
from rsd2.io.labels.layers import Drawing
from rsd2.io.labels.matching import pair_up
from rsd2.io.labels.previews import previews_among
from rsd2.io.labels.text import TextReader, simplify
from rsd2.io.listing import list_folder, working_folder_around
from rsd2.io.provenance import CONVERTED_LABELS, Record
from rsd2.io.rasters.header import Header, read_header
from rsd2.structures.labels import Label, LabelledImage, Problem, Where, bounds

NAME_FILES = ("classes.txt", "labels.txt", "_darknet.labels", "_classes.txt")
BLANK_CLASS = "its class is empty, so it is read as the only class or, among several, as `object`"
_ROUNDING = 0.01  # pixels of overhang that come from writing few decimals
# Label Studio puts a hash before the name of an upload. A date or a padded count is no hash.
_UPLOAD = re.compile(r"(?!(?:19|20)\d\d[01]\d[0-3]\d|000\d{5})[0-9a-f]{8}(?:-|__)(.+)")


@dataclass(frozen=True)
class ReadOptions:
    """What a user can say about a folder's labels."""

    format: str | None = None  # None: detect it
    encoding: str | None = None  # of label files that are not Unicode
    label_field: str | None = None  # the column or attribute with the class, in tables and GIS files
    area: str | None = None  # FILE or FILE:LAYER, of the polygons within which all is labelled
    by_blocks: bool = True  # whether one large scene is split into train and val by blocks of ground
    parts: tuple[str, ...] = ()  # the only subfolders to read. Empty: all
    version: int = 2  # 1 splits by names alone, in exact shares, and tells `Car` from `car`


class Reading:
    """One pass over a data folder, in one format."""

    def __init__(
        self,
        root: Path,
        options: ReadOptions,
        named_file: Path | None = None,
        *,
        every_archive: bool = False,
        with_converted: bool = False,
        description: DataYaml | None = None,
    ) -> None:
        """`named_file` is the one label file that the user named. Only so is an output of rsd2's read as labels.

        `with_converted` also takes the labels that `rsd2 convert` wrote. A `description` limits what is read.
        """
        self.root = root
        self.options = options
        self.named_file = named_file
        self.listing = list_folder(root, every_archive=every_archive, own_folders=working_folder_around(root))
        self.with_converted = with_converted
        outputs = self.listing.own_outputs
        self.passed_over = {
            path: kind for path, kind in outputs.items() if not (with_converted and kind == CONVERTED_LABELS)
        }
        self.files = self._in_parts(self.listing.files + [path for path in outputs if path not in self.passed_over])
        self.description = description
        self._described = description.folders(TextReader(options.encoding)) if description else set()
        if description:
            self.files = self._as_described(description)
        if named_file and named_file not in self.files:
            self.files.append(named_file)
        self.claimed: set[Path] = set()  # the files of formats that were found earlier
        self._headers: dict[Path, Header | FileError] = {}
        self._begin([])

        # COWC's *.check.jpg are copies with the boxes drawn on.
        pictures = [path for path in self.listing.images.paths if not path.stem.lower().endswith(".check")]
        pictures = [path for path in self._in_parts(pictures) if self._is_described(path)]
        previews = dict.fromkeys(previews_among(pictures, root))
        self.index = ImageIndex((path for path in pictures if path not in previews), self.listing.images.spares)
        for folder in dict.fromkeys(path.parent for path in previews):
            self.report("masks or previews", "its pictures are named after other images, and are left out", folder)
        for file, note in self.listing.images.notes:
            self.report("imagery", note, file)
        for error in self.listing.images.refused:
            self.report("unreadable image", f"{error.args[1]}; it is left out", Path(error.args[0]))

    def _in_parts(self, paths: list[Path]) -> list[Path]:
        parts = [self.root / part for part in self.options.parts]
        return [path for path in paths if any(map(path.is_relative_to, parts))] if parts else paths

    def _is_described(self, path: Path) -> bool:
        return not self._described or not self._described.isdisjoint(path.parents)

    def _as_described(self, description: DataYaml) -> list[Path]:
        """The files, less the class names and the text labels of other data sets."""
        texts = {path for path in self.files if path.suffix.lower() == ".txt"}
        lists = {entry for entries in description.entries.values() for entry in entries}
        others = {path for path in texts - lists if not self._is_described(path)}
        others = others if texts - lists - others else set()  # its labels are not where Ultralytics has them
        return [description.path] + [
            path
            for path in self.files
            if path not in others
            and path.suffix.lower() not in (*YAML_SUFFIXES, ".names")
            and fold(path.name) not in NAME_FILES
        ]

    def _begin(self, problems: list[Problem]) -> None:
        self.problems = problems
        self.text = TextReader(self.options.encoding, problems.append)
        self.images: dict[Path, LabelledImage] = {}
        self.declared: dict[str, Path] = {}  # class names in the order that files declare them, and where
        self.sources: dict[Path, list[Path]] = {}  # the label files of each image
        self.drawings: list[Drawing] = []  # GIS layers, which `outlines.settle` has yet to add
        self.has_only_outlines = False
        self.has_blank_classes = False
        self.is_on_the_map = False  # whether labels found their images by where they lie

    def fork(self) -> "Reading":
        """Another pass over the same files, with no labels yet."""
        other = copy.copy(self)
        other._begin(list(self.problems))
        return other

    def leave_out(self, images: Iterable[Path]) -> None:
        """Go on as if some images were not there."""
        unwanted = set(images)
        self.index = ImageIndex((path for path in self.index.paths if path not in unwanted), self.listing.images.spares)

    def with_suffix(self, *suffixes: str) -> list[Path]:
        """The files with one of the suffixes, which are in lower case."""
        return [path for path in self.files if path.name.lower().endswith(suffixes)]

    def starting_with(self, fits: Callable[[str], object], *suffixes: str, size: int = 16384) -> list[Path]:
        """The files with one of the suffixes whose first `size` bytes fit, unless another format has them."""
        files = [path for path in self.with_suffix(*suffixes) if path not in self.claimed]
        return [path for path in files if fits(self.text.head(path, size))]

    def among_namesakes(self, found: list[Path], suffix: str) -> list[Path]:
        """`found`, and what lies beside them under an image's name, so that a damaged file is an error."""
        known = set(found)
        folders = {path.parent for path in found}
        files = self.with_suffix(suffix) if found else []
        return [path for path in files if path in known or (path.parent in folders and self.index.named(path.stem))]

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

    def images_named(self, reference: str) -> list[Path]:
        """Every image that `reference` could mean."""
        return self.index.named(self._respelled(reference))

    def find_path(self, reference: str, source: Path) -> Path | None:
        """The file of the image that `source` calls `reference`."""
        return self.index.find(reference, source) or self.index.find(self._respelled(reference), source)

    def recorded_images(self, record: Record | None, source: Path) -> list[Path]:
        """The images that a file of rsd2's answers for. One that it has no labels for shows no objects."""
        paths = (self.find_path(name, source) for name in (record.image_names if record else ()))
        return [path for path in paths if path and self.header(path)]

    def find_image(self, reference: str, source: Path, objects: int, where: Where = None) -> LabelledImage | None:
        """The image that `source` calls `reference`. If there is none, reports that its `objects` are left out."""
        path = self.find_path(reference, source)
        if path is None:
            message = f"no image is named {reference}; its {objects} labels are left out"
            self.report("missing image", message, source, where)
        return self.image(path) if path else None

    def find_namesake(self, source: Path, stated: str, objects: int) -> LabelledImage | None:
        """The image of a file that labels one. The file's own name comes first: the `stated` one goes stale."""
        namesakes = self.images_named(source.stem)
        if namesakes and stated and self.images_named(stated) == namesakes:
            return self.find_image(re.split(r"[\\/]", stated)[-1], source, objects)  # which has the suffix
        return self.find_image(source.stem if namesakes or not stated else stated, source, objects)

    def _respelled(self, reference: str) -> str:
        """If no image has the name: the one before a spreadsheet changed its spaces, or Label Studio uploaded it."""
        plain = reference.replace("\N{NO-BREAK SPACE}", " ")
        match = _UPLOAD.fullmatch(re.split(r"[\\/]", plain)[-1])
        if (plain == reference and not match) or self.index.named(reference):
            return reference
        if not match:
            return plain
        return match[1] if self.index.named(match[1]) else self._upload_names.get(fold(match[1]), reference)

    @functools.cached_property
    def _upload_names(self) -> dict[str, str]:
        originals = defaultdict(set)
        for name in (name for path in self.index.paths for name in (path.name, path.stem)):
            originals[re.sub(r"[^-\w.]", "", fold(name).replace(" ", "_"))].add(name)
        return {changed: names.pop() for changed, names in originals.items() if len(names) == 1}

    def header(self, path: Path) -> Header | None:
        """What an image's file says of it. Reports one that cannot be read."""
        if path not in self._headers:
            try:
                self._headers[path] = read_header(path)
            except FileError as error:
                self._headers[path] = error
        header = self._headers[path]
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
        if size and all(size) and size != (image.width, image.height):
            labels = self._reconcile(image, labels, source, size)
        usable = [checked for label in labels if (checked := self._check(label, image, source))]
        if ignored := {name for name in {label.name for label in usable} if _marks_ignored(name)}:
            usable = [label.as_ignored() if label.name in ignored else label for label in usable]
        earlier = self.sources.setdefault(image.path, [])
        if earlier and usable:
            usable = _without_repeats(image, usable)
            message = f"{image.path.name} is also labelled in {earlier[0]}; {len(usable)} labels are new"
            self.report("labelled twice", message, source)
        earlier.append(source)
        image.add(usable)

    def _reconcile(
        self, image: LabelledImage, labels: list[Label], source: Path, size: tuple[float, float]
    ) -> list[Label]:
        header = self._headers[image.path]
        assert isinstance(header, Header)
        if size != (header.width, header.height):
            sizes = f"{size[0]:g} x {size[1]:g} px, but {image.path.name} is {image.width} x {image.height}"
            self.report("size mismatch", f"the labels are for {sizes}; they are used as they are", source)
            return labels
        self.report("EXIF rotation", f"{image.path.name} was labelled unrotated; its labels are turned with it", source)

        def turn(points: list[float]) -> list[float]:
            return header.upright_points(np.reshape(points, (-1, 2))).ravel().tolist()

        def turn_label(label: Label) -> Label:
            x1, y1, x2, y2 = label.box
            if isinstance(label.outline, dict):
                self.report("mask dropped", "a run-length mask is not turned; its box is kept", source, label.where)
            outline = [turn(polygon) for polygon in label.outline] if isinstance(label.outline, list) else None
            keypoint = bounds(turn(list(label.keypoint)))[:2] if label.keypoint else None
            if x2 < x1 or y2 < y1:  # it stays inverted, to be reported
                return label
            return label._replace(box=bounds(turn([x1, y1, x2, y2])), outline=outline, keypoint=keypoint)

        return [turn_label(label) for label in labels]

    def _check(self, label: Label, image: LabelledImage, source: Path) -> Label | None:
        x1, y1, x2, y2 = label.box
        if 0 <= x1 < x2 <= image.width and 0 <= y1 < y2 <= image.height:
            return label
        if label.kind == "point":
            if 0 <= x1 <= image.width and 0 <= y1 <= image.height:
                return label
            self.report("point outside the image", f"{label.name} at ({x1:g}, {y1:g}): left out", source, label.where)
            return None
        box = max(x1, 0.0), max(y1, 0.0), min(x2, image.width), min(y2, image.height)
        if not all(map(math.isfinite, label.box)):
            kind = "non-finite box"
        elif x2 < x1 or y2 < y1:
            kind = "inverted box"
        elif x2 == x1 or y2 == y1:
            kind = "empty box"
        elif box[0] >= box[2] or box[1] >= box[3]:
            kind = "box outside the image"
        else:
            kind = "clipped box"
        outcome = f"clipped to {image.width} x {image.height}" if kind == "clipped box" else f"{kind}, left out"
        if kind != "clipped box" or math.dist(box, label.box) > _ROUNDING:
            name = label.name or "an ignored region"
            self.report(kind, f"{name} at ({x1:g}, {y1:g}, {x2:g}, {y2:g}): {outcome}", source, label.where)
        return label._replace(box=box) if kind == "clipped box" else None


@functools.lru_cache(maxsize=4096)
def _marks_ignored(name: str) -> bool:
    """LabelMe's, KITTI's and VisDrone's names for a region to ignore, which survive conversion to any format."""
    return name == "__ignore__" or simplify(name) in ("dontcare", "ignoredregion", "ignoredregions")


def _without_repeats(image: LabelledImage, labels: list[Label]) -> list[Label]:
    """Files such as train.json and trainval.json repeat each other's objects. A repeat may still bring an angle."""
    known = image.objects + image.ignored
    repeats = pair_up(known, labels, by_name=True, redrawn=False)
    for new, old in repeats.items():
        if old < len(image.labels) and labels[new].is_rotated and not known[old].is_rotated:
            image.labels[old] = labels[new]
    return [label for place, label in enumerate(labels) if place not in repeats]
