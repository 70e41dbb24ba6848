"""Run a whole prediction, from images of any size to one file of detections."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from itertools import chain, count
from pathlib import Path

import numpy as np

import rsd2
from rsd2.errors import FileError, Rsd2Error, require_choice
from rsd2.io.archives import archive_around
from rsd2.io.area import Area, read_area
from rsd2.io.files import digest, refuse_overwriting, short_name
from rsd2.io.outputs import OutputFile, locked
from rsd2.io.rasters.sources import Image
from rsd2.io.writers.geopackage import DEFAULT_LAYER
from rsd2.io.writers.output import Output
from rsd2.memory import release_freed_memory
from rsd2.modeling.contract import thresholds_of
from rsd2.modeling.nms import LEAST_VOTER
from rsd2.progress_bar import progress_bar
from rsd2.runtime.model import NO_LIMIT
from rsd2.scene.detector import Detector
from rsd2.scene.enlarging import check_enlarging, enlarge_scene, enlarged_files
from rsd2.scene.jobs import Setup
from rsd2.scene.progress import PROGRESS_VERSION, Progress
from rsd2.scene.result import Result, Results
from rsd2.scene.scenes import OnError, Scene, detect, group_scenes, limit_to_area, open_scenes, searched_whole
from rsd2.scene.squaring import with_square_corners
from rsd2.structures.labels import spelled_as
from rsd2.visualization.pictures import draw_scene, save_picture

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Request:
    """What `rsd2.predict` was asked for beside the inputs and the model. Its docstring explains each field."""

    output: Path | None = None
    layer: str = DEFAULT_LAYER
    area: Path | None = None
    only: Sequence[str] = ()
    keep_apart: bool = False
    square_corners: bool = False
    draw: Path | None = None
    save_sr: Path | None = None
    ray: str | None = None
    overwrite: bool = False
    as_map: bool = False  # join sheets as for a map, whatever the output
    keep_faint: bool = False  # also search below the thresholds, for each result's `faint`. No file gets those


def predict_images(images: list[Image], setup: Setup, request: Request, report: OnError) -> Results:
    """Detect, write and draw. An image that fails goes to `report`, and the rest are done."""
    limit = read_area(request.area) if request.area else None
    setup = _with_faint(setup) if request.keep_faint else setup
    detector = setup.load()
    detector.only = list(spelled_as(detector.classes, request.only).values()) or detector.classes
    for name in detector.only:
        require_choice("a class of --only", name, detector.classes)
    target, enlarged = _choose_outputs(detector, request)
    if limit and enlarged:
        raise Rsd2Error("a scene is enlarged whole, so --area cannot go with that; cut the scene out first")
    if request.square_corners and not detector.contract.geometry.is_outline:
        raise Rsd2Error("--square-corners is for outlines, and this model gives none; train with --geometry outline")
    _announce_thresholds(detector)
    if target:
        target.check_detections(images, detector.contract.geometry)
    draw, overwrite = request.draw, request.overwrite
    stems = _distinct_stems(images)
    pictures = (
        {image: OutputFile(Path(draw, f"{stem}_boxes.jpg"), overwrite=overwrite) for image, stem in stems.items()}
        if draw
        else {}
    )
    names = _enlarged_names(enlarged, stems) if enlarged else {}
    enlargements = {image: enlarged_files(detector, path, overwrite) for image, path in names.items()}
    others = [*pictures.values(), *(file for files in enlargements.values() for file in files.values())]
    outputs = [file.path for file in (target, *others) if file]
    refuse_overwriting(outputs, _files_named(setup.model.path, images, limit))

    results = []
    with target.claimed() if target else nullcontext(), locked(enlarged) if enlarged else nullcontext():
        for file in others:
            file.check()
        scenes = open_scenes(detector, images, (PROGRESS_VERSION, rsd2.__version__, setup), target, report)
        refuse_overwriting(outputs, (file for scene in scenes for file in scene.files))
        if scenes:
            is_map = (request.as_map or bool(target and target.is_map)) and all(
                scene.place.is_placed for scene in scenes
            )
            group_scenes(scenes, detector, as_sheets=is_map and not request.keep_apart)
            if limit:
                limit_to_area(scenes, limit)
            with closing(Progress(_progress_file(target, enlarged))) as progress:
                results = _run(detector, scenes, target, enlargements, progress, report, setup, request)
        for result in progress_bar(results if draw else [], "drawing", unit="image"):
            with pictures[result.path].writing() as scratch:
                save_picture(draw_scene(result.path, detector.pixels, result.found, result.classes), scratch)
    if draw and results:
        logger.info("The pictures are in %s", draw)
    return Results(results)


def _with_faint(setup: Setup) -> Setup:
    """Keep all that votes on boxes anyway, so that those above the thresholds stay as they are."""
    setup = replace(setup, score_threshold=LEAST_VOTER, opts=("TEST.DETECTIONS_PER_IMAGE", NO_LIMIT, *setup.opts))
    return replace(setup, score_threshold=min(LEAST_VOTER, *thresholds_of(setup.load().cfg)))


def _run(
    detector: Detector,
    scenes: list[Scene],
    target: Output | None,
    enlargements: dict[Image, dict[str, OutputFile]],
    progress: Progress,
    report: OnError,
    setup: Setup,
    request: Request,
) -> list[Result]:
    """Detect, write and enlarge. `progress` is discarded only once none of it can serve again."""
    results = []
    is_unfinished = False
    if detector.finds_objects:
        detect(detector, scenes, progress, report, (request.ray, setup) if request.ray else None)
        is_unfinished = any(scene.detections is None and progress.finished(scene.key) for scene in scenes)
        scenes = [scene for scene in scenes if scene.detections is not None]
        for scene in scenes:
            assert scene.detections is not None
            scene.detections = scene.detections[np.isin(detector.classes, detector.only)[scene.detections.classes]]
            if request.square_corners:
                scene.detections = with_square_corners(scene.detections, scene.place.pixel_size)
            results.append(Result.of(scene, detector, request.keep_faint))
        release_freed_memory()
        try:
            if target and results:
                target.write(
                    [result.record for result in results],
                    searched_whole(scenes),
                    None if setup.model.config else setup.model.path,
                )
        except FileError as error:
            raise FileError(error.args[0], f"{error.args[1]}. The work is kept for the same command") from error
    for scene in scenes if enlargements else ():
        try:
            enlarge_scene(detector, scene, enlargements[scene.image], progress)
        except FileError as error:
            is_unfinished = True
            report(error)
    if not is_unfinished:
        progress.discard()
    return results


def _announce_thresholds(detector: Detector) -> None:
    """Log the model's thresholds, unless the user gave one."""
    thresholds = detector.thresholds
    if not (thresholds and detector.finds_objects):
        return
    if not detector.cfg.MODEL.THRESHOLDS:
        logger.info("The model holds no score thresholds, so %g is used", thresholds[0])
    elif len(thresholds) > 1 and len(set(thresholds)) == 1:
        logger.info("The model's score threshold is %g", thresholds[0])
    else:
        pairs = zip(detector.classes, thresholds, strict=True)
        logger.info("The model's score thresholds: %s", ", ".join(f"{name} {value:g}" for name, value in pairs))


