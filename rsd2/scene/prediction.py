"""From image files of any size to one file of detections."""

import logging
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from itertools import chain, count
from pathlib import Path
from typing import Any, NamedTuple

import torch

import rsd2
from rsd2.errors import FileError, Rsd2Error, require_choice
from rsd2.io.files import file_digest, remove_partial_files
from rsd2.io.folder import is_image, walk
from rsd2.io.rasters.raster import Raster
from rsd2.io.writers.detections import Result, check_georeference, check_output, write_results
from rsd2.progress_bar import progress_bar
from rsd2.scene.cluster import run_on_ray
from rsd2.scene.detector import Detector, TileOptions
from rsd2.scene.enlarging import check_enlarging, enlarge_scene
from rsd2.scene.jobs import Job, Outcome, Setup, digest, run_job
from rsd2.scene.merging import merge_tiles
from rsd2.scene.progress import PROGRESS_VERSION, Progress
from rsd2.scene.tiling import Tiling
from rsd2.structures.detections import Detections
from rsd2.visualization.pictures import draw_scene, save_picture

logger = logging.getLogger(__name__)

PathLike = str | Path


class _Scene(NamedTuple):
    key: str
    tiling: Tiling
    result: Result  # with no detections yet


def predict(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike | None = None,
    *,
    model: PathLike = rsd2.SHIPPED_MODEL,
    score_threshold: float = 0.3,
    tile: int | None = None,
    overlap: int | None = None,
    scale: float | None = None,
    draw: PathLike | None = None,
    save_sr: PathLike | None = None,
    runtime: str = "auto",
    ray: str | None = None,
    opts: Sequence[Any] = (),
    on_error: Callable[[FileError], None] | None = None,
) -> list[Result]:
    """Find objects in images or folders of them, as `rsd2 predict` does. docs/prediction.md explains the options.

    Args:
        output: a file to write. With one, an interrupted call carries on where it stopped.
        draw: a folder for a picture of each image with its boxes.
        opts: overrides of the model's config, as KEY, value, KEY, value...
        on_error: called for each unreadable image. With none, the first is raised once the rest are written.

    Returns:
        For each image its `path`, `width`, `height`, `crs` and `transform`, the `classes`' names, and `found`: the
        `boxes` (N, 4) in pixels, their `scores`, and their `classes` by number.
    """
    require_choice("the runtime", runtime, ("auto", "torch"))
    if not 0 <= score_threshold <= 1 or any(value is not None and not value > 0 for value in (tile, overlap, scale)):
        values = f"{score_threshold}, {tile}, {overlap} and {scale}"
        raise Rsd2Error(f"score_threshold must be within 0 and 1, and tile, overlap and scale above 0, not {values}")
    paths, errors = _find_images([inputs] if isinstance(inputs, PathLike) else inputs)
    if not paths:
        raise errors[0] if errors else Rsd2Error("there are no inputs")
    target = None if output is None else Path(output)
    setup = Setup(Path(model), score_threshold, tuple(opts), TileOptions(tile, overlap, scale), runtime == "auto")
    detector = setup.load()
    enlarged = target if not detector.finds_objects else None if save_sr is None else Path(save_sr)
    if not detector.finds_objects and enlarged is None:
        raise Rsd2Error("this model enlarges and segments: give it an output that ends in .tif")
    if enlarged:
        check_enlarging(detector, enlarged)

    def fail(error: FileError) -> None:
        if on_error:
            on_error(error)
        else:
            raised.append(error)

    raised: list[FileError] = []
    for error in errors:
        fail(error)
    results = _detect(detector, setup, paths, target, ray, fail) if detector.finds_objects else []
    if draw and results:
        _draw(detector, results, Path(draw))
    if enlarged:
        readable = [result.path for result in results] if detector.finds_objects else paths
        for path, stem in _distinct_stems(readable).items():
            try:
                with torch.no_grad():
                    name = f"{enlarged.stem}_{stem}" if len(paths) > 1 else enlarged.stem
                    written = enlarge_scene(detector, path, enlarged.with_stem(name))
                logger.info("Wrote %s", " and ".join(map(str, written)))
            except FileError as error:
                fail(error)
    if raised:
        raise raised[0]
    return results


