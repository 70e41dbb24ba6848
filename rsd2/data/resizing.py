"""INPUT.MIN_SIZE_TEST and MAX_SIZE_TEST, for scenes and for training.

Detectron2's predictor resizes each image by its own shape. A tile at a scene's edge is cut short, so it would be
enlarged more than the others. Here every tile of a scene is resized by the same factors.
"""

from typing import NamedTuple

import numpy as np
from detectron2.data import transforms as T

from rsd2.io.rasters.ground import Zoom

_MOST_SHRINKING = 1.5  # an image that the predictor would shrink by more is a scene, and goes in tiles


class Resizing(NamedTuple):
    """The predictor brings an image's short side to `shortest`, unless its long side would pass `longest`."""

    shortest: int  # 0: it leaves images as they are
    longest: int

    @property
    def tile(self) -> int:
        """The side of a square that it leaves as it is."""
        return min(self.shortest, self.longest)

    def suits(self, width: float, height: float) -> bool:
        """Tell whether an image of this size should go to the model whole."""
        short, long = sorted((width, height))
        return short <= _MOST_SHRINKING * self.shortest and long <= _MOST_SHRINKING * self.longest

    def factors(self, width: int, height: int) -> Zoom:
        """What the predictor does to an image of this size, along x and y."""
        if not self.shortest:
            return 1.0, 1.0
        resize = T.ResizeShortestEdge(self.shortest, self.longest, "choice").get_transform(np.empty((height, width, 0)))
        return resize.new_w / width, resize.new_h / height


def resized(pixels: np.ndarray, height: int, width: int) -> np.ndarray:
    """uint8 (H, W, C), with the very values that the predictor would give the model."""
    if pixels.shape[:2] == (height, width):
        return pixels
    resize = T.ResizeTransform(*pixels.shape[:2], height, width)
    if pixels.shape[2] == 3:
        return np.asarray(resize.apply_image(pixels))
    return np.dstack([resize.apply_image(band) for band in np.moveaxis(pixels, 2, 0)])
