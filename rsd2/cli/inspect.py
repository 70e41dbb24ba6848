"""Show a folder's format, splits, classes, object sizes and problems, or describe imagery that has no labels."""

import json
from argparse import ArgumentParser, Namespace
from pathlib import Path

import rsd2
from rsd2.cli import options


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's arguments."""
    options.add_data(parser)
    options.add_area(parser)
    parser.add_argument("--json", action="store_true", help="print JSON alone")
    parser.add_argument("--sheet", type=Path, metavar="PICTURE", help="draw a contact sheet with boxes (.png or .jpg)")
    options.add_overwrite(parser, "the sheet")


def run(args: Namespace) -> None:
    """Print the summary."""
    from rsd2.data.summary import format_summary

    summary = rsd2.inspect(
        args.data, sheet=args.sheet, area=args.area, overwrite=args.overwrite, **options.reading(args)
    )
    print(json.dumps(summary) if args.json else format_summary(summary))
