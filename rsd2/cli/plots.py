"""Add open plots to a survey, for those who label in QGIS."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import rsd2
from rsd2.arguments import GEOMETRY_NAMES
from rsd2.cli import options


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add("survey", type=Path, metavar="SURVEY.gpkg", help="a survey, or what `rsd2 predict` wrote")
    add("-n", type=int, default=10, help="how many (default: 10)")
    add(
        "--for",
        dest="purpose",
        choices=["training", "count"],
        default="training",
        help="those that teach most (the default), or a random sample",
    )
    add("--seed", type=int, help="for another choice")
    add("--imagery", nargs="+", metavar="IMAGERY", help="make the survey of these images, folders or archives first")
    add("--classes", type=options.class_names, metavar="NAMES", help="what to find, with commas between")
    add("--geometry", choices=GEOMETRY_NAMES, help="the objects' shape (default: upright boxes)")


def run(args: Namespace) -> None:
    """Add the plots, and say what to do with them."""
    survey = rsd2.Survey.create(args.survey, args.imagery) if args.imagery else rsd2.Survey(args.survey)
    survey.set_task(args.classes, args.geometry)
    plots = (survey.sample if args.purpose == "count" else survey.suggest)(args.n, seed=args.seed)
    print(f"Added {len(plots)} open plots to the layer `plots` of {args.survey}.")
    print("Draw every object that is centred in a plot into the layer `labels`, and then tick the plot's `done`.")
    if args.purpose == "count":
        print("Take them in the order of their `fid`, so that you can stop at any time.")
