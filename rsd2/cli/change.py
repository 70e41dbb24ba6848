"""Find the objects that are new, gone or kept between two dates."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import rsd2
from rsd2.cli import options


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add("before", metavar="BEFORE", help="the earlier imagery: an image, a folder or an archive")
    add("after", metavar="AFTER", help="the later imagery")
    add("-o", "--output", type=Path, required=True, metavar="OUT.gpkg", help="for the layer `changes`")
    options.add_model(parser)
    add("--only", type=options.class_names, metavar="CLASS,...", help="compare only these classes")
    options.add_overwrite(parser, "the layer")


def run(args: Namespace) -> None:
    """Compare the dates, and print how many objects there are of each kind."""
    frame = rsd2.change(
        args.before, args.after, args.output, model=args.model, only=args.only, overwrite=args.overwrite
    )
    for label, own in frame.groupby("label"):
        counts = own["change"].value_counts()
        print(f"{label}:", ", ".join(f"{counts.get(kind, 0):,} {kind}" for kind in ("kept", "new", "gone", "unsure")))
    print(f"Wrote {args.output}. To confirm or reject each change, run: rsd2 review {args.output}")
