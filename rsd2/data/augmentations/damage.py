"""What worse imagery would have done to a crop: no colour, coarser pixels, and JPEG's blocks."""

from io import BytesIO

import numpy as np
from detectron2.data import transforms as T
from PIL import Image

from rsd2.errors import Rsd2Error


class Damage(T.Augmentation):
    """INPUT.DAMAGE in `rsd2.config.keys` explains the settings. No pixel moves, so the labels stay."""

    def __init__(self, grey: float = 0.0, coarse: float = 0.0, coarsest: float = 3.0, jpeg_quality: int = 100) -> None:
        super().__init__()
        if not (0 <= grey <= 1 and 0 <= coarse <= 1 and coarsest >= 1 and 1 <= jpeg_quality <= 100):
            raise Rsd2Error(
                "INPUT.DAMAGE needs GREY and COARSE from 0 to 1, COARSEST from 1, JPEG_QUALITY from 1 to 100"
            )
        self.grey = grey
        self.coarse = coarse
        self.coarsest = coarsest
        self.jpeg_quality = jpeg_quality

    def get_transform(self, image: np.ndarray) -> T.Transform:
        """One random choice of damage, for uint8 (H, W, C)."""
        is_grey = np.random.rand() < self.grey
        is_coarse = np.random.rand() < self.coarse
        factor = self.coarsest ** np.random.rand()
        quality = np.random.randint(self.jpeg_quality, 101)

        def damage(pixels: np.ndarray) -> np.ndarray:
            height, width, bands = pixels.shape
            if is_grey:  # as a one-band file is read for a model of several
                pixels = pixels.mean(axis=2, keepdims=True).round().astype(np.uint8)
            if is_coarse:
                small = _resized(pixels, max(1, round(width / factor)), max(1, round(height / factor)))
                pixels = _resized(through_jpeg(small, quality) if quality < 100 else small, width, height)
            return pixels.repeat(bands // pixels.shape[2], axis=2)

        return T.ColorTransform(damage)


def through_jpeg(pixels: np.ndarray, quality: int) -> np.ndarray:
    """uint8 (H, W, C) after JPEG: three bands as colours, and any other number one by one."""

    def saved(picture: Image.Image) -> Image.Image:
        buffer = BytesIO()
        picture.save(buffer, "JPEG", quality=quality)
        return Image.open(buffer)

    return np.dstack([np.asarray(saved(picture)) for picture in _pictures(pixels)])


def _resized(pixels: np.ndarray, width: int, height: int) -> np.ndarray:
    pictures = (picture.resize((width, height), Image.Resampling.BILINEAR) for picture in _pictures(pixels))
    return np.dstack([np.asarray(picture) for picture in pictures])


def _pictures(pixels: np.ndarray) -> list[Image.Image]:
    return [Image.fromarray(part) for part in ([pixels] if pixels.shape[2] == 3 else np.moveaxis(pixels, 2, 0))]
