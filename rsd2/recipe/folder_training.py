"""Train on a user's folder: read the data, fit a recipe to it, and run that config."""

import json
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from detectron2.config import CfgNode

from rsd2.arguments import SHIPPED_MODEL
from rsd2.config.loading import PATH_KEYS, ConfigFile, find_config, is_yaml, open_config, trained_config
from rsd2.config.overrides import Draft, overrides_of, to_opts
from rsd2.data.dataset import Dataset
from rsd2.data.folders import Folders
from rsd2.engine import run
from rsd2.engine.log import logging_to_screen
from rsd2.engine.run_folder import CONFIG, FINAL_MODEL, RunFolder
from rsd2.engine.setting_up import ONE_AT_A_TIME
from rsd2.engine.testing import scores_folder
from rsd2.engine.trainer import weight_files
from rsd2.errors import FileError
from rsd2.io.files import digest, refuse_overwriting
from rsd2.io.outputs import locked
from rsd2.modeling.contract import contract_of
from rsd2.recipe import fitting
from rsd2.recipe.generator import add_generator
from rsd2.recipe.geometry import choose_geometry, geometry_hint
from rsd2.recipe.speed import expected_speed

logger = logging.getLogger(__name__)

_MOST_TUNING_STEPS = 800
_HEAD_START_RECIPE = Path("head_start.yaml")


@dataclass(frozen=True)
class Job:
    """What `rsd2 train` was asked for."""

    data: Folders
    output: Path
    config: Path  # a YAML file or a model file, which is fitted to the data. A resumed run has its own
    opts: Sequence[Any] = ()
    tuning: bool = False  # whether `config` is a trained model, which needs fewer steps than it first took
    deadline: float | None = None  # when all should be done, on `time.monotonic`
    resume: bool = False
    overwrite: bool = False
    super_resolve: str | None = None  # a key of `generator.SETTINGS`, to put a generator before the detector
    minutes: float | None = None  # that `deadline` came from
    rate_factor: float = 1.0  # multiplies the learning rate of `config`
    supersedes: Sequence[Path] = ()  # the folders of runs that cannot be resumed once this one starts

    @property
    def given(self) -> dict[str, Any]:
        """The overrides, by key."""
        return overrides_of(self.opts)

    @property
    def has_begun(self) -> bool:
        """Whether it carries on with a run that has saved its config."""
        return self.resume and (self.output / CONFIG).exists()

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Wrap the command's work. An earlier run gives way only to the command that made it, once it is finished."""
        arguments = self.data.settings(), os.path.abspath(self.config), list(map(str, self.opts)), self.tuning
        command = digest(arguments, self.minutes, self.super_resolve)
        files = RunFolder(self.output)
        with locked(self.output, is_folder=True):
            if not (self.resume or self.overwrite) and files.models() and files.finished_by() != command:
                raise FileError(
                    self.output, "holds an earlier run; add --resume or --overwrite, or choose another folder"
                )
            yield
            if not self.resume:
                files.file(FINAL_MODEL).adopt(command)


def train_on_folder(job: Job) -> dict[str, Any]:
    """Make one run, and return the scores on the validation split. With `super_resolve`, `config` is the detector."""
    output = job.output
    given = job.given
    with ONE_AT_A_TIME:
        if job.has_begun:
            cfg = _saved_config(job)
            RunFolder(output).accept_edits(output / CONFIG)
            return _validation_scores(cfg, run.train(cfg, resume=True))

        settings = job.data.settings() | {"OUTPUT_DIR": output, "DATASETS.TRAIN": ("folder_train",)}
        config = job.config
        if job.tuning:  # whatever the model that it starts from did
            settings |= {"INPUT.BANDS_BY_NAME": True, "INPUT.SAMPLER.CONTEXT": False}
        if job.tuning and config == SHIPPED_MODEL and not job.super_resolve:
            config = _HEAD_START_RECIPE
            settings["MODEL.WEIGHTS"] = SHIPPED_MODEL
        cfg, weights = open_config(config, to_opts(settings | given))
        dataset = Folders.from_config(cfg).read()
        draft = Draft(cfg, given)
        _note_data(draft, dataset)
        files = RunFolder(output, job.overwrite)
        refuse_overwriting(files.outputs(cfg), _inputs(cfg, job.config, dataset))
        if not job.resume:
            files.check(cfg)
        if job.super_resolve:
            assert weights is not None
            add_generator(draft, job.super_resolve, trained_config(weights, job.config), dataset.classes)
        else:
            if job.tuning:  # its own schedule may have taken hours
                draft.choose("SOLVER.MAX_ITER", min(cfg.SOLVER.MAX_ITER, _MOST_TUNING_STEPS))
            draft.choose("SOLVER.BASE_LR", cfg.SOLVER.BASE_LR * job.rate_factor)
            choose_geometry(draft, dataset)
            fitting.fit_to_data(draft, dataset)
        limits = fitting.fit_to_time(cfg, dataset, job.deadline) if job.deadline else {}
        with logging_to_screen():
            _log_choices(cfg, dataset)
            if not draft.is_users("MODEL.GEOMETRY") and (hint := geometry_hint(contract_of(cfg).geometry, dataset)):
                logger.info(hint)
        for folder in job.supersedes:
            RunFolder(folder, job.overwrite).forget()
        results = run.train(cfg, resume=job.resume, overwrite=job.overwrite, weights=weights, **limits)
        if job.deadline and "instances" in contract_of(cfg).gives:
            with logging_to_screen():
                logger.info(expected_speed(output / "model_final.pth", dataset.splits["val"] or dataset.images))
    return _validation_scores(cfg, results)


