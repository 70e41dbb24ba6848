"""Fit anchors to a data set by k-means, and report their mean IoU."""

from argparse import ArgumentParser, Namespace

from rsd2.cli import options
from rsd2.install import require_detectron2


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's arguments."""
    options.add_data(parser)
    parser.add_argument("--split", default="train", help="train (the default), trainval or all")
    parser.add_argument("--count", type=int, choices=range(1, 31), default=9, metavar="N", help="default: 9")
    parser.add_argument("--scale", type=options.positive, default=1.0, help="the config's INPUT.SCALE")


def run(args: Namespace) -> None:
    """Print the anchors as an override."""
    require_detectron2()
    from rsd2.io.labels.options import ReadOptions
    from rsd2.recipe.anchors import anchors_of_folder

    reading = ReadOptions(**options.reading(args))
    anchors, iou = anchors_of_folder(args.data, reading, args.split, args.scale, args.count)
    print(f"MODEL.FUSION.ANCHORS '{anchors}'\nmean IoU {iou:.3f}")
