"""Random Covering (Algorithm 1 of Ren et al. 2018), as a Detectron2 augmentation."""

import cv2
import numpy as np
from detectron2.data import transforms as T

from rsd2.errors import Rsd2Error

Range = tuple[float, float]


class RandomCovering(T.Augmentation):
    """With `probability`, blends noise into a rectangle within each object's box. It takes the input's `boxes`."""

    def __init__(
        self,
        probability: float = 0.5,
        area: Range = (0.02, 0.4),
        aspect: Range = (0.3, 3.3),
        weight: Range = (0.5, 1),
        grain: int = 1,
    ) -> None:
        """Each range is drawn from evenly: the share of the box, height over width, and the share of noise.

        The noise has one value for each square of `grain` pixels. The paper's is 1.
        """
        super().__init__()
        if grain < 1:
            raise Rsd2Error(f"INPUT.COVERING.GRAIN must be at least 1, but is {grain}")
        self.probability, self.area, self.aspect, self.weight, self.grain = probability, area, aspect, weight, grain

    def get_transform(self, image: np.ndarray, boxes: np.ndarray) -> T.Transform:
        height, width = image.shape[:2]
        kept, added = np.ones((height, width, 1), np.float32), np.zeros(image.shape, np.float32)
        for box in boxes[np.random.rand(len(boxes)) < self.probability]:
            low, high = box.reshape(2, 2).clip(0, (width, height))
            area, aspect, weight = (np.random.uniform(*limits) for limits in (self.area, self.aspect, self.weight))
            half = np.sqrt(area * (high - low).prod() * np.array([1 / aspect, aspect])) / 2
            center = np.random.uniform(low, high)
            (x1, y1), (x2, y2) = np.rint(np.clip([center - half, center + half], low, high)).astype(int)
            region = np.s_[y1:y2, x1:x2]
            kept[region] *= 1 - weight
            added[region] = (1 - weight) * added[region] + weight * self._noise(*added[region].shape)

        def cover(pixels: np.ndarray) -> np.ndarray:
            layers = [kept, added]
            if pixels.shape != image.shape:  # a low-resolution partner
                layers = [_reduce(layer, pixels.shape[1], pixels.shape[0]) for layer in layers]
            return (pixels * layers[0] + layers[1] + 0.5).astype(np.uint8)

        return T.ColorTransform(cover)

    def _noise(self, height: int, width: int, channels: int) -> np.ndarray:
        values = np.random.uniform(0, 255, (-(-height // self.grain), -(-width // self.grain), channels))
        return values[np.arange(height)[:, None] // self.grain, np.arange(width) // self.grain]


def _reduce(values: np.ndarray, width: int, height: int) -> np.ndarray:
    return np.dstack(
        [cv2.resize(band, (width, height), interpolation=cv2.INTER_AREA) for band in np.moveaxis(values, 2, 0)]
    )
