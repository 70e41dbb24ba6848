"""Score a model, or saved detections, against a folder's labels."""

import json
import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from rsd2.cli import options
from rsd2.data.dicts import to_dicts
from rsd2.data.records import LabelledImage
from rsd2.data.text import TextReader
from rsd2.detections import Detections
from rsd2.errors import Rsd2Error
from rsd2.install import require_detectron2
from rsd2.memory import keep_freed_memory

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    options.add_data(parser)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--model", type=Path, metavar="M", help="a model file, such as model_final.pth")
    source.add_argument("--detections", type=Path, metavar="F", help="a CSV or COCO JSON file")
    parser.add_argument(
        "--split", metavar="S", help="train, val, trainval, test or all (default: the folder's test, or val, or all)"
    )
    parser.add_argument("--json", action="store_true", help="print JSON alone")
    options.add_overrides(parser)


def run(args: Namespace) -> None:
    from rsd2.evaluation.saved import read_detections
    from rsd2.evaluation.scores import format_scores, score_detections

    dataset = options.read_data(args)
    dataset.log_problems()
    split = args.split or next((name for name in ("test", "val") if name in dataset.given_splits), "all")
    images = dataset.split(split)
    quality: dict[str, float] = {}
    if args.model:
        detections, names, quality = _detect(args, images, dataset.classes)
    else:
        detections, names = read_detections(args.detections, dataset, images, TextReader(args.encoding))
        _compare_classes(names, dataset.classes)

    # Classes pair by name. Others are added with no objects, and so do not count.
    classes = list(dict.fromkeys([*dataset.classes, *names]))
    renumber = np.array([classes.index(name) for name in names], np.int64)
    detections = [found._replace(classes=renumber[found.classes]) for found in detections]
    scores = {"split": split, **score_detections(to_dicts(images, classes), detections, classes), **quality}
    print(json.dumps(scores) if args.json else f"Split: {split}\n\n{format_scores(scores)}")


def _detect(
    args: Namespace, images: list[LabelledImage], labelled: list[str]
) -> tuple[list[Detections], list[str], dict[str, float]]:
    """The detections, the names of their classes, and a super-resolving model's PSNR and SSIM."""
    require_detectron2()
    from rsd2.scene.detector import load_detector

    keep_freed_memory()
    detect = load_detector(args.model, args.set, labelled=True)
    _compare_classes(detect.classes, labelled)
    detections = [Detections.from_instances(detect(image.path)) for image in tqdm(images, unit="image", delay=2)]
    return detections, detect.classes, detect.quality.evaluate().get("sr", {})


def _compare_classes(detected: list[str], labelled: list[str]) -> None:
    others = [name for name in detected if name not in labelled]
    if others and others == detected:
        raise Rsd2Error(f"the detected classes, {detected}, share no name with the labels' classes, {labelled}")
    if others:
        logger.warning("These classes have no labels, and are not scored: %s", ", ".join(others))
