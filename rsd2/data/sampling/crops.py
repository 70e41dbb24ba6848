"""Training samples: crops cut on the fly from images and scenes of any size."""

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from types import ModuleType
from typing import Any

import numpy as np
import torch
from detectron2.config import CfgNode, configurable
from detectron2.data import transforms as T
from detectron2.structures import Boxes, Instances
from detectron2.utils import comm
from torch.utils.data import DataLoader, Dataset

from rsd2.data.augmentations.covering import RandomCovering
from rsd2.data.augmentations.damage import Damage
from rsd2.data.augmentations.low_resolution import LowResolution
from rsd2.data.augmentations.markings import Markings
from rsd2.data.augmentations.transforms import AffineTransform, ColorJitter
from rsd2.data.dicts import require_usable_labels
from rsd2.data.resizing import Resizing
from rsd2.data.sampling.areas import BLANK, LabelledArea
from rsd2.data.sampling.places import Places, TrainingImage
from rsd2.data.sampling.windows import WindowReader
from rsd2.data.settings import pixel_settings, to_model_input
from rsd2.data.targets.masks import Masks, mask_of_boxes
from rsd2.data.targets.outlines import outline_targets
from rsd2.errors import Rsd2Error
from rsd2.io.rasters.raster import PixelSettings, Window
from rsd2.structures.geometries import GEOMETRIES
from rsd2.structures.geometry import Geometry
from rsd2.structures.pyramid import Pyramid
from rsd2.structures.upright import UprightBoxes

_MIN_VISIBLE = 0.4  # an object with less of its box in the crop is neither object nor background
_UNKNOWN = 255  # in a mask
# A coarser level that shrinks the truth more than this sees about as much in its low-resolution partner.
_MOST_SHRINKING = 2.5
_MOST_DISTANCE = 3.0  # by which a distant crop's scale is divided
# Of the least side that a level detects. What distance has made smaller is neither object nor background.
_LEAST_DISTANT_SHARE = 1 / 3


