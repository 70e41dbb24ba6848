"""Show a folder's format, splits, classes, object sizes and problems."""

import json
from argparse import ArgumentParser, Namespace
from pathlib import Path

from rsd2.cli import options
from rsd2.data.summary import format_summary, summarize
from rsd2.errors import FileError


def add_arguments(parser: ArgumentParser) -> None:
    options.add_data(parser)
    parser.add_argument("--json", action="store_true", help="print JSON alone")
    parser.add_argument("--sheet", type=Path, metavar="PICTURE", help="draw a contact sheet with boxes (.png or .jpg)")


def run(args: Namespace) -> None:
    dataset = options.read_data(args)
    summary = summarize(dataset)
    if args.sheet:
        from rsd2.visualization.pictures import contact_sheet, save_picture

        if any(args.sheet.exists() and args.sheet.samefile(image.path) for image in dataset.images):
            raise FileError(args.sheet, "is one of the data set's images; choose another name")
        save_picture(contact_sheet(dataset), args.sheet)
    print(json.dumps(summary) if args.json else format_summary(summary))
