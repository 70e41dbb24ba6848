"""Augmentations, in Detectron2's terms, for images of any number of bands."""

import cv2
import numpy as np
from detectron2.data import transforms as T

from rsd2.structures.upright import UprightBoxes

_LEAST_BILINEAR_SCALE = 0.5  # below it, bilinear sampling would skip pixels


class AffineTransform(T.Transform):
    """Scale, rotation, flip and crop in one resampling."""

    def __init__(self, matrix: np.ndarray, size: int) -> None:
        """`matrix` (2, 3) takes x, y to a square of side `size`. Pixel (0, 0) spans 0 to 1, as for boxes."""
        super().__init__()
        self.matrix = matrix
        self.size = size

    def apply_coords(self, coords: np.ndarray) -> np.ndarray:
        """Points (N, 2) as x, y."""
        return coords @ self.matrix[:, :2].T + self.matrix[:, 2]

    def apply_image(self, img: np.ndarray) -> np.ndarray:
        """uint8 (H, W, C) to (size, size, C), grey beyond the image. An axis that shrinks much is averaged first."""
        linear = self.matrix[:, :2]
        sides = np.array([img.shape[1], img.shape[0]])
        # OpenCV takes up to four channels at a time.
        groups = [np.ascontiguousarray(img[..., first : first + 4]) for first in range(0, img.shape[2], 4)]
        scales = _axis_scales(linear)
        shrinks = scales < _LEAST_BILINEAR_SCALE
        if shrinks.any():
            reduced = np.where(shrinks, np.rint(sides * scales).clip(min=1), sides).astype(int)
            groups = [cv2.resize(group, reduced.tolist(), interpolation=cv2.INTER_AREA) for group in groups]
            linear = linear * (sides / reduced)
        matrix = _for_opencv(linear, self.matrix[:, 2])
        size = self.size, self.size
        return np.dstack([cv2.warpAffine(group, matrix, size, borderValue=(127,) * 4) for group in groups])

    def apply_segmentation(self, segmentation: np.ndarray) -> np.ndarray:
        """A mask (H, W) of 0 and 1, with 255 beyond its edges. Interpolation keeps a coarse mask's outline smooth."""
        size = (self.size, self.size)
        values = segmentation.astype(np.uint8) * np.uint8(255)
        matrix = _for_opencv(self.matrix[:, :2], self.matrix[:, 2])
        mask = cv2.warpAffine(values, matrix, size, borderMode=cv2.BORDER_REPLICATE) > 127
        inside = cv2.warpAffine(np.ones_like(values), matrix, size, flags=cv2.INTER_NEAREST)
        return np.where(inside, mask, np.uint8(255))

    def apply_box(self, box: np.ndarray) -> np.ndarray:
        """Boxes (N, 4) as x1, y1, x2, y2, by the rule of `UprightBoxes.transform`."""
        return UprightBoxes(box).transform(self.matrix).values


def _axis_scales(linear: np.ndarray) -> np.ndarray:
    """How long a pixel's width and its height become. They differ where pixels are not square on the ground."""
    scales = np.linalg.norm(linear, axis=0)
    if np.isclose(*scales):  # one value, so that rounding cannot treat the two axes differently
        return np.full(2, abs(np.linalg.det(linear)) ** 0.5)
    return scales


def _for_opencv(linear: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """OpenCV puts whole coordinates at the centres of pixels."""
    return np.column_stack([linear, shift + linear.sum(axis=1) / 2 - 0.5])


class ColorJitter(T.Augmentation):
    """Change brightness, contrast and saturation by up to `strength` each, and hue by up to `hue` degrees."""

    def __init__(self, strength: float, hue: float = 0.0) -> None:
        super().__init__()
        self.strength = strength
        self.hue = hue

    def get_transform(self, image: np.ndarray) -> T.Transform:
        """One random change, for uint8 (H, W, C)."""
        brightness, contrast, saturation = np.random.uniform(1 - self.strength, 1 + self.strength, 3).tolist()

        channels = image.shape[2]
        mix = brightness * contrast * (saturation * np.eye(channels) + (1 - saturation) / channels)
        if self.hue and channels == 3:  # a turn about the grey axis
            mix = mix @ cv2.Rodrigues(np.full(3, np.radians(np.random.uniform(-self.hue, self.hue)) / 3**0.5))[0]
        # Taken once, so that a low-resolution partner changes alike.
        offset = brightness * (1 - contrast) * float(image[::4, ::4].mean())
        matrix = np.column_stack([mix, np.full(channels, offset)])
        return T.ColorTransform(lambda pixels: cv2.transform(pixels, matrix).reshape(pixels.shape))
