"""Find objects in images and scenes of any size, and write them for a GIS, as CSV or as COCO JSON."""

import logging
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

import rsd2
from rsd2.cli import options
from rsd2.cli.guard import print_error
from rsd2.errors import FileError, Rsd2Error
from rsd2.memory import keep_freed_memory

_KEYWORDS = (
    "model",
    "config_file",
    "classes",
    "only",
    "score_threshold",
    "tile",
    "overlap",
    "scale",
    "area",
    "layer",
    "keep_apart",
    "square_corners",
    "save_sr",
    "runtime",
    "ray",
    "overwrite",
)


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="images, folders, archives or URLs of GeoTIFFs; or one survey")
    formats = ".gpkg, .geojson, .parquet, .csv or .json; .zip for DOTA's server; .tif for S2Net"
    add("-o", "--output", type=Path, required=True, metavar="OUT", help=f"{formats}. Of a survey, its finished map")
    options.add_model(parser)
    parser.set_defaults(model=None)  # a survey has its own
    options.add_stock_model(parser)
    add("--only", type=options.class_names, metavar="CLASS,...", help="keep only these classes")
    add("--score-threshold", type=options.fraction, metavar="T", help="default: the model's own, for each class")
    add("--area", metavar="FILE", help="look only within these polygons, in any CRS; FILE:LAYER names a layer")
    add("--layer", default="detections", metavar="NAME", help="of the map; a GeoPackage's other layers stay")
    add("--keep-apart", action="store_true", help="map each image by itself, even where sheets abut or overlap")
    add("--square-corners", action="store_true", help="give outlines straight sides and right angles, for buildings")
    options.add_tile(parser)
    add("--overlap", type=int, metavar="PX", help="between tiles; from 0 to half of a tile")
    add("--scale", type=options.positive, metavar="S", help="enlarge by this (default: to the model's pixel size)")
    add("--draw", type=Path, nargs="?", const=True, metavar="DIR", help="save pictures (default: in OUT_drawn/)")
    add("--save-sr", type=Path, metavar="FILE.tif", help="also write a super-resolving model's enlarged scene")
    add("--runtime", choices=("auto", "torch"), default="auto", help="auto uses ONNX Runtime on a CPU where it can")
    add("--ray", metavar="ADDRESS", help="spread the tiles over a Ray cluster: auto, local or HOST:PORT")
    options.add_overwrite(parser, "the output")
    options.add_overrides(parser)


def run(args: Namespace) -> int:
    """Predict, and print the count of each class. The status is 1 if any input failed."""
    from rsd2.io.survey.notes import is_survey

    errors = []

    def report(error: FileError) -> None:
        errors.append(error)
        print_error(error)

    keep_freed_memory()
    logging.getLogger("rsd2.scene").setLevel(logging.INFO)
    settings = {name: getattr(args, name) for name in _KEYWORDS}
    if len(args.inputs) == 1 and is_survey(Path(args.inputs[0])):
        return _map_survey(args)
    settings["model"] = args.model or rsd2.SHIPPED_MODEL
    settings["draw"] = args.output.with_name(f"{args.output.stem}_drawn") if args.draw is True else args.draw
    if results := rsd2.predict(args.inputs, args.output, opts=args.set, on_error=report, **settings):
        from rsd2.scene.counts import format_counts

        done = f"{len(results)} of {len(results) + len(errors)} images"
        print(f"Wrote {args.output}, for {done}: {format_counts(results)}", file=sys.stderr)
    return int(bool(errors))


def _map_survey(args: Namespace) -> int:
    """Replace a survey's detections and, unless the output is the survey itself, write its finished map there."""
    from rsd2.scene.counts import format_counts

    add_arguments(parser := ArgumentParser())
    for name in {*_KEYWORDS, "draw", "set"} - {"model", "only", "overwrite"}:
        if getattr(args, name) != parser.get_default(name):
            remedy = "name the imagery as the input, and the survey as the output"
            raise Rsd2Error(f"to give --{name.replace('_', '-')}, {remedy}")
    survey = rsd2.Survey(args.inputs[0])
    output = None if args.output.resolve() == survey.path.resolve() else args.output
    results = survey.predict(args.model, args.only, output=output, overwrite=args.overwrite)
    print(f"Wrote {args.output}. The detections are: {format_counts(results)}", file=sys.stderr)
    return 0
