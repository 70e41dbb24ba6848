"""What a model remembers of the imagery that it was trained on."""

from typing import Any

import numpy as np
from detectron2.config import CfgNode

from rsd2.data.settings import pixel_settings
from rsd2.io.rasters.raster import Raster, fit_limits


def describe_imagery(cfg: CfgNode, records: list[dict[str, Any]]) -> None:
    """Fill in the stretch and the pixel size, from up to 64 of the training images."""
    paths = [record["file_name"] for record in records[:: len(records) // 64 + 1]]
    if cfg.INPUT.STRETCH.FIT and not cfg.INPUT.STRETCH.LIMITS:
        cfg.INPUT.STRETCH.LIMITS = [list(pair) for pair in fit_limits(paths, pixel_settings(cfg)).limits]
    sizes = []
    for path in paths:
        with Raster(path) as raster:
            sizes.append(raster.pixel_size or 0.0)
    if sizes and all(sizes) and not cfg.INPUT.PIXEL_SIZE:
        cfg.INPUT.PIXEL_SIZE = float(np.median(sizes)) * cfg.INPUT.LOW_RES.FACTOR
