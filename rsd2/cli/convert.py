"""Write labels, or detections, as CSV, COCO, GeoJSON, GeoPackage, YOLO or DOTA."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import rsd2
from rsd2.cli import options
from rsd2.errors import printable


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's arguments."""
    options.add_data(parser)
    help_text = "a .csv, .json (COCO), .geojson, .gpkg or .parquet file, or a folder for YOLO or DOTA"
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="OUT", help=help_text)
    parser.add_argument("--to", metavar="NAME", help="yolo or dota, for a folder whose name does not say which")
    parser.add_argument("--layer", metavar="NAME", help="in a .gpkg or .geojson (default: labels)")
    parser.add_argument("--images", type=Path, metavar="DIR", help="where they are, if DATA is a file apart from them")
    options.add_overwrite(parser, "the output")


def run(args: Namespace) -> None:
    """Convert, and say where to."""
    path = rsd2.convert(
        args.data,
        args.output,
        to=args.to,
        layer=args.layer,
        images=args.images,
        overwrite=args.overwrite,
        **options.reading(args),
    )
    print(printable(f"Wrote {path}"))