def _detect(
    detector: Detector,
    setup: Setup,
    paths: list[Path],
    output: Path | None,
    ray: str | None,
    fail: Callable[[FileError], None],
) -> list[Result]:
    if output:
        check_output(output)
    settings = PROGRESS_VERSION, rsd2.__version__, file_digest(setup.model), *list(vars(setup).values())[1:]
    scenes: dict[Path, _Scene] = {}
    for path in progress_bar(paths, "opening", unit="image"):
        try:
            scenes[path] = _open(detector, path, settings, output)
        except FileError as error:
            fail(error)
    if not scenes:
        return []
    with closing(Progress(output.with_name(f".{output.name}.progress") if output else None)) as progress:
        jobs = [Job(path, sorted(set(range(len(s.tiling))) - progress.finished(s.key))) for path, s in scenes.items()]
        total, left = sum(len(scene.tiling) for scene in scenes.values()), sum(len(job.numbers) for job in jobs)
        if left < total:
            logger.info("Carrying on: %d of %d tiles were finished", total - left, total)
        jobs = [job for job in jobs if job.numbers]
        outcomes: Iterable[Outcome] = (
            run_on_ray(ray, setup, jobs) if ray else (o for job in jobs for o in run_job(detector, job))
        )
        for path, number, found in progress_bar(outcomes, "detecting", total, initial=total - left, unit="tile"):
            if path not in scenes:
                continue
            if isinstance(found, FileError):
                del scenes[path]
                fail(found)
            else:
                progress.add(scenes[path].key, number, found)
        results = [
            result._replace(found=merge_tiles(tiling, progress.read(key))) for key, tiling, result in scenes.values()
        ]
        if output and results:
            remove_partial_files(output.parent, output)
            write_results(output, results)
        progress.discard()
    return results


def _draw(detector: Detector, results: list[Result], folder: Path) -> None:
    stems = _distinct_stems([result.path for result in results])
    for result in progress_bar(results, "drawing", unit="image"):
        picture = draw_scene(result.path, detector.pixels, result.found, result.classes)
        save_picture(picture, folder / f"{stems[result.path]}_boxes.jpg")  # a name that no input is likely to have
    logger.info("The pictures are in %s", folder)


def _distinct_stems(paths: list[Path]) -> dict[Path, str]:
    """A name for each path's outputs: its stem, with a number where that is taken."""
    stems, taken = {}, set()
    for path in paths:
        names = chain([path.stem], (f"{path.stem}_{number}" for number in count(2)))
        stems[path] = next(name for name in names if name.casefold() not in taken)
        taken.add(stems[path].casefold())
    return stems


def _open(detector: Detector, path: Path, settings: object, output: Path | None) -> _Scene:
    with Raster(path, detector.pixels) as raster:
        found = Detections.empty()
        result = Result(path, raster.width, raster.height, raster.crs, raster.transform, detector.classes, found)
        if output:
            check_georeference(output, result)
        files = [(file, (state := file.stat()).st_size, state.st_mtime_ns) for file in raster.files if file.exists()]
        return _Scene(digest(settings, path, files), detector.tiling(raster), result)


def _find_images(inputs: Iterable[PathLike]) -> tuple[list[Path], list[FileError]]:
    paths: dict[Path, Path] = {}
    errors = []
    for item in map(Path, inputs):
        found = list(filter(is_image, walk(item))) if item.is_dir() else [item] if item.exists() else []
        if not found:
            errors.append(FileError(item, "holds no images" if item.exists() else "no such file or folder"))
        paths |= {path.absolute(): path for path in found}
    return list(paths.values()), errors
