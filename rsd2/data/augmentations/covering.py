"""Random Covering (Algorithm 1 of Ren et al. 2018), as a Detectron2 augmentation."""

import math

import numpy as np
from detectron2.data import transforms as T

from rsd2.data.augmentations.transforms import reduce_by_averaging
from rsd2.errors import Rsd2Error
from rsd2.structures.upright import UprightBoxes

Range = tuple[float, float]
_PLACES_TRIED = 32


class RandomCovering(T.Augmentation):
    """With `probability`, blends noise into a rectangle within each object's box. It takes the input's `boxes`."""

    def __init__(
        self,
        probability: float = 0.5,
        area: Range = (0.02, 0.4),
        aspect: Range = (0.3, 3.3),
        weight: Range = (0.5, 1),
        grain: int = 1,
        outside: bool = False,
    ) -> None:
        """Each range is drawn from evenly: the share of the box, height over width, and the share of noise.

        The noise has one value for each square of `grain` pixels. The paper's is 1. With `outside`, each rectangle
        is moved away from all objects, which tells the effect of hiding them from that of mere noise.
        """
        super().__init__()
        if grain < 1:
            raise Rsd2Error(f"INPUT.COVERING.GRAIN must be at least 1, but is {grain}")
        self.probability = probability
        self.area = area
        self.aspect = aspect
        self.weight = weight
        self.grain = grain
        self.outside = outside

    def get_transform(self, image: np.ndarray, boxes: np.ndarray) -> T.Transform:
        """The covering of `image`, uint8 (H, W, C), whose objects are `boxes` (N, 4). It suits a reduced copy too."""
        height, width = image.shape[:2]
        # A covered image is `image * kept + added`.
        kept = np.ones((height, width, 1), np.float32)
        added = np.zeros(image.shape, np.float32)
        chosen = UprightBoxes(boxes[np.random.rand(len(boxes)) < self.probability]).clip((0, 0, width, height))
        for box, box_area in zip(chosen.bounds, chosen.areas, strict=True):
            area = np.random.uniform(*self.area) * box_area
            aspect = np.random.uniform(*self.aspect)
            weight = np.random.uniform(*self.weight)
            center = np.random.uniform(box[:2], box[2:])
            halves = np.sqrt([area / aspect, area * aspect]) / 2
            rectangle = UprightBoxes(np.concatenate([center - halves, center + halves])).clip(box)
            bounds = np.rint(rectangle.bounds).astype(int)
            x1, y1, x2, y2 = _moved_away(bounds, boxes, width, height) if self.outside else bounds
            region = np.s_[y1:y2, x1:x2]
            kept[region] *= 1 - weight
            added[region] = (1 - weight) * added[region] + weight * self._noise(*added[region].shape)

        def cover(pixels: np.ndarray) -> np.ndarray:
            layers = [kept, added]
            if pixels.shape != image.shape:  # a low-resolution partner
                layers = [reduce_by_averaging(layer, pixels.shape[1], pixels.shape[0]) for layer in layers]
            return (pixels * layers[0] + layers[1] + 0.5).astype(np.uint8)

        return T.ColorTransform(cover)

    def _noise(self, height: int, width: int, channels: int) -> np.ndarray:
        shape = math.ceil(height / self.grain), math.ceil(width / self.grain), channels
        values = np.random.uniform(0, 255, shape)
        return values[np.arange(height)[:, None] // self.grain, np.arange(width) // self.grain]


def _moved_away(rectangle: np.ndarray, boxes: np.ndarray, width: int, height: int) -> np.ndarray:
    """The rectangle (4,) at a random place in the image where it meets no box. Empty if none is found."""
    sides = rectangle[2:] - rectangle[:2]
    for corner in np.random.randint(0, np.array([width, height]) - sides + 1, (_PLACES_TRIED, 2)):
        moved = np.concatenate([corner, corner + sides])
        if not UprightBoxes(moved).overlap(UprightBoxes(boxes)).any():
            return moved
    return np.zeros(4, int)
