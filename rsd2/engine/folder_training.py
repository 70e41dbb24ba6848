"""Training on a user's folder: from the data and a recipe to a config, and on to a model."""

import json
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from detectron2.config import CfgNode

from rsd2.arguments import DEFAULT_RECIPE
from rsd2.config import find_config, is_yaml, open_config, trained_config, yaml_config
from rsd2.config_backbone import match_backbone_to_weights
from rsd2.data.dataset import Dataset, read_dataset
from rsd2.engine import recipe, run
from rsd2.engine.generator_recipe import add_generator
from rsd2.engine.geometry_choice import choose_geometry, geometry_hint
from rsd2.engine.log import logging_to_screen
from rsd2.engine.speed import expected_speed
from rsd2.engine.testing import scores_folder
from rsd2.errors import FileError
from rsd2.io.files import refuse_overwriting
from rsd2.io.folder import walk
from rsd2.io.labels.reading import ReadOptions
from rsd2.io.labels.text import is_true
from rsd2.io.pretrained import UnavailableError, require_available
from rsd2.modeling.contract import contract_of

logger = logging.getLogger(__name__)

_MOST_TUNING_STEPS = 800
_SPARE_BACKBONE = "timm/resnet18.a1_in1k"
_BACKBONE_KEYS = ("MODEL.WEIGHTS", "MODEL.BACKBONE.WEIGHTS", "MODEL.BACKBONE.NAME", "MODEL.TIMM.NAME")


def train_on_folder(
    data: Path,
    options: ReadOptions,
    output: Path,
    config: Path,
    opts: Sequence[Any],
    *,
    tuning: bool,
    deadline: float | None,
    resume: bool,
    overwrite: bool,
    super_resolve: str | None = None,
) -> dict[str, Any]:
    """Train into `output`, and return the scores on the validation split.

    Args:
        config: a YAML file or a model file, which is fitted to the data. A resumed run has its own.
        tuning: whether `config` is a trained model, which needs fewer steps than it first took.
        deadline: when all should be done, on `time.monotonic`.
        super_resolve: a key of `generator_recipe.SETTINGS`, to put a generator before the trained detector `config`.
    """
    places = ["OUTPUT_DIR", output, "DATASETS.FOLDER.PATH", os.path.abspath(data.expanduser())]
    saved = output / "config.yaml"
    given = dict(zip(opts[::2], opts[1::2], strict=True))
    with run.ONE_AT_A_TIME:
        if resume and saved.exists():
            area = ["DATASETS.FOLDER.AREA", options.area] if options.area else []
            cfg = yaml_config(saved, [*places, *area, *opts])
            return _validation_scores(cfg, run.train(cfg, resume=True))

        earlier = earlier_models(output, overwrite)
        dataset = read_dataset(data, _overridden(options, given))
        options = dataset.options
        geometry = given.get("MODEL.GEOMETRY")
        cfg, weights = open_config(config, [*places, *_data_settings(dataset, options, geometry), *opts])
        if config == DEFAULT_RECIPE and given.keys().isdisjoint(_BACKBONE_KEYS):
            _choose_available_backbone(cfg, given)
        refuse_overwriting(run.existing_outputs(output), _inputs(cfg, config, dataset))
        if super_resolve:
            assert weights is not None
            add_generator(cfg, super_resolve, trained_config(weights, config), dataset.classes, fixed=given)
        else:
            if tuning and "SOLVER.MAX_ITER" not in given:  # its own schedule may have taken hours
                cfg.SOLVER.MAX_ITER = min(cfg.SOLVER.MAX_ITER, _MOST_TUNING_STEPS)
            choose_geometry(cfg, dataset, is_given=bool(geometry))
            recipe.fit_to_data(cfg, dataset, fixed=given)
        limits = recipe.fit_to_time(cfg, dataset, deadline) if deadline else {}
        with logging_to_screen():
            _log_choices(cfg, dataset)
            if not geometry and (hint := geometry_hint(cfg, dataset)):
                logger.info(hint)
        results = run.train(cfg, resume=resume, weights=weights, **limits)
        if deadline and "instances" in contract_of(cfg).gives:
            with logging_to_screen():
                logger.info(expected_speed(output / "model_final.pth", dataset.splits["val"] or dataset.images))
    for path, written in earlier.items():  # only now, so that a run that fails loses nothing
        if path.exists() and path.stat().st_mtime_ns == written:
            path.unlink()
    return _validation_scores(cfg, results)


def earlier_models(output: Path, overwrite: bool) -> dict[Path, int]:
    """An earlier run's model files, and when each was written. Unless `overwrite`, there may be none."""
    earlier = {path: path.stat().st_mtime_ns for path in output.glob("model_*.pth")}
    if earlier and not overwrite:
        raise FileError(output, "holds an earlier run; add --resume or --overwrite, or choose another folder")
    return earlier


