"""Writing the benchmarks' scenes, which are too large for memory."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import rasterio


def write_strips(
    path: Path, side: int, strips: Iterable[np.ndarray], transform: rasterio.Affine, dtype: str = "uint8", **layout: Any
) -> None:
    """A square GeoTIFF in UTM, from strips (3, rows, side) that go from its top. `layout` has GDAL's options."""
    with (
        rasterio.Env(GDAL_CACHEMAX=2**29),
        rasterio.open(path, "w", "GTiff", side, side, 3, "EPSG:32633", transform, dtype, **layout) as file,
    ):
        top = 0
        for strip in strips:
            bottom = min(top + strip.shape[1], side)
            file.write(strip[:, : bottom - top], window=((top, bottom), (0, side)))
            top = bottom
