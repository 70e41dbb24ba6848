"""Score a model, or a file of detections, against a user's folder. Only the model needs torch."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rsd2.data.dataset import Dataset, read_dataset
from rsd2.data.dicts import to_dicts
from rsd2.data.trained_on import describe_training, never_trained_on
from rsd2.errors import FileError, ReportError, Rsd2Error
from rsd2.evaluation.comparison import Comparison
from rsd2.evaluation.occlusion import score_occlusion
from rsd2.evaluation.report import Report
from rsd2.evaluation.saved import read_detections
from rsd2.evaluation.scores import score_detections
from rsd2.io.files import refuse_overwriting
from rsd2.io.labels.coverage import ground_of
from rsd2.io.labels.options import ReadOptions
from rsd2.io.labels.text import TextReader
from rsd2.io.outputs import OutputFile
from rsd2.progress_bar import progress_bar
from rsd2.structures.detections import Detections
from rsd2.structures.labels import LabelledImage, spelled_as
from rsd2.structures.radius import Radius

if TYPE_CHECKING:
    from rsd2.runtime.model import ModelFile
    from rsd2.scene.detector import Detector

logger = logging.getLogger(__name__)


class UnrelatedClassesError(Rsd2Error):
    """The detections and the labels have no class in common."""


class LabelledSplit(NamedTuple):
    """The part of a data set that is scored."""

    path: Path  # as the user gave it
    dataset: Dataset
    name: str
    images: list[LabelledImage]
    radius: Radius | None = None  # within which points are paired, if the user gave one
    pool: Sequence[LabelledImage] = ()  # of which a model's unseen images take their place. Empty: they stay

    @classmethod
    def read(
        cls, path: Path, options: ReadOptions, name: str | None, rename: Mapping[str, str], radius: Radius | None = None
    ) -> "LabelledSplit":
        """Read the split.

        With no `name`, it is the folder's own test split, or else its val split, or else all of it.
        """
        dataset = read_dataset(path, options).renamed(rename)
        dataset.log_problems()
        default = next((given for given in ("test", "val") if given in dataset.given_splits), "all")
        given = dataset.given_splits
        if not name:  # as the folder has it, whatever training made of it: a model's own file says what that has seen
            images = given.get(default, dataset.images)
            return cls(path, dataset, default, images, radius, images)
        is_seeded_val = name == "val" and not {"train", "val"} <= given.keys()
        pool = given.get("train") or given.get("val") or dataset.images
        return cls(path, dataset, name, dataset.split(name), radius, pool if is_seeded_val else ())

    def unseen_by(self, listed: Mapping[str, str]) -> "LabelledSplit":
        """If a model has trained on some of the pool, the rest of that. `listed` is as in its file."""
        images = never_trained_on(self.pool, self.dataset.images, listed) if self.pool else None
        if images is None:
            return self
        if not images:
            raise FileError(self.path, "the model trained on all of it. To score it all the same, give --split all")
        if len(images) < len(self.images):
            message = "Scoring %d of %d images, since the model trained on the ground of the others"
            logger.warning(message, len(images), len(self.images))
        if self.name != "all":
            return self._replace(images=images)
        is_val = [image.path for image in images] == [image.path for image in self.dataset.splits["val"]]
        return self._replace(name="val" if is_val else "unseen", images=images)

    @property
    def title(self) -> str:
        """Its heading in a report."""
        return f"{self.path}: {self.name}"


def score_file(
    split: LabelledSplit, path: Path, encoding: str | None, report_file: OutputFile | None
) -> dict[str, Any]:
    """Return the scores of the detections in a file. Writes a report if it has a file."""
    _protect_inputs(report_file, split, path)
    detections, names = read_detections(path, split.dataset, split.images, TextReader(encoding))
    _compare_classes(names, split.dataset.classes)
    return _score(split, detections, dict.fromkeys(names, 0.0), {}, Report(str(path)), report_file)


def score_model(
    split: LabelledSplit,
    file: "ModelFile",
    opts: Sequence[Any],
    report_file: OutputFile | None,
    *,
    occlusion: bool,
    tile: int | None = None,
) -> dict[str, Any]:
    """Return the scores of the model in a file. Writes a report if it has a file."""
    from rsd2.modeling.contract import thresholds_of
    from rsd2.scene.detector import Detector, TileOptions

    path = file.path
    _protect_inputs(report_file, split, path)
    model = file.build(opts, labels=split.dataset.classes)
    detector = Detector(model.cfg, model.module, labelled=True, options=TileOptions(tile))
    split = _unseen(split, model.header, path)
    report = Report(str(path), detector.pixels)
    if report_file:
        report.add_losses(path.with_name("metrics.json"))
    if not detector.finds_objects:
        scores = {"split": split.name, **_score_chips(split, detector)}
        report.add_summary(split.title, scores)
        _write(report, report_file, scores)
        return scores

    _compare_classes(detector.classes, split.dataset.classes)
    thresholds = dict(zip(detector.classes, thresholds_of(detector.cfg), strict=True))
    pixels = sum(ground_of(image).area for image in split.images)
    with detector.quickest_runtime(pixels):
        images = progress_bar(split.images, unit="image")
        detections = [detector.detect(image.path, area=image.area) for image in images]
    extras: dict[str, Any] = detector.quality.evaluate().get("sr", {})
    if occlusion:
        classes = list(
            dict.fromkeys([*spelled_as(split.dataset.classes, detector.classes).values(), *split.dataset.classes])
        )
        records = to_dicts(split.images, classes)
        extras["occlusion"] = score_occlusion(detector, records, len(classes), detector.cfg.TEST.OCCLUSION_LEVELS)
    split = split._replace(radius=split.radius or Radius.parse(detector.cfg.TEST.RADIUS))
    return _score(split, detections, thresholds, extras, report, report_file)


def _unseen(split: LabelledSplit, content: dict[str, Any], path: Path) -> LabelledSplit:
    """Leave out what the model trained on. If its file lists no images, split its folder as its config says."""
    from rsd2.config.loading import trained_config
    from rsd2.config.model_files import trained_on

    if not (content and split.pool):
        return split
    folder = trained_config(content, path).DATASETS.FOLDER
    names = {PureWindowsPath(name).name for name in (folder.PATH, *folder.MORE_PATHS) if name}
    listed = trained_on(content)
    if listed is None and not names.isdisjoint({split.path.resolve().name, split.dataset.root.name}):
        dataset = replace(split.dataset, options=replace(split.dataset.options, split=folder.SPLIT))
        listed = describe_training(to_dicts(dataset.splits["train"], dataset.classes), {})
    unseen = split.unseen_by(listed or {})
    if unseen is not split and folder.AREA and not split.dataset.options.area:  # the rest of its ground has no labels
        raise FileError(
            split.path, f"the model trained on it within {folder.AREA}. Give that as --area, or --split all"
        )
    return unseen


def _score(
    split: LabelledSplit,
    detections: list[Detections],
    thresholds: dict[str, float],
    extras: dict[str, Any],
    report: Report,
    report_file: OutputFile | None,
) -> dict[str, Any]:
    """`thresholds` has one for each class of the detections, by name and in their order."""
    spellings = spelled_as(split.dataset.classes, thresholds)
    names = list(spellings.values())
    thresholds = dict(zip(names, thresholds.values(), strict=True))
    # Classes pair by name. Others are added with no objects, and so do not count.
    classes = list(dict.fromkeys([*split.dataset.classes, *names]))
    renumber = np.array([classes.index(name) for name in names], np.int64)
    detections = [replace(in_image, classes=renumber[in_image.classes]) for in_image in detections]
    records = to_dicts(split.images, classes, outlines=any(in_image.shapes.needs_outlines for in_image in detections))
    comparison = Comparison.of(records, detections, split.radius)
    scores = score_detections(comparison, classes, [thresholds.get(name, 0.0) for name in classes])
    scores = {"split": split.name, **scores, **extras}
    if report_file:
        report.add_detections(split.title, scores, comparison)
    _write(report, report_file, scores)
    return scores


def _score_chips(split: LabelledSplit, detector: "Detector") -> dict[str, float]:
    from rsd2.data.benchmarks.chips import cut_chips
    from rsd2.scene.chips import score_chips

    chips = cut_chips(split.dataset)
    return score_chips(
        detector, to_dicts(chips.split("val" if split.name == "unseen" else split.name), chips.classes), chips.classes
    )


def _protect_inputs(report_file: OutputFile | None, split: LabelledSplit, scored: Path) -> None:
    if report_file:
        refuse_overwriting([report_file.path], [scored, split.path, *(image.path for image in split.dataset.images)])


def _write(report: Report, file: OutputFile | None, scores: dict[str, Any]) -> None:
    if file is None:
        return
    try:
        report.write(file)
    except OSError as error:
        raise ReportError(file.path, error.strerror or str(error), scores) from error


def _compare_classes(detected: list[str], labelled: list[str]) -> None:
    others = [name for name, spelling in spelled_as(labelled, detected).items() if spelling not in labelled]
    if not labelled:  # every detection is a false positive
        return
    if others and others == detected:
        cause = f"the detected classes, {detected}, share no name with the labels' {labelled}; see --rename"
        raise UnrelatedClassesError(cause)
    if others:
        logger.warning("These classes have no labels, and are not scored: %s", ", ".join(others))
