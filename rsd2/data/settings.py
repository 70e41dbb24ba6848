"""Between a config's INPUT keys and the pixels that its model takes."""

import numpy as np
import torch
from detectron2.config import CfgNode

from rsd2.errors import Rsd2Error
from rsd2.io.rasters.raster import PixelSettings


def pixel_settings(cfg: CfgNode) -> PixelSettings:
    """How the model of this config wants its images read."""
    channels = len(cfg.MODEL.PIXEL_MEAN)
    stretch = cfg.INPUT.STRETCH
    for key, values in (("INPUT.BANDS", cfg.INPUT.BANDS), ("INPUT.STRETCH.LIMITS", stretch.LIMITS)):
        if values and len(values) != channels:
            raise Rsd2Error(f"{key} has {len(values)} entries, but MODEL.PIXEL_MEAN has {channels}")
    if len(stretch.PERCENTILES) != 2 or not 0 <= stretch.PERCENTILES[0] < stretch.PERCENTILES[1] <= 100:
        raise Rsd2Error(f"INPUT.STRETCH.PERCENTILES must be [low, high] within 0 to 100, not {stretch.PERCENTILES}")
    limits = tuple((low, high) for low, high in stretch.LIMITS)
    return PixelSettings(channels, tuple(cfg.INPUT.BANDS), tuple(stretch.PERCENTILES), limits, cfg.INPUT.BANDS_BY_NAME)


def to_model_input(pixels: np.ndarray, image_format: str) -> torch.Tensor:
    """A raster's (H, W, C) pixels as (C, H, W). INPUT.FORMAT concerns three-channel models alone."""
    if image_format == "BGR" and pixels.shape[2] == 3:
        pixels = pixels[:, :, ::-1]
    return torch.from_numpy(pixels.transpose(2, 0, 1).copy())
