"""Train a detector on a folder of images and labels."""

import time
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import rsd2
from rsd2.cli import options
from rsd2.data.dataset import Dataset
from rsd2.errors import FileError
from rsd2.install import require_detectron2

_MOST_TUNING_STEPS = 800


def add_arguments(parser: ArgumentParser) -> None:
    options.add_data(parser)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help="for the model and the logs")
    start = parser.add_mutually_exclusive_group()
    start.add_argument("--config-file", default="default.yaml", metavar="F", help="default: %(default)s")
    help_text = "a model file of any classes and bands, or the word shipped"
    start.add_argument("--start-from", type=options.model, metavar="M", help=help_text)
    parser.add_argument("--minutes", type=options.positive, metavar="N", help="fit the schedule to about this time")
    again = parser.add_mutually_exclusive_group()
    again.add_argument("--resume", action="store_true", help="carry on with the run in DIR")
    again.add_argument("--overwrite", action="store_true", help="replace the run in DIR")
    parser.add_argument("opts", nargs="*", default=[], metavar="KEY VALUE", help="overrides of the config")


def run(args: Namespace) -> None:
    started = time.monotonic()
    require_detectron2()
    from rsd2.engine.run import train

    saved, limits = args.output / "config.yaml", dict[str, float]()
    if args.resume and saved.exists():
        cfg = rsd2.load_config(
            saved, ["OUTPUT_DIR", args.output, "DATASETS.FOLDER.PATH", args.data.absolute(), *args.opts]
        )
    elif any(args.output.glob("model_*.pth")) and not args.overwrite:
        raise FileError(args.output, "holds an earlier run; add --resume or --overwrite, or choose another folder")
    else:
        cfg, limits = _new_config(args, started)
    earlier = {path: path.stat().st_mtime_ns for path in args.output.glob("model_*.pth")} if args.overwrite else {}
    train(cfg, resume=args.resume, **limits)
    for path, written in earlier.items():  # only now, so that a run that fails loses nothing
        if path.exists() and path.stat().st_mtime_ns == written:
            path.unlink()
    print(f"The model is {args.output / 'model_final.pth'}. Look at {args.output / 'report.html'}")


def _new_config(args: Namespace, started: float) -> tuple[Any, dict[str, float]]:
    """The config, and any limits that the time sets."""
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
    if args.start_from and "SOLVER.MAX_ITER" not in args.opts[::2]:  # its own schedule may have taken hours
        cfg.SOLVER.MAX_ITER = min(cfg.SOLVER.MAX_ITER, _MOST_TUNING_STEPS)
    recipe.fit_to_data(cfg, dataset, fixed=args.opts[::2])
    limits = recipe.fit_to_time(cfg, dataset, started + 60 * args.minutes) if args.minutes else {}
    _print_choices(cfg, dataset, has_val)
    return cfg, limits


def _print_choices(cfg: Any, dataset: Dataset, has_val: bool) -> None:
    validation = f"{len(dataset.splits['val'])} to validate on" if has_val else "none with objects to validate on"
    print(f"Images: {len(dataset.splits['train'])} to train on, {validation}. Classes: {', '.join(dataset.classes)}")
    anchors = f" Anchors: {cfg.MODEL.FUSION.ANCHORS}" if cfg.MODEL.META_ARCHITECTURE == "FusionDetector" else ""
    print(f"Bands: {len(cfg.MODEL.PIXEL_MEAN)}. Scale: {cfg.INPUT.SCALE}.{anchors}")
    crops = f"{cfg.SOLVER.IMS_PER_BATCH} crops of {cfg.INPUT.SAMPLER.SIZE} px"
    print(f"Steps: {cfg.SOLVER.MAX_ITER}, each of {crops}", flush=True)
