"""From images of any size to one file of detections."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, nullcontext
from itertools import chain, count
from pathlib import Path
from typing import Any

import rsd2
from rsd2.arguments import as_path, naming
from rsd2.config import ConfigFile
from rsd2.errors import FileError, Rsd2Error, require_choice
from rsd2.io.archives import archive_around
from rsd2.io.area import Area, read_area
from rsd2.io.files import file_digest, refuse_overwriting, short_name
from rsd2.io.outputs import OutputFile, locked
from rsd2.io.rasters.sources import Image
from rsd2.io.writers.geopackage import DEFAULT_LAYER
from rsd2.io.writers.output import Output
from rsd2.io.writers.record import ImageDetections
from rsd2.progress_bar import progress_bar
from rsd2.scene.detector import Detector, TileOptions
from rsd2.scene.enlarging import check_enlarging, enlarge_scene, enlarged_files
from rsd2.scene.inputs import find_inputs
from rsd2.scene.jobs import Setup, digest
from rsd2.scene.progress import PROGRESS_VERSION, Progress
from rsd2.scene.result import Result
from rsd2.scene.scenes import OnError, Scene, detect, group_scenes, limit_to_area, open_scenes, searched_whole
from rsd2.scene.stock import weights_for
from rsd2.visualization.pictures import draw_scene, save_picture

logger = logging.getLogger(__name__)

PathLike = str | Path


def predict(
    inputs: Any,
    output: PathLike | None = None,
    *,
    model: PathLike = rsd2.SHIPPED_MODEL,
    config_file: PathLike | None = None,
    classes: Sequence[str] | None = None,
    score_threshold: float | None = None,
    tile: int | None = None,
    overlap: int | None = None,
    scale: float | None = None,
    area: PathLike | None = None,
    layer: str = DEFAULT_LAYER,
    keep_apart: bool = False,
    draw: PathLike | None = None,
    save_sr: PathLike | None = None,
    runtime: str = "auto",
    ray: str | None = None,
    opts: Sequence[Any] = (),
    overwrite: bool = False,
    on_error: Callable[[FileError], None] | None = None,
) -> list[Result]:
    """Find objects in images of any size, as `rsd2 predict` does. docs/prediction.md explains the options.

    Args:
        inputs: one or several of: an image, a folder or an archive of images, the URL of a GeoTIFF, a NumPy array
            (height, width, bands) with red first, or an open rasterio data set.
        output: a .gpkg, .geojson, .csv or .json file, or a .zip for DOTA's server. With one, an interrupted call
            carries on where it stopped.
        config_file: a Detectron2 model's YAML config. `model` is then its weights.
        classes: the names of the model's classes, in its order.
        score_threshold: one for all classes. By default each class has its own, which training stored in the model.
        area: a GIS file of polygons, in any CRS. Only their tiles are read, and what is centred in them is kept.
        layer: the name of rsd2's layer in a map. A GeoPackage's other layers stay.
        keep_apart: map each image by itself. Otherwise a map holds an object once, however many sheets show it.
            Images of mostly the same ground, as of two dates, are always mapped apart.
        draw: a folder for a picture of each image with its boxes.
        opts: overrides of the model's config, as KEY, value, KEY, value...
        overwrite: replace the outputs even if rsd2 did not write them, or if they have been changed since.
        on_error: called for each unreadable image. With none, the first is raised once the rest are written.

    Returns:
        A `Result` for each image, which shows as a picture in a notebook.

    Example:
        >>> result = rsd2.predict("scene.tif", "found.gpkg", model="output/mine/model_final.pth")[0]
        >>> boxes, scores, classes = result.found
        >>> result.corners.shape == (len(boxes), 4, 2)
        True
    """
    require_choice("the runtime", runtime, ("auto", "torch"))
    if score_threshold is not None and not 0 <= score_threshold <= 1:
        raise Rsd2Error(f"score_threshold must be within 0 and 1, but is {score_threshold}")
    tiles = TileOptions(tile, overlap, scale)
    images, input_errors = find_inputs(inputs)
    if not images:
        raise input_errors[0] if input_errors else Rsd2Error("there are no inputs")
    limit = None if area is None else read_area(as_path("area", area))
    config = None if config_file is None else ConfigFile.read(as_path("config_file", config_file)).for_prediction()
    weights = weights_for(config, Path(model), opts) if config else Path(model)
    setup = Setup(weights, score_threshold, (*naming(classes), *opts), tiles, runtime == "auto", config)
    detector = setup.load()
    target, enlarged = _choose_outputs(detector, output, save_sr, layer, overwrite)
    if limit and enlarged:
        raise Rsd2Error("a scene is enlarged whole, so --area cannot go with that; cut the scene out first")

    unreported: list[FileError] = []
    report = on_error or unreported.append
    for error in input_errors:
        report(error)
    thresholds = _announce_thresholds(detector, setup)
    model_digest = file_digest(setup.model)
    settings = PROGRESS_VERSION, rsd2.__version__, model_digest, thresholds, setup.settings, setup.options, setup.onnx
    if target:
        target.check_detections(images, detector.contract.geometry)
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
    refuse_overwriting(outputs, _files_named(setup.model, images, limit))

    results = []
    with target.claimed() if target else nullcontext(), locked(enlarged) if enlarged else nullcontext():
        for file in others:
            file.check()
        scenes = open_scenes(detector, images, settings, target, report)
        refuse_overwriting(outputs, (file for scene in scenes for file in scene.files))
        if scenes:
            group_scenes(scenes, detector, as_sheets=bool(target and target.is_map and not keep_apart))
            if limit:
                limit_to_area(scenes, limit)
            with closing(Progress(_progress_file(target, enlarged))) as progress:
                results = _run(detector, scenes, target, enlargements, progress, report, (ray, setup) if ray else None)
        for result in progress_bar(results if draw else [], "drawing", unit="image"):
            with pictures[result.path].writing() as scratch:
                save_picture(draw_scene(result.path, detector.pixels, result.found, result.classes), scratch)
    if draw and results:
        logger.info("The pictures are in %s", draw)
    if unreported:
        raise unreported[0]
    return results


def _run(
    detector: Detector,
    scenes: list[Scene],
    target: Output | None,
    enlargements: dict[Image, dict[str, OutputFile]],
    progress: Progress,
    report: OnError,
    ray: tuple[str, Setup] | None,
) -> list[Result]:
    """Detect, write and enlarge. `progress` is discarded only once none of it can serve again."""
    results = []
    is_unfinished = False
    if detector.finds_objects:
        detect(detector, scenes, progress, report, ray)
        is_unfinished = any(scene.detections is None and progress.finished(scene.key) for scene in scenes)
        scenes = [scene for scene in scenes if scene.detections is not None]
        records = []
        for scene in scenes:
            assert scene.detections is not None
            results.append(Result.of(scene, detector))
            records.append(ImageDetections(str(scene.image), scene.place, detector.classes, scene.detections))
        try:
            if target and records:
                target.write(records, searched_whole(scenes))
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


def _announce_thresholds(detector: Detector, setup: Setup) -> float | list[float]:
    """The threshold that the user gave, or else the model's, which the log then tells."""
    if setup.score_threshold is not None:
        return setup.score_threshold
    if len(detector.thresholds) > 1 and len(set(detector.thresholds)) == 1:
        logger.info("The model's score threshold is %g", detector.thresholds[0])
    elif detector.thresholds:
        pairs = zip(detector.classes, detector.thresholds, strict=True)
        logger.info("The model's score thresholds: %s", ", ".join(f"{name} {value:g}" for name, value in pairs))
    elif detector.finds_objects and not setup.overrides_threshold:
        logger.info("The model holds no score thresholds, so %g is used", detector.contract.usual_threshold)
    return detector.thresholds or detector.contract.usual_threshold


