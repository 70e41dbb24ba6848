"""Find objects in images, and write them as CSV or COCO JSON."""

import sys
from argparse import ArgumentParser, Namespace
from collections import Counter
from pathlib import Path

from tqdm import tqdm

from rsd2.cli import options
from rsd2.cli.guard import print_error
from rsd2.data.folder import is_image, walk
from rsd2.detections import Detections
from rsd2.errors import FileError
from rsd2.install import require_detectron2
from rsd2.memory import keep_freed_memory
from rsd2.scene.writers import Result, check_output, write_results


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("inputs", type=Path, nargs="+", metavar="INPUT", help="images, or folders of them")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="OUT", help="a .csv or .json file")
    parser.add_argument("--model", type=Path, required=True, metavar="M", help="a model file, such as model_final.pth")
    parser.add_argument("--score-threshold", type=options.fraction, default=0.3, metavar="T", help="default: 0.3")
    options.add_overrides(parser)


def run(args: Namespace) -> int:
    require_detectron2()
    paths = _find_images(args.inputs)
    check_output(args.output)
    from rsd2.scene.detector import load_detector

    keep_freed_memory()
    detect = load_detector(args.model, ["MODEL.ROI_HEADS.SCORE_THRESH_TEST", args.score_threshold, *args.set])
    results = []
    for path in tqdm(paths, unit="image", delay=2):
        try:
            found = detect(path)
            height, width = found.image_size
            results.append(Result(path, width, height, Detections.from_instances(found)))
        except FileError as error:
            print_error(error)
    if results:
        write_results(args.output, results, detect.classes)
        counts = Counter(detect.classes[number] for result in results for number in result.found.classes)
        summary = ", ".join(f"{name}: {count}" for name, count in counts.most_common()) or "no objects"
        print(f"Wrote {args.output}, for {len(results)} of {len(paths)} images: {summary}", file=sys.stderr)
    return int(len(results) < len(paths))


def _find_images(inputs: list[Path]) -> list[Path]:
    paths = []
    for item in inputs:
        if not item.exists():
            raise FileError(item, "no such file or folder")
        found = list(filter(is_image, walk(item))) if item.is_dir() else [item]
        if not found:
            raise FileError(item, "holds no images")
        paths += found
    return list(dict.fromkeys(paths))
