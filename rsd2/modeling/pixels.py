"""Bring an image to a network in INT8 as bytes. Resizing and normalising floats would take a third of its time."""

import math
from typing import Any

import numpy as np
import torch

from rsd2.modeling.dense import rescale_batch

_BAND_MULTIPLE = 4  # with any other number, resizing and the first convolution are several times as slow


def padded_bands(bands: int) -> int:
    """Return how many bytes a pixel of so many bands takes."""
    return _BAND_MULTIPLE * math.ceil(bands / _BAND_MULTIPLE)


def grey_of(pixel_mean: Any) -> int:
    """Return the value that stands for a normalised 0, with which images are padded."""
    return round(float(pixel_mean.mean()))


def interleaved(image: torch.Tensor) -> torch.Tensor:
    """Return an image (C, H, W) as uint8 with spare bands added, and with each pixel's bands together in memory."""
    bands = list(image.byte().numpy())
    bands += bands[:1] * (padded_bands(len(bands)) - len(bands))  # no weight reads these
    return torch.from_numpy(np.stack(bands, axis=2)).permute(2, 0, 1)


def rescaled_pixels(
    image: torch.Tensor, scale: float, multiple: int, grey: int
) -> tuple[torch.Tensor, tuple[int, int]]:
    """Return part of an `interleaved` image as a padded batch (1, H, W, C), and its height and width before padding."""
    window = image.permute(1, 2, 0)[None].contiguous().permute(0, 3, 1, 2)
    resized = rescale_batch(window, scale).permute(0, 2, 3, 1)
    _, height, width, _ = resized.shape
    return torch.nn.functional.pad(resized, (0, 0, 0, -width % multiple, 0, -height % multiple), value=grey), (
        height,
        width,
    )
