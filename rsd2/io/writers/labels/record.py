"""What every writer of labels is given, and how it tells what was lost."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from rsd2.io.provenance import Groups
from rsd2.structures.labels import Label, LabelledImage

IGNORED = "__ignore__"  # LabelMe's class for an ignored region, which rsd2 knows in any format


class Labels(NamedTuple):
    """A data set to write."""

    root: Path
    images: Sequence[LabelledImage]
    classes: Sequence[str]
    kind: str  # of output, which says that rsd2 wrote the file
    splits: Mapping[str, Sequence[LabelledImage]] = {}  # those that training would use, for a format that needs some

    @property
    def names(self) -> Groups:
        """Those of the images, for the output's record."""
        return [[self.name_of(image)] for image in self.images]

    def name_of(self, image: LabelledImage) -> str:
        """Its path within the data's folder."""
        return image.path.relative_to(self.root).as_posix()

    @property
    def are_rotated(self) -> bool:
        """Whether any box is."""
        return any(label.is_rotated for image in self.images for label in image.labels)

    def losses(self, *kinds: str) -> list[str]:
        """For those of the `kinds` that the data has, the words that follow the name of a file that cannot hold it."""
        counts = {kind: sum(map(_LOSSES[kind][0], self.images)) for kind in kinds}
        return [f"cannot hold {kind}: {count:,} {_LOSSES[kind][1]}" for kind, count in counts.items() if count]


def corners_of(label: Label) -> list[float]:
    """x1, y1, ... x4, y4: those of a rotated box, or else of the upright one."""
    x1, y1, x2, y2 = label.box
    return label.corners if label.corners and label.is_rotated else [x1, y1, x2, y1, x2, y2, x1, y2]


def _labels_that(are: Callable[[Label], object]) -> Callable[[LabelledImage], int]:
    return lambda image: sum(bool(are(label)) for label in image.objects)


_LOSSES: dict[str, tuple[Callable[[LabelledImage], int], str]] = {
    "outlines": (_labels_that(lambda label: label.has_outline and not label.corners), "are written as their boxes"),
    "keypoints": (_labels_that(lambda label: label.keypoint), "of boxes are left out"),
    "crowds": (_labels_that(lambda label: label.crowd), "are written as single objects"),
    "difficult objects": (_labels_that(lambda label: label.difficult), "are written as ordinary ones"),
    "points": (lambda image: len(image.points), "are left out"),
    "ignored regions": (lambda image: len(image.ignored), "are left out"),
    "labelled areas": (lambda image: image.area is not None, "images will seem to be labelled all over"),
    "splits": (lambda image: bool(image.splits), "images lose theirs"),
    "images in two splits": (lambda image: len(image.splits) > 1, "are in just one"),
}
