"""Open the scenes of one run, and find the detections of each, with the finished tiles kept."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from shapely import affinity

from rsd2.errors import FileError
from rsd2.io.area import Area
from rsd2.io.files import digest
from rsd2.io.rasters.georeference import Georeference
from rsd2.io.rasters.raster import Raster
from rsd2.io.rasters.sources import Image
from rsd2.io.rasters.stretch import Stretch
from rsd2.io.survey.notes import is_survey
from rsd2.io.writers.output import Output
from rsd2.memory import release_freed_memory
from rsd2.progress_bar import progress_bar
from rsd2.scene.cluster import run_on_ray
from rsd2.scene.detector import Detector
from rsd2.scene.jobs import Job, Outcome, Setup, run_job
from rsd2.scene.progress import Progress
from rsd2.scene.sheets.dates import survey_numbers
from rsd2.scene.sheets.margins import Surroundings, find_surroundings
from rsd2.scene.sheets.merging import Sheet, merge_sheets
from rsd2.scene.tiles.tiling import Tiling
from rsd2.structures.detections import Detections

logger = logging.getLogger(__name__)

OnError = Callable[[FileError], None]


@dataclass
class Scene:
    """An image that has been opened, and what was learnt of it."""

    image: Image
    place: Georeference
    files: list[Path]  # all that it is read from
    stretch: Stretch | None
    key: str  # stands for all that its tiles' results depend on
    margin: int  # that it would have as a sheet
    not_counted: dict[str, str]  # the classes that its pixels are too coarse for, each with the reason
    has_mask: bool
    survey: int = 0  # scenes of one survey cover other ground than each other, so their counts add up
    surroundings: Surroundings = field(default_factory=Surroundings)
    area: Any = None  # shapely's polygons to keep to, in the frame of its tiling. None: all of it
    detections: Detections | None = None  # None until it is done, and if it fails


def open_scenes(
    detector: Detector, images: Sequence[Image], settings: object, output: Output | None, on_error: OnError
) -> list[Scene]:
    """Return the images that can be read, and placed in `output`.

    `settings` are those of the run that change a result.
    """
    scenes = []
    for image in progress_bar(images, "opening", unit="image"):
        try:
            with Raster(image, detector.pixels) as raster:
                scenes.append(_open(detector, raster, settings))
        except FileError as error:
            on_error(error)
    are_all_photos = not any(scene.place.is_placed for scene in scenes)
    placed = []
    for scene in scenes:
        try:
            if output:
                output.check_image(scene.image, scene.place, are_all_photos=are_all_photos)
            placed.append(scene)
        except FileError as error:
            on_error(error)
    if placed and are_all_photos and output and output.is_map and not is_survey(output.path):
        logger.warning("The images have no georeference, so %s is in each one's pixels", output.path)
    return placed


def group_scenes(scenes: Sequence[Scene], detector: Detector, *, as_sheets: bool) -> None:
    """Give each scene its survey and, `as_sheets`, its neighbours in that, so that `detect` maps an object once."""
    surveys = survey_numbers([scene.image for scene in scenes], [scene.place for scene in scenes], detector.pixels)
    for scene, survey in zip(scenes, surveys, strict=True):
        scene.survey = survey
    if not as_sheets:
        return
    keys = [scene.key for scene in scenes]
    columns = ([getattr(scene, name) for scene in scenes] for name in ("image", "place", "margin", "survey"))
    for scene, surroundings in zip(scenes, find_surroundings(*columns), strict=True):
        if surroundings.neighbours:
            scene.surroundings = surroundings
            around = [(keys[neighbour.number], neighbour.bounds) for neighbour in surroundings.neighbours]
            scene.key = digest(scene.key, surroundings.margins, around)
    if joined := sum(bool(scene.surroundings.neighbours) for scene in scenes):
        logger.info("%d images touch others, so each object is mapped once; --keep-apart maps each image's", joined)


def searched_whole(scenes: Sequence[Scene]) -> list[list[str]]:
    """Return the names of the scenes that no area limits, for the output's record.

    Sheets that were joined are one group.
    """
    groups = defaultdict(list)
    for number, scene in enumerate(scenes):
        if scene.area is None:
            groups[scene.survey if scene.surroundings.neighbours else -1 - number].append(str(scene.image))
    return list(groups.values())


def limit_to_area(scenes: Sequence[Scene], area: Area) -> None:
    """Give each scene its part of the area. Call it once the sheets are joined."""
    for scene in progress_bar(scenes, "placing the area", unit="image"):
        scene.area = area.in_pixels(scene.place.within(scene.surroundings.view(scene.place).tolist()), scene.image)
    if all(scene.area.is_empty for scene in scenes):
        raise FileError(area.path, f"lies over none of the images, such as {scenes[0].image}; check its CRS")


def detect(
    detector: Detector, scenes: Sequence[Scene], progress: Progress, on_error: OnError, ray: tuple[str, Setup] | None
) -> None:
    """Fill in each scene's detections. `ray` is a cluster's address, and how its workers make the detector."""
    tilings = [detector.tiling(scene.image, scene.place, scene.surroundings) for scene in scenes]
    jobs = []
    total = 0
    for number, (scene, tiling) in enumerate(zip(scenes, tilings, strict=True)):
        needed = tiling.covering(scene.area)
        total += len(needed)
        if tiles := sorted(set(needed) - progress.finished(scene.key)):
            jobs.append(Job(number, scene.image, scene.stretch, scene.surroundings, tiles))
    done = total - sum(len(job.tiles) for job in jobs)
    if done:
        logger.info("Carrying on: %d of %d tiles were finished", done, total)

    outcomes: Iterable[Outcome] = (outcome for job in jobs for outcome in run_job(detector, job))
    if ray:
        outcomes = run_on_ray(*ray, jobs)
    failed = set()
    for number, tile, detections in progress_bar(outcomes, "detecting", total, initial=done, unit="tile"):
        if not isinstance(detections, FileError):
            progress.add(scenes[number].key, tile, detections.to_bytes())
        elif number not in failed:
            failed.add(number)
            on_error(detections)

    release_freed_memory()
    sheets = []
    for number, (scene, tiling) in enumerate(zip(scenes, tilings, strict=True)):
        merged = Detections.empty(detector.contract.geometry)
        if number not in failed:
            merged = _merged(detector, scene, tiling, progress)
        sheets.append(Sheet(scene.place, scene.surroundings, merged))
    is_survey = any(scene.surroundings.neighbours for scene in scenes)
    shares = merge_sheets(sheets, detector.contract.is_disjoint) if is_survey else [own.detections for own in sheets]
    for number, share in enumerate(shares):
        scene = scenes[number]
        area = scene.area and affinity.translate(scene.area, *(-margin for margin in scene.surroundings.margins[:2]))
        scene.detections = None if number in failed else share.centred_in(area)


def _open(detector: Detector, raster: Raster, settings: object) -> Scene:
    place = raster.georeference
    zoom = detector.zoom(raster.path, place)
    detector.warn_about(raster)
    key = digest(settings, raster.path, raster.fingerprint, zoom, raster.stretch, detector.resizing)
    not_counted = detector.not_counted(place)
    detector.notices.on_coarse_pixels(raster, not_counted)
    margin = detector.sheet_margin(raster.path, place)
    return Scene(raster.path, place, raster.files, raster.stretch, key, margin, not_counted, raster.has_mask)


def _merged(detector: Detector, scene: Scene, tiling: Tiling, progress: Progress) -> Detections:
    needed = set(tiling.covering(scene.area))
    geometry = detector.contract.geometry
    parts = {
        tile: Detections.from_bytes(packed, geometry) for tile, packed in progress.read(scene.key) if tile in needed
    }
    detections = detector.merge(tiling, parts)
    if needed and not detections:
        detector.notices.on_finding_nothing(scene.image, detector.pixels, scene.stretch)
    left, top, *_ = scene.surroundings.margins
    detections = detections.with_shapes(detections.shapes.shift(-left, -top))
    if not scene.has_mask:
        return detections
    with Raster(scene.image, detector.pixels) as raster:
        return detections[raster.shows(detections.shapes.centers)]