def _files_named(model: Path, images: list[Image], area: Area | None) -> Iterator[Path]:
    yield model
    yield from (archive_around(image) or image for image in images if isinstance(image, Path))
    if area and area.path.suffix.lower() != ".gpkg":  # which keeps its layers
        yield area.path


def _choose_outputs(
    detector: Detector, output: PathLike | None, save_sr: PathLike | None, layer: str, overwrite: bool
) -> tuple[Output | None, Path | None]:
    """The file of detections, and that of the enlarged scene. Both are checked."""
    if not detector.finds_objects:
        if output is None:
            raise Rsd2Error("this model enlarges and segments: give it an output that ends in .tif")
        save_sr = output
        output = None
    target = None if output is None else Output(Path(output), layer, overwrite)
    enlarged = None if save_sr is None else Path(save_sr)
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
    """A name for each image's outputs: its stem, with a number where that is taken."""
    stems: dict[Image, str] = {}
    taken: set[str] = set()
    numbers: dict[str, count[int]] = {}
    for image in images:
        stem = short_name(image.stem)
        names = chain([stem], (f"{stem}_{number}" for number in numbers.setdefault(stem, count(2))))
        stems[image] = next(name for name in names if name.casefold() not in taken)
        taken.add(stems[image].casefold())
    return stems
