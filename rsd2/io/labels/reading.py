"""What every format's reader works with: the folder's files, and a collector that checks each label."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rsd2.errors import FileError
from rsd2.io.folder import ImageIndex, is_image, walk
from rsd2.io.labels.text import TextReader
from rsd2.io.rasters.header import Header, read_header
from rsd2.structures.labels import Label, LabelledImage, Problem, bounds

_ROUNDING = 0.01  # pixels of overhang that come from writing few decimals


@dataclass(frozen=True)
class ReadOptions:
    format: str | None = None  # None: detect it
    encoding: str | None = None  # of label files that are not Unicode
    label_field: str | None = None  # the column or attribute with the class, in tables and GIS files


class Reading:
    """One pass over a data folder."""

    def __init__(self, root: Path, options: ReadOptions) -> None:
        self.root, self.options = root, options
        self.problems: list[Problem] = []
        self.text = TextReader(options.encoding, self.problems.append)
        self.files = list(walk(root))
        # COWC's *.check.jpg are copies with the boxes drawn on.
        self.index = ImageIndex(
            path for path in self.files if is_image(path) and not path.stem.lower().endswith(".check")
        )
        self.images: dict[Path, LabelledImage] = {}
        self.declared: dict[str, Path] = {}  # class names in the order that files declare them, and where
        self.sources: dict[Path, list[Path]] = {}  # the label files of each image
        self._headers: dict[Path, Header | None] = {}

    def with_suffix(self, *suffixes: str) -> list[Path]:
        return [path for path in self.files if path.suffix.lower() in suffixes]

    def report(self, kind: str, message: str, file: Path, where: int | str | None = None) -> None:
        self.problems.append(Problem(kind, message, file, where))

    def declare(self, names: list[str], source: Path) -> None:
        for name in names:
            self.declared.setdefault(name, source)

    def find_image(self, reference: str, source: Path, objects: int, where: int | None = None) -> LabelledImage | None:
        """The image that `source` calls `reference`. If there is none, reports that its `objects` are left out."""
        path = self.index.find(reference, source)
        if path is None:
            self.report(
                "missing image", f"no image is named {reference}; its {objects} labels are left out", source, where
            )
        return self.image(path) if path else None

    def image(self, path: Path) -> LabelledImage | None:
        """Make an image part of the data set, unless it cannot be read."""
        if path not in self._headers:
            try:
                header = self._headers[path] = read_header(path)
                self.images[path] = LabelledImage(path, *header.upright_size)
            except FileError as error:
                self._headers[path] = None
                self.report("unreadable image", f"{error.args[1]}; it is left out, with its labels", path)
        return self.images.get(path)

    def add(
        self, image: LabelledImage, labels: list[Label], source: Path, size: tuple[float, float] | None = None
    ) -> None:
        """Add the usable labels, and report the others. `size` is the width and height that `source` states."""
        if size and all(size) and size != (image.width, image.height):
            labels = self._reconcile(image, labels, source, size)
        earlier = self.sources.setdefault(image.path, [])
        # Files such as train.json and trainval.json repeat each other's objects.
        known = {(label.name, label.box) for label in image.labels} if earlier else set()
        usable = [checked for label in labels if (checked := self._check(label, image, source))]
        fresh = [label for label in usable if (label.name, label.box) not in known]
        if earlier and usable:
            message = f"{image.path.name} is also labelled in {earlier[0]}; {len(fresh)} labels are new"
            self.report("labelled twice", message, source)
        earlier.append(source)
        image.add(fresh)

    def _reconcile(
        self, image: LabelledImage, labels: list[Label], source: Path, size: tuple[float, float]
    ) -> list[Label]:
        header = self._headers[image.path]
        assert header is not None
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
            # An inverted box stays inverted, to be reported.
            return label._replace(box=bounds(turn([x1, y1, x2, y2])), outline=outline) if x1 < x2 and y1 < y2 else label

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
            self.report(kind, f"{label.name} at ({x1:g}, {y1:g}, {x2:g}, {y2:g}): {outcome}", source, label.where)
        return label._replace(box=box) if kind == "clipped box" else None
