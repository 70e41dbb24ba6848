"""Count a survey's objects, by zone and with an interval."""

import json
from argparse import ArgumentParser, Namespace
from pathlib import Path

import rsd2
from rsd2.cli import options


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add("survey", type=Path, metavar="SURVEY.gpkg", help="a survey, or what `rsd2 predict` wrote")
    add("--by", metavar="ZONES[:FIELD]", help="polygons in any GIS format and CRS, or the word image")
    add("-o", "--output", type=Path, metavar="OUT", help="a .csv table, a .gpkg layer of zones, or an .html report")
    add("--json", action="store_true", help="print JSON alone")
    options.add_overwrite(parser, "the output")


def run(args: Namespace) -> None:
    """Print the count, and write it."""
    from rsd2.survey.counting.outputs import format_count, records_of

    count = rsd2.Survey(args.survey).full_count(args.by, output=args.output, overwrite=args.overwrite)
    print(json.dumps(records_of(count), default=str) if args.json else format_count(count))
    if count.more_plots is None and not args.json:
        print(f"Check the count in `rsd2 review`, or in QGIS after: rsd2 plots {args.survey} -n 40 --for count")