def _choose_available_backbone(cfg: CfgNode, given: Mapping[str, Any]) -> None:
    """A mirror of the hub may hold only the commonest models. The user chose no backbone, so another will do."""
    try:
        require_available(cfg.MODEL.BACKBONE.WEIGHTS)
    except UnavailableError as error:
        try:
            require_available(_SPARE_BACKBONE)
        except UnavailableError:
            raise error from None
        with logging_to_screen():
            logger.warning("Starting from %s, which makes a slower model, since %s", _SPARE_BACKBONE, error)
        cfg.MODEL.BACKBONE.WEIGHTS = _SPARE_BACKBONE
        match_backbone_to_weights(cfg, ["MODEL.BACKBONE.WEIGHTS", *given])


def _overridden(options: ReadOptions, given: Mapping[str, Any]) -> ReadOptions:
    """The config is fitted to the very data that it will train on."""
    area = given.get("DATASETS.FOLDER.AREA", options.area)
    return replace(options, area=area and str(area), by_blocks=is_true(given.get("DATASETS.FOLDER.BLOCKS", True)))


def _can_validate(dataset: Dataset, geometry: str | None) -> bool:
    """`geometry` is the one that the user gave, if any."""
    takes_points = geometry == "point" or not any(image.labels for image in dataset.splits["train"])
    labels = (label for image in dataset.splits["val"] for label in (image.objects if takes_points else image.labels))
    return any(not (label.difficult or label.crowd) for label in labels)


def _data_settings(dataset: Dataset, options: ReadOptions, geometry: str | None) -> list[Any]:
    validation = ("folder_val",) if _can_validate(dataset, geometry) else ()
    settings = {
        "DATASETS.FOLDER.FORMAT": dataset.format,
        "DATASETS.FOLDER.ENCODING": options.encoding or "",
        "DATASETS.FOLDER.LABEL_FIELD": options.label_field or "",
        "DATASETS.FOLDER.AREA": options.area or "",
        "DATASETS.FOLDER.BLOCKS": options.by_blocks,
        "DATASETS.TRAIN": ("folder_train",),
        "DATASETS.VAL": validation,
        "DATASETS.TEST": validation,
    }
    return [word for pair in settings.items() for word in pair]


def _inputs(cfg: CfgNode, config: Path, dataset: Dataset) -> Iterator[Path]:
    """The recipe, the weights and the data's files: a YOLO folder, for one, may have a config.yaml of its own."""
    yield find_config(config) if is_yaml(config) else config
    yield from run.weight_files(cfg)
    saved = Path(cfg.OUTPUT_DIR) / "config.yaml"
    if not (saved.is_file() and b"RSD2_VERSION:" in saved.read_bytes()):  # else they are an earlier run's
        yield from walk(dataset.root) if dataset.root.is_dir() else [dataset.root]


def _log_choices(cfg: CfgNode, dataset: Dataset) -> None:
    validation = len(dataset.splits["val"]) if _can_validate(dataset, cfg.MODEL.GEOMETRY) else "none with objects"
    classes = ", ".join(dataset.classes)
    logger.info(
        "Images: %d to train on, %s to validate on. Classes: %s", len(dataset.splits["train"]), validation, classes
    )
    if len(dataset.images) == 1 and dataset.splits["val"]:
        counts = [len(dataset.splits[name][0].objects) for name in ("train", "val")]
        logger.info("The scene is split by blocks of ground: %d objects to train on, %d to validate on", *counts)
    anchors = f" Anchors: {cfg.MODEL.FUSION.ANCHORS}" if contract_of(cfg).fits_anchors else ""
    pixels = f" Pixels: {cfg.INPUT.PIXEL_SIZE:.3g} m." if cfg.INPUT.PIXEL_SIZE else ""
    levels = f" Levels: {cfg.INPUT.PYRAMID.LEVELS}." if contract_of(cfg).fits_pyramid else ""
    logger.info("Bands: %d.%s Scale: %s.%s%s", len(cfg.MODEL.PIXEL_MEAN), pixels, cfg.INPUT.SCALE, levels, anchors)
    if cfg.MODEL.GEOMETRY != "upright":
        logger.info("Geometry: %s", cfg.MODEL.GEOMETRY)
    if cfg.MODEL.GEOMETRY == "point" and any(image.points for image in dataset.images):
        logger.info("Each point is taken for an object of %.3g px; INPUT.POINT_SIDE sets that", cfg.INPUT.POINT_SIDE)
    crops = f"{cfg.SOLVER.IMS_PER_BATCH} crops of {cfg.INPUT.SAMPLER.SIZE} px"
    logger.info("Steps: %d, each of %s", cfg.SOLVER.MAX_ITER, crops)


def _validation_scores(cfg: CfgNode, results: dict[str, dict[str, float]]) -> dict[str, Any]:
    """The scalars of the first set that was scored, with its curves and tables."""
    if not results:
        return {}
    name, scalars = next(iter(results.items()))
    if "voc_mAP" not in scalars:
        return scalars
    return json.loads((scores_folder(cfg, name) / "scores.json").read_text(encoding="utf-8")) | scalars
