"""Find objects in images and scenes of any size, and write them for a GIS, as CSV or as COCO JSON."""

import logging
import sys
from argparse import ArgumentParser, Namespace
from collections import Counter
from pathlib import Path

import rsd2
from rsd2.cli import options
from rsd2.cli.guard import print_error
from rsd2.errors import FileError
from rsd2.memory import keep_freed_memory


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", type=Path, nargs="+", metavar="INPUT", help="images, or folders of them")
    add(
        "-o", "--output", type=Path, required=True, metavar="OUT", help=".gpkg, .geojson, .csv or .json; .tif for S2Net"
    )
    options.add_model(parser)
    add("--score-threshold", type=options.fraction, default=0.3, metavar="T", help="default: 0.3")
    add("--tile", type=int, metavar="PX", help="the side of a tile, in the scene's pixels")
    add("--overlap", type=int, metavar="PX", help="between tiles; at most half of a tile")
    add(
        "--scale", type=options.positive, metavar="S", help="enlarge by this first (default: to the model's pixel size)"
    )
    add(
        "--draw", type=Path, nargs="?", const=True, metavar="DIR", help="save pictures with boxes (default: OUT_drawn/)"
    )
    add("--save-sr", type=Path, metavar="FILE.tif", help="also write a super-resolving model's enlarged scene")
    add("--runtime", choices=("auto", "torch"), default="auto", help="auto uses ONNX Runtime on a CPU where it can")
    add("--ray", metavar="ADDRESS", help="spread the tiles over a Ray cluster: auto, local or HOST:PORT")
    options.add_overrides(parser)


def run(args: Namespace) -> int:
    errors = []

    def report(error: FileError) -> None:
        errors.append(error)
        print_error(error)

    keep_freed_memory()
    logging.getLogger("rsd2.scene").setLevel(logging.INFO)
    names = "model", "score_threshold", "tile", "overlap", "scale", "save_sr", "runtime", "ray"
    settings = {name: getattr(args, name) for name in names}
    settings["draw"] = args.output.with_name(f"{args.output.stem}_drawn") if args.draw is True else args.draw
    if results := rsd2.predict(args.inputs, args.output, opts=args.set, on_error=report, **settings):
        counts = Counter(result.classes[number] for result in results for number in result.found.classes)
        summary = ", ".join(f"{name}: {count}" for name, count in counts.most_common()) or "no objects"
        print(
            f"Wrote {args.output}, for {len(results)} of {len(results) + len(errors)} images: {summary}",
            file=sys.stderr,
        )
    return int(bool(errors))
