"""Which part of each image is labelled: that within the user's area, or else, it is hoped, all of it."""

from dataclasses import replace
from itertools import chain, compress
from pathlib import Path

import numpy as np
import shapely

from rsd2.errors import FileError
from rsd2.io.area import read_area
from rsd2.io.labels.previews import is_named_as_preview
from rsd2.io.labels.reading import Reading
from rsd2.io.rasters.raster import Raster
from rsd2.progress_bar import progress_bar
from rsd2.structures.labels import Label, LabelledImage

PARTLY_LABELLED = "partly labelled"  # the kind of problem
LARGE_SCENE = 2_000_000  # pixels
_CELLS = 8  # along each side of a scene
_SMALL_PART = 0.25
_FEW_SCENES = 4  # a folder of more is a benchmark or a set of photographs, unless its labels are on the map


def within(image: LabelledImage, area: shapely.Geometry) -> LabelledImage:
    """The image with the objects whose centre lies in `area`. One that only reaches into it is an ignored region."""
    shapely.prepare(area)

    def centred(labels: list[Label]) -> list[bool]:
        return list(shapely.intersects_xy(area, *centers_of(labels).T))

    is_inside = centred(image.labels)
    others = image.ignored + [
        label.as_ignored() for label, inside in zip(image.labels, is_inside, strict=True) if not inside
    ]
    boxes = boxes_of(others)
    reaches_in = shapely.intersects(area, boxes)
    reaches_in[reaches_in] = ~shapely.touches(area, boxes[reaches_in])
    return replace(
        image,
        labels=list(compress(image.labels, is_inside)),
        points=list(compress(image.points, centred(image.points))),
        ignored=list(compress(others, reaches_in)),
        area=area,
    )


def ground_of(image: LabelledImage) -> shapely.Geometry:
    """Its labelled part, in pixels."""
    return shapely.box(0, 0, image.width, image.height) if image.area is None else image.area


def less(image: LabelledImage, shape: shapely.Geometry) -> LabelledImage:
    """The image without the ground within `shape`, in its pixels."""
    parts = shapely.get_parts(shapely.get_parts(ground_of(image) - shape))
    return within(image, shapely.MultiPolygon(list(parts[shapely.area(parts) > 0])))


def corners_of_boxes(labels: list[Label]) -> np.ndarray:
    """(N, 2, 2): the least and the greatest corner of each."""
    return np.fromiter(chain.from_iterable(label.box for label in labels), float).reshape(-1, 2, 2)


def centers_of(labels: list[Label]) -> np.ndarray:
    """(N, 2): those of their boxes."""
    return corners_of_boxes(labels).mean(axis=1)


def boxes_of(labels: list[Label]) -> np.ndarray:
    """(N,): their boxes as shapely's polygons."""
    return shapely.box(*corners_of_boxes(labels).reshape(-1, 4).T)


def areas_of_images(reading: Reading, source: str) -> dict[Path, shapely.Geometry]:
    """The area over each of the reading's images. With labels on the map, any other that it lies over is added.

    Such an image has been looked at, and shows no objects.
    """
    area = read_area(source)
    areas = {}
    paths = [*reading.images, *(reading.folder.index.paths if reading.is_on_the_map else ())]
    for path in progress_bar(list(dict.fromkeys(paths)), "placing the area", unit="image", leave=False):
        is_labelled = path in reading.images
        if not is_labelled and (is_named_as_preview(path, reading.folder.index) or not reading.header(path)):
            continue
        with Raster(path) as raster:
            place = raster.georeference
        if is_labelled or place.is_exact:
            shape = area.in_pixels(place, path.name)
            if not shape.is_empty and reading.image(path):
                areas[path] = shape
    if not areas:
        raise FileError(area.path, f"lies over none of the labelled images in {reading.folder.root}; check its CRS")
    return areas


def limit_to_areas(reading: Reading, areas: dict[Path, shapely.Geometry]) -> None:
    """Leave out the images and the labels outside the area, and report how many."""
    before = reading.images
    reading.images = {path: within(image, areas[path]) for path, image in before.items() if path in areas}
    objects = [sum(len(image.objects) for image in images.values()) for images in (before, reading.images)]
    if objects[0] > objects[1] or len(before) > len(areas):
        message = f"{objects[0] - objects[1]:,} objects and {len(before) - len(areas):,} images are left out"
        reading.report("outside the area", message, reading.folder.root)


def report_partly_labelled(reading: Reading) -> None:
    """Note each large scene whose labels bunch in a small part of it, as objects that were scattered would not."""
    for image in reading.images.values() if reading.is_on_the_map or len(reading.images) <= _FEW_SCENES else ():
        if image.width * image.height < LARGE_SCENE or not image.objects or image.area is not None:
            continue
        cells = (centers_of(image.objects) / (image.width, image.height) * _CELLS).astype(int).clip(max=_CELLS - 1)
        share = len(np.unique(cells @ (1, _CELLS))) / _CELLS**2
        if_scattered = 1 - (1 - _CELLS**-2) ** len(cells)
        if share <= _SMALL_PART and share < 0.6 * if_scattered:
            fate = "and all the rest counts as background. If it was not labelled, give --area a polygon of what was"
            reading.report(PARTLY_LABELLED, f"its labels lie in {share:.0%} of it or less, {fate}", image.path)
