"""Write a single-stage detector or a super-resolution network as ONNX."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import rsd2
from rsd2.cli import options


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's arguments."""
    options.add_model(parser)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE.onnx")
    options.add_overwrite(parser, "the output")


def run(args: Namespace) -> None:
    """Export, and say where to."""
    print(f"Wrote {rsd2.export(args.model, args.output, overwrite=args.overwrite)}")
