"""Augmentations, in Detectron2's terms, for images of any number of bands."""

import cv2
import numpy as np
from detectron2.data import transforms as T


class AffineTransform(T.Transform):
    """Scale, rotation, flip and crop in one resampling."""

    def __init__(self, matrix: np.ndarray, size: int) -> None:
        """`matrix` (2, 3) takes x, y to a square of side `size`. Pixel (0, 0) spans 0 to 1, as for boxes."""
        super().__init__()
        self.matrix, self.size = matrix, size

    def apply_coords(self, coords: np.ndarray) -> np.ndarray:
        return coords @ self.matrix[:, :2].T + self.matrix[:, 2]

    def apply_image(self, img: np.ndarray) -> np.ndarray:
        linear, (height, width) = self.matrix[:, :2], img.shape[:2]
        scale = abs(np.linalg.det(linear)) ** 0.5
        # OpenCV takes up to four channels at a time.
        groups = [np.ascontiguousarray(img[..., first : first + 4]) for first in range(0, img.shape[2], 4)]
        if scale < 0.5:  # bilinear sampling would skip pixels
            small = max(1, round(width * scale)), max(1, round(height * scale))
            groups = [cv2.resize(group, small, interpolation=cv2.INTER_AREA) for group in groups]
            linear = linear * [width / small[0], height / small[1]]
        matrix, size = _for_opencv(linear, self.matrix[:, 2]), (self.size, self.size)
        return np.dstack([cv2.warpAffine(group, matrix, size, borderValue=(127,) * 4) for group in groups])

    def apply_segmentation(self, segmentation: np.ndarray) -> np.ndarray:
        """A mask (H, W) of 0 and 1, with 255 beyond its edges. Interpolation keeps a coarse mask's outline smooth."""
        size, values = (self.size, self.size), segmentation.astype(np.uint8) * np.uint8(255)
        matrix = _for_opencv(self.matrix[:, :2], self.matrix[:, 2])
        mask = cv2.warpAffine(values, matrix, size, borderMode=cv2.BORDER_REPLICATE) > 127
        inside = cv2.warpAffine(np.ones_like(values), matrix, size, flags=cv2.INTER_NEAREST)
        return np.where(inside, mask, np.uint8(255))

    def apply_box(self, box: np.ndarray) -> np.ndarray:
        """Turn the ellipse within each box (N, 4). Turning the corners would grow a box by up to 41%."""
        centers = self.apply_coords((box[:, :2] + box[:, 2:]) / 2)
        radii = np.sqrt(((box[:, 2:] - box[:, :2]) / 2) ** 2 @ (self.matrix[:, :2] ** 2).T)
        return np.hstack([centers - radii, centers + radii])


def _for_opencv(linear: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """OpenCV puts whole coordinates at the centres of pixels."""
    return np.column_stack([linear, shift + linear.sum(axis=1) / 2 - 0.5])


class ColorJitter(T.Augmentation):
    """Change brightness, contrast and saturation by up to `strength` each, and hue by up to `hue` degrees."""

    def __init__(self, strength: float, hue: float = 0.0) -> None:
        super().__init__()
        self.strength, self.hue = strength, hue

    def get_transform(self, image: np.ndarray) -> T.Transform:
        brightness, contrast, saturation = np.random.uniform(1 - self.strength, 1 + self.strength, 3).tolist()

        channels = image.shape[2]
        mix = brightness * contrast * (saturation * np.eye(channels) + (1 - saturation) / channels)
        if self.hue and channels == 3:  # a turn about the grey axis
            mix = mix @ cv2.Rodrigues(np.full(3, np.radians(np.random.uniform(-self.hue, self.hue)) / 3**0.5))[0]
        # Taken once, so that a low-resolution partner changes alike.
        offset = brightness * (1 - contrast) * float(image[::4, ::4].mean())
        matrix = np.column_stack([mix, np.full(channels, offset)])
        return T.ColorTransform(lambda pixels: cv2.transform(pixels, matrix).reshape(pixels.shape))
