"""Train a detector on a folder of images and labels."""

import time
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import rsd2
from rsd2.cli import options
from rsd2.errors import FileError
from rsd2.install import require_detectron2


def add_arguments(parser: ArgumentParser) -> None:
    options.add_data(parser)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help="for the model and the logs")
    start = parser.add_mutually_exclusive_group()
    start.add_argument("--config-file", default="Fusion/cpu.yaml", metavar="F", help="default: %(default)s")
    start.add_argument("--start-from", type=Path, metavar="M", help="a trained model, of any classes and bands")
    parser.add_argument("--minutes", type=options.positive, metavar="N", help="fit the schedule to about this time")
    again = parser.add_mutually_exclusive_group()
    again.add_argument("--resume", action="store_true", help="carry on with the run in DIR")
    again.add_argument("--overwrite", action="store_true", help="replace the run in DIR")
    parser.add_argument("opts", nargs="*", default=[], metavar="KEY VALUE", help="overrides of the config")


def run(args: Namespace) -> None:
    started = time.monotonic()
    require_detectron2()
    from rsd2.engine.run import train

    saved, deadline = args.output / "config.yaml", None
    if args.resume and saved.exists():
        cfg = rsd2.load_config(
            saved, ["OUTPUT_DIR", args.output, "DATASETS.FOLDER.PATH", args.data.absolute(), *args.opts]
        )
    elif any(args.output.glob("model_*.pth")) and not args.overwrite:
        raise FileError(args.output, "holds an earlier run; add --resume or --overwrite, or choose another folder")
    else:
        cfg, deadline = _new_config(args, started)
    earlier = {path: path.stat().st_mtime_ns for path in args.output.glob("model_*.pth")} if args.overwrite else {}
    train(cfg, resume=args.resume, deadline=deadline)
    for path, written in earlier.items():  # only now, so that a run that fails loses nothing
        if path.exists() and path.stat().st_mtime_ns == written:
            path.unlink()
    print(f"The model is {args.output / 'model_final.pth'}. Look at {args.output / 'report.html'}")


def _new_config(args: Namespace, started: float) -> tuple[Any, float | None]:
    """The config, and when its steps must end."""
    from rsd2.engine import recipe

    dataset = options.read_data(args)
    has_val = any(not (label.difficult or label.crowd) for image in dataset.splits["val"] for label in image.labels)
    val = ("folder_val",) if has_val else ()
    settings = {
        "OUTPUT_DIR": args.output,
        "DATASETS.FOLDER.PATH": args.data.absolute(),
        "DATASETS.FOLDER.FORMAT": dataset.format,
        "DATASETS.FOLDER.ENCODING": args.encoding or "",
        "DATASETS.FOLDER.LABEL_FIELD": args.label_field or "",
        "DATASETS.TRAIN": ("folder_train",),
        "DATASETS.VAL": val,
        "DATASETS.TEST": val,
    }
    opts = [*(word for pair in settings.items() for word in pair), *args.opts]
    cfg = rsd2.load_config(args.start_from or args.config_file, opts)
    recipe.fit_to_data(cfg, dataset, fixed=args.opts[::2])
    deadline = recipe.fit_to_time(cfg, dataset, started + 60 * args.minutes) if args.minutes else None
    validation = f"{len(dataset.splits['val'])} to validate on" if has_val else "none with objects to validate on"
    print(f"Images: {len(dataset.splits['train'])} to train on, {validation}. Classes: {', '.join(dataset.classes)}")
    print(f"Bands: {len(cfg.MODEL.PIXEL_MEAN)}. Scale: {cfg.INPUT.SCALE}. Steps: {cfg.SOLVER.MAX_ITER}", flush=True)
    return cfg, deadline
