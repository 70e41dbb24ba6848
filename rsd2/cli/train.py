"""Train a detector on one or more folders of images and labels, or on a survey's done plots."""

import os
import re
from argparse import ArgumentParser, Namespace
from itertools import takewhile
from pathlib import Path

import rsd2
from rsd2.arguments import GEOMETRY_NAMES, SUPER_RESOLVE_CHOICES
from rsd2.cli import options

_KEY = re.compile(r"[A-Z][A-Z0-9_]*(\.[A-Z0-9_]+)*")
_KEYS_WITH_NO_SECTION = "SEED", "OUTPUT_DIR"


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's arguments."""
    options.add_data(parser)
    options.add_area(parser)
    options.add_rename(parser, "a class of the labels, or as FOLDER:OLD of one folder alone; may be repeated")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help="for the model and the logs")
    help_text = "what to find (default: upright boxes, or points if the labels are points)"
    parser.add_argument("--geometry", choices=GEOMETRY_NAMES, help=help_text)
    start = parser.add_mutually_exclusive_group()
    start.add_argument("--config-file", metavar="F", help="default: CoarseToFine/cpu.yaml")
    help_text = "a model file of any classes and bands, or the word shipped"
    start.add_argument("--start-from", type=options.model, metavar="M", help=help_text)
    help_text = "for imagery four times as coarse: put a generator before the detector, and train it thus"
    parser.add_argument("--super-resolve", choices=SUPER_RESOLVE_CHOICES, help=help_text)
    parser.add_argument("--minutes", type=options.positive, metavar="N", help="fit the schedule to about this time")
    again = parser.add_mutually_exclusive_group()
    again.add_argument("--resume", action="store_true", help="carry on with the run in DIR")
    again.add_argument(
        "--overwrite", action="store_true", help="replace the run in DIR, even if it is another, or changed"
    )
    help_text = "more folders, each labelled only for its own classes; then overrides of the config"
    parser.add_argument("opts", nargs="*", default=[], metavar="DATA | KEY VALUE", help=help_text)


def run(args: Namespace) -> None:
    """Train, and say where the model is."""
    more_data = list(takewhile(_is_data, args.opts))
    finished = rsd2.train(
        [args.data, *more_data],
        args.output,
        minutes=args.minutes,
        opts=args.opts[len(more_data) :],
        config_file=args.config_file,
        start_from=args.start_from,
        resume=args.resume,
        overwrite=args.overwrite,
        area=args.area,
        geometry=args.geometry,
        super_resolve=args.super_resolve,
        rename=dict(args.rename),
        **options.reading(args),
    )
    print(f"The model is {finished.model}. Look at {finished.report}")


def _is_data(word: str) -> bool:
    """Config keys are in capitals, but so are some folders, such as DOTA."""
    return not _KEY.fullmatch(word) or (word not in _KEYS_WITH_NO_SECTION and os.path.exists(word))