def _saved_config(job: Job) -> CfgNode:
    """That of the run to be resumed. Its data may have moved, but is read as it was."""
    saved = ConfigFile.read(job.output / "config.yaml")
    count = 1 + len(saved.get("DATASETS.FOLDER.MORE_PATHS") or ())
    if count != len(job.data.paths):
        raise FileError(job.output, f"holds a run on {count} folder(s), so --resume needs as many, in the same order")
    places = {key: value for key, value in job.data.settings().items() if key in PATH_KEYS and value}
    return saved.config(to_opts(places | {"OUTPUT_DIR": job.output} | job.given))


def _note_data(draft: Draft, dataset: Dataset) -> None:
    """Set what only reading the data tells: its format, and whether val has anything to score."""
    folder = draft.cfg.DATASETS.FOLDER
    folder.FORMAT = folder.FORMAT or dataset.format
    has_boxes = any(image.labels for image in dataset.splits["train"])
    takes_points = not (has_boxes and contract_of(draft.cfg).geometry.has_area)
    labels = (label for image in dataset.splits["val"] for label in (image.objects if takes_points else image.labels))
    val = ("folder_val",) if any(not (label.difficult or label.crowd) for label in labels) else ()
    draft.choose_all({"DATASETS.VAL": val, "DATASETS.TEST": val})


def _inputs(cfg: CfgNode, config: Path, dataset: Dataset) -> Iterator[Path]:
    """Return the recipe, the weights and the label files: a YOLO folder, for one, may have a config.yaml of its own."""
    yield find_config(config) if is_yaml(config) else config
    yield from weight_files(cfg)
    yield from (file for part in dataset.parts for file in part.label_files)


def _log_choices(cfg: CfgNode, dataset: Dataset) -> None:
    validation = len(dataset.splits["val"]) if cfg.DATASETS.VAL else "none with objects"
    classes = ", ".join(dataset.classes)
    logger.info(
        "Images: %d to train on, %s to validate on. Classes: %s", len(dataset.splits["train"]), validation, classes
    )
    for problem in {problem.kind: problem for part in dataset.parts for problem in part.split_problems()}.values():
        logger.warning("%s", problem)
    for part in dataset.parts if len(dataset.parts) > 1 else ():
        logger.info("%s is labelled for %s", part.root, ", ".join(part.classes or dataset.classes))
    if len(dataset.images) == 1 and dataset.splits["val"]:
        counts = [len(dataset.splits[name][0].objects) for name in ("train", "val")]
        logger.info("The scene is split by blocks of ground: %d objects to train on, %d to validate on", *counts)
    anchors = f" Anchors: {cfg.MODEL.FUSION.ANCHORS}" if contract_of(cfg).fits_anchors else ""
    pixels = f" Pixels: {cfg.INPUT.PIXEL_SIZE:.3g} m." if cfg.INPUT.PIXEL_SIZE else ""
    levels = f" Levels: {cfg.INPUT.PYRAMID.LEVELS}." if contract_of(cfg).pyramid else ""
    logger.info("Bands: %d.%s Scale: %s.%s%s", len(cfg.MODEL.PIXEL_MEAN), pixels, cfg.INPUT.SCALE, levels, anchors)
    logger.info("Geometry: %s", cfg.MODEL.GEOMETRY)
    if cfg.INPUT.POINT_SIDE and any(image.points for image in dataset.images):
        logger.info("Each point is taken for an object of %.3g px; INPUT.POINT_SIDE sets that", cfg.INPUT.POINT_SIDE)
    crops = f"{cfg.SOLVER.IMS_PER_BATCH} crops of {cfg.INPUT.SAMPLER.SIZE} px"
    logger.info("Steps: %d, each of %s", cfg.SOLVER.MAX_ITER, crops)


def _validation_scores(cfg: CfgNode, results: dict[str, dict[str, float]]) -> dict[str, Any]:
    """Return the scalars of the first set that was scored, with its curves and tables."""
    if not results:
        return {}
    name, scalars = next(iter(results.items()))
    if "voc_mAP" not in scalars:
        return scalars
    return json.loads((scores_folder(cfg, name) / "scores.json").read_text(encoding="utf-8")) | scalars
