"""Score a model, or saved detections, against a folder's labels."""

import errno
import json
import logging
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

import rsd2
from rsd2.cli import options
from rsd2.errors import ReportError, printable
from rsd2.memory import keep_freed_memory

logger = logging.getLogger(__name__)

_FULL_DISK = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's arguments."""
    options.add_data(parser)
    options.add_area(parser)
    source = parser.add_mutually_exclusive_group()
    options.add_model(source)
    source.add_argument("--detections", type=Path, metavar="F", help="a file as `rsd2 predict` writes")
    options.add_stock_model(parser)
    options.add_tile(parser)
    parser.add_argument(
        "--split",
        metavar="S",
        help="train, val, trainval, test or all (default: test, or val, or all that the model has not seen)",
    )
    help_text = "pair points with labels this near: pixels, or a length such as 6m (default: by the labels' spacing)"
    parser.add_argument("--radius", metavar="R", help=help_text)
    parser.add_argument("--occlusion", action="store_true", help="also score the model under synthetic occlusion")
    options.add_rename(parser, "a class of the labels")
    parser.add_argument(
        "--report", type=Path, default=Path("rsd2-report.html"), metavar="FILE.html", help="default: %(default)s"
    )
    parser.add_argument("--json", action="store_true", help="print JSON alone")
    options.add_overwrite(parser, "the report")
    options.add_overrides(parser)


def run(args: Namespace) -> None:
    """Print the scores."""
    from rsd2.evaluation.scores import format_chip_scores, format_scores

    if not args.detections:  # it serves only a network
        keep_freed_memory()
    unwritten = None
    try:
        scores = rsd2.evaluate(
            args.data,
            None if args.detections else args.model,
            detections=args.detections,
            split=args.split,
            occlusion=args.occlusion,
            rename=dict(args.rename),
            report=args.report,
            opts=args.set,
            area=args.area,
            radius=args.radius,
            config_file=args.config_file,
            classes=args.classes,
            tile=args.tile,
            overwrite=args.overwrite,
            **options.reading(args),
        )
    except ReportError as error:  # the working folder may be read-only, and the scores are still wanted
        scores = error.scores
        unwritten = error
    if args.json:
        print(json.dumps(scores))
    else:
        tables = format_scores(scores) if "per_class" in scores else format_chip_scores(scores)
        print(f"Split: {scores['split']}\n\n{tables}")
    if unwritten and getattr(unwritten.__cause__, "errno", None) in _FULL_DISK:
        raise unwritten
    if unwritten:
        logger.warning("%s", printable(unwritten))
    else:
        print(printable(f"The report is {args.report}"), file=sys.stderr)