class CropSampler(Dataset[dict[str, Any]]):
    """An endless data set of crops, most of them near an object, with classes drawn evenly.

    A sample depends only on the seed, its index and the hard places, which a checkpoint holds. So a resumed run sees
    what an unbroken one would.
    """

    @configurable
    def __init__(
        self,
        records: Sequence[dict[str, Any]],
        *,
        size: int,
        geometry: type[Geometry] = UprightBoxes,
        point_side: float = 0.0,
        scale: float = 1.0,
        pixel_size: float = 0.0,
        resizing: Resizing | None = None,
        pyramid: Pyramid | None = None,
        scale_jitter: float = 1.0,
        aspect_jitter: float = 1.0,
        distant: float = 0.0,
        background: float = 0.0,
        hard: float = 0.0,
        scouted: float = 0.0,
        context: bool = False,
        flip: bool = False,
        rotation_step: float = 360.0,
        free_turns: float = 0.0,
        augmentations: Sequence[T.Augmentation] = (),
        pixels: PixelSettings | None = None,
        low_res: LowResolution | None = None,
        enlarges: bool = False,
        masks: Masks | None = None,
        image_format: str = "RGB",
        seed: int = 0,
    ) -> None:
        """`records` are Detectron2's data set dicts. INPUT.SAMPLER in `rsd2.config.keys` explains the settings.

        A georeferenced image is brought to pixels of `pixel_size` metres, before `scale` applies. A model that
        `enlarges` needs the images' own pixels, so it gets crops of several sizes, and applies the scale itself.
        """
        if not records:
            raise Rsd2Error("the training set has no images")
        require_usable_labels(records, takes_points=not geometry.has_area)
        if aspect_jitter < 1 or not all(0 <= share <= 1 for share in (distant, free_turns, scouted)):
            raise Rsd2Error("INPUT.SAMPLER needs ASPECT_JITTER from 1, and DISTANT, FREE_TURNS and SCOUTED from 0 to 1")
        self.size = size
        self.scale = scale
        self.pyramid = pyramid or Pyramid()
        self.scale_jitter = scale_jitter
        self.aspect_jitter = aspect_jitter
        self.distant = distant
        self.context = context
        self.flip = flip
        self.rotation_step = rotation_step
        self.free_turns = free_turns
        self.turns = True  # whether crops are flipped and turned at all
        self.augmentations = T.AugmentationList(augmentations)
        self.reader = WindowReader(pixels or PixelSettings())
        self.image_format = image_format
        self.seed = seed
        self.low_res = low_res or LowResolution()
        self._is_zoomed_later = enlarges and self.low_res.factor > 1 and (scale != 1 or self.pyramid.levels > 1)
        self.masks = masks or Masks()
        self.masks.prepare(records)
        self.places = Places(
            records, pixel_size, self.pyramid, background, hard, geometry, point_side, resizing, scouted
        )

    @classmethod
    def from_config(cls, cfg: CfgNode, records: Sequence[dict[str, Any]]) -> dict[str, Any]:
        """The constructor's arguments."""
        settings = {key.lower(): value for key, value in cfg.INPUT.SAMPLER.items()}
        jitter = settings.pop("color_jitter"), settings.pop("hue_jitter")
        if settings.pop("resize"):
            settings["resizing"] = Resizing(cfg.INPUT.MIN_SIZE_TEST, cfg.INPUT.MAX_SIZE_TEST)
        damage = {key.lower(): value for key, value in cfg.INPUT.DAMAGE.items()}
        augmentations: list[T.Augmentation] = [Markings(share)] if (share := damage.pop("markings")) else []
        if any(jitter):
            augmentations.append(ColorJitter(*jitter))
        if cfg.INPUT.COVERING.PROBABILITY:
            augmentations.append(RandomCovering(**{key.lower(): value for key, value in cfg.INPUT.COVERING.items()}))
        if cfg.INPUT.DAMAGE.GREY or cfg.INPUT.DAMAGE.COARSE:
            augmentations.append(Damage(**damage))
        return settings | {
            "records": records,
            "geometry": GEOMETRIES[cfg.MODEL.GEOMETRY],
            "point_side": cfg.INPUT.POINT_SIDE,
            "scale": cfg.INPUT.SCALE,
            "pixel_size": cfg.INPUT.PIXEL_SIZE / cfg.INPUT.LOW_RES.FACTOR,
            "pyramid": Pyramid.from_config(cfg),
            "augmentations": augmentations,
            "pixels": pixel_settings(cfg),
            "low_res": LowResolution.from_config(cfg),
            "masks": Masks.from_config(cfg),
            "image_format": cfg.INPUT.FORMAT,
            "seed": cfg.SEED,
        }

    def __getitem__(self, index: int) -> dict[str, Any]:
        np.random.seed([self.seed, index])  # Detectron2's augmentations draw from the global generator
        scale = self.scale * self.scale_jitter ** np.random.uniform(-1, 1)
        if is_distant := _happens(self.distant):
            scale /= _MOST_DISTANCE ** np.random.rand()
        number, level, center = self.places.choose(self.size, scale)
        side, reduction = self._truth_side(level, scale)
        if self._is_zoomed_later and reduction > 1:
            scale = self.size / side / self.pyramid.zoom(level)
        scales = self.places.scales(number, level, scale)
        if self.aspect_jitter > 1:
            scales = scales * self.aspect_jitter ** (np.random.uniform(-1, 1) * np.array([0.5, -0.5]))
        if np.allclose(scales, self.size / side):  # whole pixels, of both resolutions, so that turns blur nothing
            center = (center / reduction).round() * reduction
        image = self.places.images[number].near(center, self.size / scales)
        step = 0.0 if _happens(self.free_turns) and all(_outlines(image)) else self.rotation_step
        linear = self._choose_turn(step) * scales
        transform = AffineTransform(np.column_stack([linear, self.size / 2 - linear @ center]), self.size)

        whole = _transform_shapes(image, transform, keeps_axes=not self.turns or (step > 0 and step % 90 == 0))
        outlines = whole.polygons if whole.is_outline else None
        whole = whole if outlines is None else UprightBoxes(whole.bounds)  # outlines are slow to clip, and need not be
        frame = 0, 0, self.size, self.size
        shapes = whole.clip(frame)
        inside = shapes if shapes.has_area else shapes.bodies.clip(frame)
        boxes = inside.bounds.clip(0, self.size)
        visible = inside.areas / np.maximum(whole.bodies.areas, 1e-6)
        fills_crop = inside.areas > self.size**2 / 2
        sides = np.sqrt(UprightBoxes(whole.bodies.bounds).areas)
        least, largest = self.pyramid.limits(level)
        if is_distant:
            least = max(least, _LEAST_DISTANT_SHARE * self.pyramid.sides[0] * self.pyramid.tolerance)
        # What is too large for this level is its background, or parts of it would come out as objects.
        is_shown = (visible > 0) & (image.crowd | (sides <= largest * self.pyramid.tolerance))
        kept = (
            is_shown
            & ~image.crowd
            & ((visible >= _MIN_VISIBLE) | fills_crop)
            & (sides >= least / self.pyramid.tolerance)
        )
        kept &= ((shapes.centers >= 0) & (shapes.centers <= self.size)).all(axis=1)
        to_truth = AffineTransform(transform.matrix * (side / self.size), side)
        blanked = None if self.context else image.area
        sample = T.AugInput(self._cut(image.record, to_truth, blanked), boxes=boxes[kept] * (side / self.size))
        factor = reduction * self.size / side  # network pixels to one of the sample's "image"
        changes = self.augmentations(sample)
        targets = shapes[kept].transform(np.eye(2, 3) / factor).to_detectron2()
        objects = {"gt_boxes": targets, "gt_classes": torch.from_numpy(image.classes[kept])}
        item = {
            "file_name": image.record["file_name"],
            "image": to_model_input(sample.image, self.image_format),
            "instances": Instances((side // reduction,) * 2, **objects),
            "ignore_boxes": Boxes(boxes[is_shown & ~kept] / factor),
            "level": level,
            "origin": (number, transform.inverse_matrix() * (factor, factor, 1)),
            # These are all that the crop shows. A side is the whole object's in network pixels, and 0 for a crowd.
            "visible_boxes": Boxes(boxes[is_shown] / factor),
            "visible_sides": torch.from_numpy(np.where(image.crowd, 0, sides)[is_shown]),
        }
        if unlabelled := image.record.get("unlabelled_classes"):
            zoom = math.sqrt(scales.prod())
            item["unlabelled_classes"] = {category: below * zoom for category, below in unlabelled.items()}
        if self.context and image.area:
            item["unlabelled_pixels"] = torch.from_numpy(image.area.outside_crop(transform))
        if outlines is not None:
            outside = image.area.outside_crop(transform) if image.area else np.zeros((self.size,) * 2, bool)
            seen = visible > 0
            maps = outline_targets(outlines[seen], image.classes[seen], image.crowd[seen], outside, self.context)
            item["outline_maps"] = torch.from_numpy(maps)
        if self._is_zoomed_later:
            item["detector_side"] = self.size
        if self.masks.source != "none":
            mask = self._cut_mask(image.record, transform) if self.masks.from_files else mask_of_boxes(boxes, self.size)
            item["sem_seg"] = torch.from_numpy(changes.apply_segmentation(mask).astype(np.int64))
            if image.area:
                item["sem_seg"][torch.from_numpy(image.area.outside_crop(transform))] = _UNKNOWN
        if reduction == 1:
            return item
        if self.low_res.folder:
            small = changes.apply_image(self._cut_partner(image.record, to_truth, image.area))
        else:
            small = self.low_res.make(sample.image, np.random.default_rng([self.seed, index]))
        return item | {"image": to_model_input(small, self.image_format), "hr_image": item["image"]}

    def _truth_side(self, level: int, scale: float) -> tuple[int, int]:
        """The side at which a crop is cut, and the factor by which the model's input is reduced from that."""
        factor = self.low_res.factor
        if self.size % (2 * factor):
            raise Rsd2Error(f"the crop size must be a multiple of {2 * factor}, but is {self.size}")
        if not self._is_zoomed_later:
            return self.size, factor
        side = self.size / (scale * self.pyramid.zoom(level))
        if level > 0 and side > _MOST_SHRINKING * self.size:
            return self.size, 1
        return 2 * factor * max(1, round(side / (2 * factor))), factor

    def _choose_turn(self, step: float) -> np.ndarray:
        if not self.turns:
            return np.eye(2)
        angle = math.radians(step * np.random.randint(math.ceil(360 / step)) if step else np.random.uniform(0, 360))
        mirror = np.random.choice([-1, 1], 2) if self.flip else 1
        return np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]]) * mirror

    def _cut(
        self, record: dict[str, Any], transform: AffineTransform, area: LabelledArea | None, reduced: int = 1
    ) -> np.ndarray:
        linear = transform.matrix[:, :2]
        shift = transform.matrix[:, 2]
        corners = (np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * transform.size - shift) @ np.linalg.inv(linear).T
        extent = record["width"], record["height"]
        low = (np.floor(corners.min(axis=0)).astype(int) - 1).clip(0, np.subtract(extent, 1))
        high = (np.ceil(corners.max(axis=0)).astype(int) + 1).clip(low + 1, extent)
        window = Window(*low.tolist(), *(high - low).tolist())
        pixels = self.reader.read(record["file_name"], window)
        if area:
            pixels[area.outside(window, reduced)] = BLANK
        return AffineTransform(np.column_stack([linear, shift + linear @ low]), transform.size).apply_image(pixels)

    def _cut_mask(self, record: dict[str, Any], transform: AffineTransform) -> np.ndarray:
        mask = self.masks.read(record)
        stretch = [record["width"] / mask.shape[1], record["height"] / mask.shape[0], 1]
        return AffineTransform(transform.matrix * stretch, self.size).apply_segmentation(mask)

    def _cut_partner(self, record: dict[str, Any], transform: AffineTransform, area: LabelledArea | None) -> np.ndarray:
        factor = self.low_res.factor
        width = record["width"]
        height = record["height"]
        path = self.low_res.partner(record["file_name"], width, height)
        partner = {"file_name": str(path), "width": width // factor, "height": height // factor}
        reduced = AffineTransform(transform.matrix / [1, 1, factor], transform.size // factor)
        return self._cut(partner, reduced, area, factor)


def _happens(chance: float) -> bool:
    """It draws nothing at a chance of 0, so that a setting which is off leaves a seeded run as it was."""
    return chance > 0 and np.random.rand() < chance


def _outlines(image: TrainingImage) -> Iterator[list[list[float]]]:
    """For each object, its polygons as x1, y1, x2, y2 and so on. A plain box has none."""
    annotations = image.record.get("annotations", [])
    for number in image.numbers:
        item = annotations[number] if number < len(annotations) else {}  # points come last
        yield item["segmentation"] if isinstance(item.get("segmentation"), list) else []


def _transform_shapes(image: TrainingImage, transform: AffineTransform, *, keeps_axes: bool) -> Geometry:
    shapes = image.shapes.transform(transform.matrix)
    if keeps_axes or shapes.turns_exactly:
        return shapes
    turn = transform.matrix * [1, 1, 0]
    for index, outline in enumerate(_outlines(image)):  # an outline gives an upright box at any angle
        if outline:
            box = image.bounds[index]
            points = np.concatenate(outline).reshape(-1, 2).clip(*box.reshape(2, 2))
            margins = UprightBoxes(box - _bounds(points))  # a labeller's room around the object turns with it
            shapes.values[index] = _bounds(transform.apply_coords(points)) + margins.transform(turn).values
    return shapes


def _bounds(points: np.ndarray) -> np.ndarray:
    return np.concatenate([points.min(axis=0), points.max(axis=0)])


def build_batches(cfg: CfgNode, samples: Dataset[dict[str, Any]], first_step: int) -> Iterator[list[dict[str, Any]]]:
    """This rank's share of each batch, from the given step on."""
    size = cfg.SOLVER.IMS_PER_BATCH
    ranks = comm.get_world_size()
    if size % ranks:
        raise Rsd2Error(f"SOLVER.IMS_PER_BATCH is {size}, which {ranks} processes cannot share evenly")
    indices = range(first_step * size + comm.get_rank(), 2**32, ranks)
    # On a CPU, workers would only take cores from the network.
    workers = 0 if cfg.MODEL.DEVICE == "cpu" else cfg.DATALOADER.NUM_WORKERS
    # Its own generator, or starting the loader would move the model's random state.
    generator = torch.Generator()
    loader = DataLoader(
        samples, size // ranks, sampler=indices, num_workers=workers, collate_fn=list, generator=generator
    )
    with _main_script_hidden() if workers else nullcontext():
        return iter(loader)


@contextmanager
def _main_script_hidden() -> Iterator[None]:
    """Windows and macOS start a worker by running the user's script again. These workers need only rsd2."""
    script = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script
