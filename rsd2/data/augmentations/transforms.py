"""Augmentations, in Detectron2's terms, for images of any number of bands."""

import numpy as np
import torch
from detectron2.data import transforms as T
from PIL import Image
from scipy.spatial.transform import Rotation
from torch.nn import functional as F

from rsd2.structures.upright import UprightBoxes

_LEAST_BILINEAR_SCALE = 0.5  # below it, bilinear sampling would skip pixels
_GREY = 127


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
        sides = np.array([img.shape[1], img.shape[0]])
        scales = _axis_scales(self.matrix[:, :2])
        shrinks = scales < _LEAST_BILINEAR_SCALE
        if shrinks.any():
            width, height = np.where(shrinks, np.rint(sides * scales).clip(min=1), sides).astype(int).tolist()
            img = reduce_by_averaging(img, width, height)
        pixels = torch.from_numpy(img.astype(np.float32)).permute(2, 0, 1)[None]
        warped = F.grid_sample(pixels.sub_(_GREY), self._grid(sides), align_corners=False)
        return warped[0].add_(_GREY + 0.5).byte().permute(1, 2, 0).contiguous().numpy()

    def apply_segmentation(self, segmentation: np.ndarray) -> np.ndarray:
        """A mask (H, W) of 0 and 1, with 255 beyond its edges. Interpolation keeps a coarse mask's outline smooth."""
        grid = self._grid(np.array(segmentation.shape[::-1]))
        values = torch.from_numpy(segmentation.astype(np.float32))[None, None]
        mask = F.grid_sample(values, grid, padding_mode="border", align_corners=False)[0, 0] >= 0.5
        return np.where((grid[0].abs() <= 1).all(dim=2).numpy(), mask.numpy(), np.uint8(255))

    def inverse_matrix(self) -> np.ndarray:
        """(2, 3), from the square back to the image."""
        return np.linalg.inv(np.vstack([self.matrix, (0, 0, 1)]))[:2]

    def apply_box(self, box: np.ndarray) -> np.ndarray:
        """Boxes (N, 4) as x1, y1, x2, y2, by the rule of `UprightBoxes.transform`."""
        return UprightBoxes(box).transform(self.matrix).values

    def _grid(self, sides: np.ndarray) -> torch.Tensor:
        """(1, size, size, 2): where each pixel's centre lies in an image of this width and height, from -1 to 1."""
        per_column, per_row, origin = (self.inverse_matrix() * 2 / sides[:, None]).T
        centers = np.arange(self.size)[:, None] + 0.5
        columns = (centers * per_column + origin - 1).astype(np.float32)
        rows = (centers * per_row).astype(np.float32)
        grid = np.tile(rows, self.size) + columns.ravel()  # flat, since NumPy is slow on rows of two
        return torch.from_numpy(grid).view(1, self.size, self.size, 2)


def reduce_by_averaging(values: np.ndarray, width: int, height: int) -> np.ndarray:
    """(H, W, C) to (height, width, C). Bytes stay bytes, which is three times as quick, and the rest become floats."""
    bands = np.ascontiguousarray(np.moveaxis(values, 2, 0), np.uint8 if values.dtype == np.uint8 else np.float32)
    pictures = (Image.fromarray(band).resize((width, height), Image.Resampling.BOX) for band in bands)
    return np.dstack([np.asarray(picture) for picture in pictures])


def _axis_scales(linear: np.ndarray) -> np.ndarray:
    """How long a pixel's width and its height become. They differ where pixels are not square on the ground."""
    scales = np.linalg.norm(linear, axis=0)
    if np.isclose(*scales):  # one value, so that rounding cannot treat the two axes differently
        return np.full(2, abs(np.linalg.det(linear)) ** 0.5)
    return scales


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
            angle = np.random.uniform(-self.hue, self.hue)
            mix = mix @ Rotation.from_rotvec(np.full(3, angle / 3**0.5), degrees=True).as_matrix()
        # Taken once, so that a low-resolution partner changes alike.
        offset = brightness * (1 - contrast) * float(image[::4, ::4].mean())
        matrix = mix.T.astype(np.float32)

        def change(pixels: np.ndarray) -> np.ndarray:
            values = pixels.reshape(-1, channels).astype(np.float32) @ matrix + np.float32(offset + 0.5)
            return values.clip(0, 255).astype(np.uint8).reshape(pixels.shape)

        return T.ColorTransform(change)
