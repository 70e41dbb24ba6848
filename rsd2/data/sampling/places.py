"""Where each training crop lies: near an object, at a recent false positive, or anywhere."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rsd2.data.resizing import Resizing
from rsd2.data.sampling.areas import LabelledArea
from rsd2.data.sampling.ground import training_zoom
from rsd2.data.sampling.hard_places import HardPlaces
from rsd2.data.shapes import objects_of, point_side
from rsd2.io.rasters.ground import Zoom
from rsd2.structures.geometry import Geometry
from rsd2.structures.pyramid import Pyramid
from rsd2.structures.upright import UprightBoxes

_OVERVIEW_SHARE = 0.08  # of the crops near an object are of level 1, to learn where to look closer
_SCOUTED_OVERVIEWS = 0.25  # the share of scouted crops that are of level 1. The rest are of the finest


@dataclass(frozen=True)
class TrainingImage:
    """One of Detectron2's data set dicts, with its labels as arrays."""

    record: dict[str, Any]
    shapes: Geometry
    bounds: np.ndarray  # (N, 4) of their bodies
    classes: np.ndarray  # (N,)
    crowd: np.ndarray  # (N,) bool
    numbers: np.ndarray  # (N,) in the record's annotations
    area: LabelledArea | None

    @classmethod
    def from_record(cls, record: dict[str, Any], geometry: type[Geometry], point_size: np.ndarray) -> "TrainingImage":
        """With all of its labels. `point_size` is the width and height of the body of a point that has none."""
        shapes, objects = objects_of(record, geometry)
        shapes = shapes.with_size(point_size)
        if geometry.needs_outlines:  # outlines reach beyond the image, where nothing of the object shows
            shapes = shapes.clip((0, 0, record["width"], record["height"]))
        classes = np.array([item["category_id"] for item in objects], np.int64)
        crowd = np.array([item.get("iscrowd", 0) for item in objects], bool)
        # Column by column in memory, which makes `near` quick on a scene of many objects.
        bounds = np.asfortranarray(shapes.bodies.bounds)
        area = LabelledArea(record["labelled_area"]) if "labelled_area" in record else None
        return cls(record, shapes, bounds, classes, crowd, np.arange(len(objects)), area)

    @property
    def extent(self) -> np.ndarray:
        """Its width and height."""
        return np.array([self.record["width"], self.record["height"]])

    def near(self, center: np.ndarray, reach: np.ndarray) -> "TrainingImage":
        """With only the labels that come within `reach` of `center`, along x and y."""
        left, top = center - reach
        right, bottom = center + reach
        x1, y1, x2, y2 = self.bounds.T
        close = np.flatnonzero((x2 > left) & (x1 < right) & (y2 > top) & (y1 < bottom))
        columns = ("shapes", "bounds", "classes", "crowd", "numbers")
        return replace(self, **{name: getattr(self, name)[close] for name in columns})


class Place(NamedTuple):
    """Where a crop lies."""

    number: int  # of its image
    level: int  # of the pyramid
    center: np.ndarray  # x, y in the image