def _files_named(model: Path, images: list[Image], area: Area | None) -> Iterator[Path]:
    yield model
    yield from (archive_around(image) or image for image in images if isinstance(image, Path))
    if area and area.path.suffix.lower() != ".gpkg":  # which keeps its layers
        yield area.path


def _choose_outputs(detector: Detector, request: Request) -> tuple[Output | None, Path | None]:
    """Return the file of detections, and that of the enlarged scene. Both are checked."""
    output, enlarged = request.output, request.save_sr
    if not detector.finds_objects:
        if output is None:
            raise Rsd2Error("this model enlarges and segments: give it an output that ends in .tif")
        output, enlarged = None, output
    target = None if output is None else Output(output, request.layer, request.overwrite)
    if enlarged:
        check_enlarging(detector, enlarged)
    return target, enlarged


def _progress_file(target: Output | None, enlarged: Path | None) -> Path | None:
    path = target.path if target else enlarged
    layer = f".{digest(target.layer)}" if target and target.layer != DEFAULT_LAYER else ""
    return path and path.with_name(f".{short_name(path.name)}{layer}.progress")


def _enlarged_names(enlarged: Path, stems: dict[Image, str]) -> dict[Image, Path]:
    if len(stems) == 1:
        return dict.fromkeys(stems, enlarged)
    return {image: enlarged.with_stem(f"{enlarged.stem}_{stem}") for image, stem in stems.items()}


def _distinct_stems(images: list[Image]) -> dict[Image, str]:
    """Return a name for each image's outputs: its stem, with a number where that is taken."""
    stems: dict[Image, str] = {}
    taken: set[str] = set()
    numbers: dict[str, count[int]] = {}
    for image in images:
        stem = short_name(image.stem)
        names = chain([stem], (f"{stem}_{number}" for number in numbers.setdefault(stem, count(2))))
        stems[image] = next(name for name in names if name.casefold() not in taken)
        taken.add(stems[image].casefold())
    return stems
