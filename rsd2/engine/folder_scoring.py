"""Score a model, or a file of detections, against a user's folder. Only the model needs torch."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rsd2.data.dataset import Dataset, read_dataset
from rsd2.data.dicts import labelled_pixels, to_dicts
from rsd2.errors import ReportError, Rsd2Error
from rsd2.evaluation.comparison import Comparison
from rsd2.evaluation.occlusion import score_occlusion
from rsd2.evaluation.report import Report
from rsd2.evaluation.saved import read_detections
from rsd2.evaluation.scores import score_detections
from rsd2.io.files import refuse_overwriting
from rsd2.io.labels.reading import ReadOptions
from rsd2.io.labels.text import TextReader
from rsd2.progress_bar import progress_bar
from rsd2.structures.detections import Detections
from rsd2.structures.labels import LabelledImage
from rsd2.structures.radius import Radius

if TYPE_CHECKING:
    from rsd2.scene.detector import Detector

logger = logging.getLogger(__name__)


class LabelledSplit(NamedTuple):
    """The part of a data set that is scored."""

    path: Path  # as the user gave it
    dataset: Dataset
    name: str
    images: list[LabelledImage]
    radius: Radius | None = None  # within which points are paired, if the user gave one

    @classmethod
    def read(cls, path: Path, options: ReadOptions, name: str | None, rename: Mapping[str, str]) -> "LabelledSplit":
        """With no `name`, the folder's own test split, or else its val split, or else all of it."""
        dataset = read_dataset(path, options).renamed(rename)
        dataset.log_problems()
        name = name or next((given for given in ("test", "val") if given in dataset.given_splits), "all")
        return cls(path, dataset, name, dataset.split(name))

    @property
    def title(self) -> str:
        """Its heading in a report."""
        return f"{self.path}: {self.name}"


def score_file(split: LabelledSplit, path: Path, encoding: str | None, report_path: Path | None) -> dict[str, Any]:
    """The scores of the detections in a CSV or COCO file. Writes a report if it has a path."""
    _protect_inputs(report_path, split, path)
    detections, names = read_detections(path, split.dataset, split.images, TextReader(encoding))
    _compare_classes(names, split.dataset.classes)
    return _score(split, detections, dict.fromkeys(names, 0.0), {}, Report(str(path)), report_path)


def score_model(
    split: LabelledSplit,
    path: Path,
    opts: Sequence[Any],
    report_path: Path | None,
    *,
    occlusion: bool,
    config_file: Path | None = None,
    tile: int | None = None,
) -> dict[str, Any]:
    """The scores of the model in a file. Writes a report if it has a path."""
    from rsd2.config import ConfigFile
    from rsd2.modeling.contract import thresholds_of
    from rsd2.scene.detector import TileOptions, load_detector
    from rsd2.scene.runtime import quickest_runtime
    from rsd2.scene.stock import weights_for

    config = ConfigFile.read(config_file).for_prediction() if config_file else None
    path = weights_for(config, path, opts) if config else path
    _protect_inputs(report_path, split, path)
    detector = load_detector(
        path, opts, labelled=True, options=TileOptions(tile), config=config, labels=split.dataset.classes
    )
    report = Report(str(path), detector.pixels)
    if report_path:
        report.add_losses(path.with_name("metrics.json"))
    if not detector.finds_objects:
        scores = {"split": split.name, **_score_chips(split, detector)}
        report.add_summary(split.title, scores)
        _write(report, report_path, scores)
        return scores

    _compare_classes(detector.classes, split.dataset.classes)
    thresholds = dict(zip(detector.classes, thresholds_of(detector.cfg), strict=True))
    pixels = sum(map(labelled_pixels, to_dicts(split.images, split.dataset.classes)))
    with quickest_runtime(detector, pixels):
        images = progress_bar(split.images, unit="image")
        detections = [detector.detect(image.path, area=image.area) for image in images]
    extras: dict[str, Any] = detector.quality.evaluate().get("sr", {})
    if occlusion:
        classes = list(dict.fromkeys([*detector.classes, *split.dataset.classes]))
        records = to_dicts(split.images, classes)
        extras["occlusion"] = score_occlusion(detector, records, len(classes), detector.cfg.TEST.OCCLUSION_LEVELS)
    split = split._replace(radius=split.radius or Radius.parse(detector.cfg.TEST.RADIUS))
    return _score(split, detections, thresholds, extras, report, report_path)


def _score(
    split: LabelledSplit,
    detections: list[Detections],
    thresholds: dict[str, float],
    extras: dict[str, Any],
    report: Report,
    report_path: Path | None,
) -> dict[str, Any]:
    """`thresholds` has one for each class of the detections, by name and in their order."""
    names = list(thresholds)
    # Classes pair by name. Others are added with no objects, and so do not count.
    classes = list(dict.fromkeys([*split.dataset.classes, *names]))
    renumber = np.array([classes.index(name) for name in names], np.int64)
    detections = [in_image._replace(classes=renumber[in_image.classes]) for in_image in detections]
    comparison = Comparison.of(to_dicts(split.images, classes), detections, split.radius)
    scores = score_detections(comparison, classes, [thresholds.get(name, 0.0) for name in classes])
    scores = {"split": split.name, **scores, **extras}
    if report_path:
        report.add_detections(split.title, scores, comparison)
    _write(report, report_path, scores)
    return scores


def _score_chips(split: LabelledSplit, detector: "Detector") -> dict[str, float]:
    from rsd2.data.benchmarks.chips import cut_chips
    from rsd2.scene.chips import score_chips

    chips = cut_chips(split.dataset)
    return score_chips(detector, to_dicts(chips.split(split.name), chips.classes), chips.classes)


def _protect_inputs(report_path: Path | None, split: LabelledSplit, scored: Path) -> None:
    if report_path:
        refuse_overwriting([report_path], [scored, split.path, *(image.path for image in split.dataset.images)])


def _write(report: Report, path: Path | None, scores: dict[str, Any]) -> None:
    if path is None:
        return
    try:
        report.write(path)
    except OSError as error:
        raise ReportError(path, error.strerror or str(error), scores) from error


def _compare_classes(detected: list[str], labelled: list[str]) -> None:
    others = [name for name in detected if name not in labelled]
    if others and others == detected:
        raise Rsd2Error(f"the detected classes, {detected}, share no name with the labels' {labelled}; see --rename")
    if others:
        logger.warning("These classes have no labels, and are not scored: %s", ", ".join(others))