class Places:
    """Draws places by NumPy's global generator. The classes are drawn evenly.

    Of several folders, each gets a share that grows with the root of its number of classes, whatever its size.
    Its records' "folder_weight" multiplies that.
    """

    def __init__(
        self,
        records: Sequence[dict[str, Any]],
        pixel_size: float,
        pyramid: Pyramid,
        background: float,
        hard: float,
        geometry: type[Geometry] = UprightBoxes,
        side_of_points: float = 0.0,
        resizing: Resizing | None = None,
        scouted: float = 0.0,
    ) -> None:
        """Up to the share `scouted` are `scouted_places`, and up to `hard` of the rest are `hard_places`. The share
        `background` of what is then left lie anywhere."""
        self.pixel_size = pixel_size
        self.pyramid = pyramid
        self.resizing = resizing or Resizing(0, 0)
        self.coarsest: int | None = None  # a crop that is drawn for a coarser level is of this one
        self.background = background
        self.hard = hard
        self.hard_places = HardPlaces(hard)
        self.scouted_places = HardPlaces(scouted)
        self.is_scouting = False  # whether all crops lie anywhere, at the two finest levels
        self._zooms: dict[int, Zoom] = {}
        point_sizes = np.zeros((len(records), 2))
        if not geometry.has_area:
            self._zooms = dict(enumerate(training_zoom(record["file_name"], pixel_size) for record in records))
            zooms = list(self._zooms.values())
            point_sizes = (side_of_points or point_side(records, zooms)) / np.array(zooms)
        self.images = [
            TrainingImage.from_record(record, geometry, size) for record, size in zip(records, point_sizes, strict=True)
        ]
        folders = [record.get("folder", 0) for record in records]
        groups = defaultdict(list)  # for each class of each folder: the image's number, and the index in it
        for number, image in enumerate(self.images):
            for index in np.flatnonzero(~image.crowd):
                groups[folders[number], int(image.classes[index])].append((number, int(index)))
        self._objects = list(groups.values())
        folders_of_groups = [folder for folder, _ in groups]
        weights = np.bincount(folders_of_groups, minlength=max(folders) + 1).clip(min=1) ** 0.5
        weights[folders] *= [record.get("folder_weight", 1) for record in records]
        self._chances_of_objects = _shared_by_folder(folders_of_groups, weights)
        self._chances_of_images = _shared_by_folder(folders, weights)

    def scales(self, number: int, level: int, scale: float) -> np.ndarray:
        """Network pixels to one of an image's, along x and y. `scale` is that of the finest level."""
        if number not in self._zooms:
            self._zooms[number] = training_zoom(self.images[number].record["file_name"], self.pixel_size)
        resize = self.resizing.factors(*self.images[number].extent.tolist())
        return scale * self.pyramid.zoom(level) * np.multiply(self._zooms[number], resize)

    def choose(self, size: int, scale: float) -> Place:
        """A place for a crop of `size` network pixels."""
        remembered = () if self.is_scouting else (self.scouted_places, self.hard_places)
        if due := next((places for places in remembered if places.is_due()), None):
            number, level, anchor = due.draw()
            level = self._allowed(level)
            side = size / self.scales(number, level, scale)
            center = anchor + np.random.uniform(-1, 1, 2) * side / 4
        elif self._objects and not self.is_scouting and np.random.rand() >= self.background:
            objects = self._objects[np.random.choice(len(self._objects), p=self._chances_of_objects)]
            number, index = objects[np.random.randint(len(objects))]
            low, high = self.images[number].bounds[index].reshape(2, 2)
            level = self._allowed(self._level_of_object((high - low) * self.scales(number, 0, scale)))
            side = size / self.scales(number, level, scale)
            anchor = (low + high) / 2
            # A box is learnt whole, and an outline from any part of it.
            least_spread = high - low if self.images[number].shapes.is_outline else side / 4
            center = anchor + np.random.uniform(-1, 1, 2) * np.maximum(side - (high - low), least_spread) / 2
        else:
            number = int(np.random.choice(len(self.images), p=self._chances_of_images))
            image = self.images[number]
            level = self._allowed(self._level_of_background())
            side = size / self.scales(number, level, scale)
            anchor = center = image.area.random_point() if image.area else np.random.rand(2) * image.extent
        image = self.images[number]
        low, high = image.area.bounds_near(anchor) if image.area else (np.zeros(2), image.extent)
        # Within the image, or its labelled patch, where the crop fits, and around it where it does not.
        first = low + side / 2
        last = high - side / 2
        return Place(number, level, center.clip(np.minimum(first, last), np.maximum(first, last)))

    def _allowed(self, level: int) -> int:
        return level if self.coarsest is None else min(level, self.coarsest)

    def _level_of_object(self, sides: np.ndarray) -> int:
        """For its width and height at the finest level."""
        if self.pyramid.levels == 1:
            return 0
        if np.random.rand() < _OVERVIEW_SHARE:
            return 1
        return int(np.random.choice(self.pyramid.levels_for(np.sqrt(sides.prod()))))

    def _level_of_background(self) -> int:
        """A coarse crop covers more ground, and its false positives then show the finest level what is worth seeing."""
        if self.pyramid.levels == 1:
            return 0
        if self.is_scouting:
            return int(np.random.rand() < _SCOUTED_OVERVIEWS)
        is_outlined = self.images[0].shapes.is_outline  # whose false positives are pixels, and no boxes
        return np.random.randint(1 if self.hard and not is_outlined else 0, self.pyramid.levels)


def _shared_by_folder(folders: Sequence[int], weights: np.ndarray) -> np.ndarray | None:
    """Return the probabilities (N,) of N things that share their folder's weight, or None if all are of one folder."""
    if len(set(folders)) < 2:
        return None
    probabilities = weights[folders] / np.bincount(folders)[folders]
    return probabilities / probabilities.sum()
