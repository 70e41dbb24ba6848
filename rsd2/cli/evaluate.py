"""Score a model, or saved detections, against a folder's labels."""

import json
import logging
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import numpy as np

from rsd2.cli import options
from rsd2.data.dataset import Dataset
from rsd2.data.dicts import to_dicts
from rsd2.errors import FileError, Rsd2Error
from rsd2.install import require_detectron2
from rsd2.io.labels.text import TextReader
from rsd2.memory import keep_freed_memory
from rsd2.progress_bar import progress_bar
from rsd2.structures.detections import Detections
from rsd2.structures.labels import LabelledImage

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    options.add_data(parser)
    source = parser.add_mutually_exclusive_group()
    options.add_model(source)
    source.add_argument("--detections", type=Path, metavar="F", help="a CSV or COCO JSON file")
    parser.add_argument(
        "--split", metavar="S", help="train, val, trainval, test or all (default: the folder's test, or val, or all)"
    )
    parser.add_argument("--occlusion", action="store_true", help="also score the model under synthetic occlusion")
    parser.add_argument(
        "--rename",
        nargs=2,
        action="append",
        default=[],
        metavar=("OLD", "NEW"),
        help="a class of the labels",
    )
    parser.add_argument(
        "--report", type=Path, default=Path("rsd2-report.html"), metavar="FILE.html", help="default: %(default)s"
    )
    parser.add_argument("--json", action="store_true", help="print JSON alone")
    options.add_overrides(parser)


def run(args: Namespace) -> None:
    from rsd2.evaluation.report import Report
    from rsd2.evaluation.saved import read_detections
    from rsd2.evaluation.scores import format_scores, score_detections

    if args.occlusion and args.detections:
        raise Rsd2Error("--occlusion needs a model, since it changes the images")
    if args.report.suffix.lower() != ".html":
        raise FileError(args.report, "the report's name must end in .html")
    dataset = options.read_data(args).renamed(dict(args.rename))
    dataset.log_problems()
    split = args.split or next((name for name in ("test", "val") if name in dataset.given_splits), "all")
    images = dataset.split(split)
    extras: dict[str, Any] = {}
    report, section = Report(str(args.detections or args.model)), f"{args.data}: {split}"
    if not args.detections:
        detect = _load(args)
        report.pixels = detect.pixels
        report.add_losses(args.model.with_name("metrics.json"))
        if not detect.finds_objects:
            report.add_summary(section, _evaluate_chips(args, detect, dataset, split))
            _write(report, args.report)
            return
        names = detect.classes
        detections, extras = _detect(args, detect, images, dataset.classes)
    else:
        detections, names = read_detections(args.detections, dataset, images, TextReader(args.encoding))
        _compare_classes(names, dataset.classes)

    # Classes pair by name. Others are added with no objects, and so do not count.
    classes = list(dict.fromkeys([*dataset.classes, *names]))
    renumber = np.array([classes.index(name) for name in names], np.int64)
    detections = [found._replace(classes=renumber[found.classes]) for found in detections]
    records = to_dicts(images, classes)
    scores = {"split": split, **score_detections(records, detections, classes), **extras}
    print(json.dumps(scores) if args.json else f"Split: {split}\n\n{format_scores(scores)}")
    report.add_detections(section, scores, records, detections)
    _write(report, args.report)


def _write(report: Any, path: Path) -> None:
    try:
        report.write(path)
        print(f"The report is {path}", file=sys.stderr)
    except OSError as error:  # the scores are out, and a folder may be read-only
        logger.warning("Could not write %s (%s); choose another place with --report", path, error.strerror)


def _load(args: Namespace) -> Any:
    require_detectron2()
    from rsd2.scene.detector import load_detector

    keep_freed_memory()
    return load_detector(args.model, args.set, labelled=True)


def _evaluate_chips(args: Namespace, detect: Any, dataset: Dataset, split: str) -> dict[str, float]:
    from rsd2.data.benchmarks.chips import cut_chips
    from rsd2.evaluation.image_quality import format_chip_scores
    from rsd2.scene.chips import score_chips

    chips = cut_chips(dataset)
    scores = score_chips(detect, to_dicts(chips.split(split), chips.classes), chips.classes)
    print(json.dumps({"split": split, **scores}) if args.json else f"Split: {split}\n\n{format_chip_scores(scores)}")
    return scores


def _detect(
    args: Namespace, detect: Any, images: list[LabelledImage], labelled: list[str]
) -> tuple[list[Detections], dict[str, Any]]:
    """The detections, and any scores of image quality and of occlusion."""
    from rsd2.evaluation.occlusion import score_occlusion

    _compare_classes(detect.classes, labelled)
    detections = [Detections.from_instances(detect(image.path)) for image in progress_bar(images, unit="image")]
    extras: dict[str, Any] = detect.quality.evaluate().get("sr", {})
    if args.occlusion:
        classes = list(dict.fromkeys([*detect.classes, *labelled]))
        extras["occlusion"] = score_occlusion(detect, to_dicts(images, classes), len(classes))
    return detections, extras


def _compare_classes(detected: list[str], labelled: list[str]) -> None:
    others = [name for name in detected if name not in labelled]
    if others and others == detected:
        raise Rsd2Error(f"the detected classes, {detected}, share no name with the labels' {labelled}; see --rename")
    if others:
        logger.warning("These classes have no labels, and are not scored: %s", ", ".join(others))
