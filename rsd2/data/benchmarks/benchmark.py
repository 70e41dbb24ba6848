"""What the published data sets share: where each is expected, and how it is read."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from rsd2.data.dataset import Dataset, read_dataset
from rsd2.errors import FileError, Rsd2Error
from rsd2.io.folder import fold
from rsd2.io.labels.options import ReadOptions
from rsd2.structures.labels import LabelledImage


def data_sets_folder() -> Path:
    """Where Detectron2's users keep their data sets."""
    return Path(os.environ.get("DETECTRON2_DATASETS", "datasets")).expanduser()


@dataclass(frozen=True, kw_only=True)
class Benchmark:
    """A published data set, with what its files leave unsaid. rsd2 downloads none."""

    folders: tuple[str, ...]  # under $DETECTRON2_DATASETS; the first that exists is read
    layout: str  # in words, for errors
    parts: tuple[str, ...] = ()  # where it has two or more of these subfolders, nothing else is read
    format: str | None  # of its labels. None: whichever is there
    classes: tuple[str, ...]  # a single class takes every label
    shares: dict[str, float]  # of the seeded split, where the folder has none
    keep: Callable[[LabelledImage], bool] = lambda image: True

    def find(self) -> Path:
        """Its folder. If there is none, the error says where it is expected and what it should hold."""
        root = data_sets_folder()
        for folder in self.folders:
            if (root / folder).is_dir():
                return root / folder
        raise Rsd2Error(
            f"expected a data set at {root / self.folders[0]}, holding {self.layout}. "
            "Set DETECTRON2_DATASETS to the folder that contains it."
        )

    def read(self) -> Dataset:
        """Its images and labels, with the classes named and ordered as in `classes`."""
        folder = self.find()
        parts = tuple(part for part in self.parts if (folder / part).is_dir())
        try:
            dataset = read_dataset(
                folder,
                ReadOptions(self.format, parts=parts if len(parts) > 1 else (), split="names or blocks", literal=True),
            )
        except FileError as error:
            raise Rsd2Error(f"{error}. The expected layout is {self.layout}.") from error
        names = {name: self.class_named(name) for name in dataset.classes}
        if unknown := [name for name in names if names[name] not in self.classes]:
            raise FileError(folder, f"has the classes {unknown}, but this data set's are {list(self.classes)}")
        images = [image for image in dataset.images if self.keep(image)]
        if not images:
            raise FileError(folder, f"has no usable images. The expected layout is {self.layout}.")
        dataset = replace(dataset, images=images).renamed(names)
        problems = [problem for problem in dataset.problems if problem.kind not in ("unused class", "no class names")]
        return replace(dataset, classes=list(self.classes), problems=problems, shares=self.shares)

    def class_named(self, name: str) -> str:
        """Which of `classes` a label file means by `name`, whatever its case and spacing. Otherwise `name` itself."""
        if len(self.classes) == 1:
            return self.classes[0]
        return next((own for own in self.classes if _plain(own) == _plain(name)), name)


def _plain(name: str) -> str:
    return "".join(filter(str.isalnum, fold(name))).replace("airplane", "plane")
