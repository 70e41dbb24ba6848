"""The low-resolution partner of an image: made on the fly, or read from a folder."""

import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from detectron2.config import CfgNode
from scipy import ndimage
from torch.nn import functional as F

from rsd2.data.augmentations.damage import through_jpeg
from rsd2.errors import FileError, Rsd2Error
from rsd2.io.folder import find_partner
from rsd2.io.rasters.header import read_header


def downscale(pixels: np.ndarray, factor: int) -> np.ndarray:
    """MATLAB's antialiased bicubic `imresize`, for uint8 (H, W, C). Rows and columns beyond a multiple are cut."""
    height = pixels.shape[0] // factor
    width = pixels.shape[1] // factor
    # PyTorch has the same kernel, but MATLAB mirrors the image at its edges.
    margin = (2 * factor, 2 * factor)
    padded = np.pad(pixels[: height * factor, : width * factor], (margin, margin, (0, 0)), "symmetric")
    images = torch.from_numpy(padded).permute(2, 0, 1)[None].float()
    small = F.interpolate(images, (height + 4, width + 4), mode="bicubic", antialias=True)
    return _to_uint8(small[0, :, 2:-2, 2:-2].permute(1, 2, 0).numpy())


@dataclass(frozen=True)
class LowResolution:
    """Makes a model's input from the high-resolution truth. INPUT.LOW_RES in `rsd2.config.keys` has the fields."""

    factor: int = 1
    folder: str = ""
    blur: float = 0.0
    noise: float = 0.0
    jpeg_quality: int = 100

    @classmethod
    def from_config(cls, cfg: CfgNode) -> "LowResolution":
        result = cls(**{key.lower(): value for key, value in cfg.INPUT.LOW_RES.items()})
        if result.factor < 1 or min(result.blur, result.noise) < 0 or not 1 <= result.jpeg_quality <= 100:
            raise Rsd2Error(
                f"INPUT.LOW_RES needs FACTOR from 1, BLUR and NOISE from 0 and JPEG_QUALITY to 100: {result}"
            )
        return result

    def make(self, pixels: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Blur, downscale, add noise and compress, each by an amount drawn evenly up to its setting."""
        if self.blur:
            sigma = random.uniform(1e-3, self.blur)
            pixels = _to_uint8(ndimage.gaussian_filter(pixels.astype(np.float32), (sigma, sigma, 0), mode="mirror"))
        small = downscale(pixels, self.factor)
        if self.noise:
            small = _to_uint8(small + random.normal(0, random.uniform(0, self.noise), small.shape))
        if self.jpeg_quality < 100:
            small = through_jpeg(small, int(random.integers(self.jpeg_quality, 101)))
        return np.ascontiguousarray(small)

    def partner(self, path: str | Path, width: int, height: int) -> Path:
        """The image in `folder` that has the name of `path`, whose size is given."""
        partner = find_partner(self.folder, Path(path), "low-resolution image")
        size = _size(partner.absolute(), partner.stat().st_mtime_ns)
        width //= self.factor
        height //= self.factor
        if not (0 <= size[0] - width <= 1 and 0 <= size[1] - height <= 1):  # tools round either way
            raise FileError(partner, f"is {size[0]} x {size[1]} px, but {path} needs a partner of {width} x {height}")
        return partner


@functools.lru_cache(maxsize=2**16)
def _size(path: Path, modified: int) -> tuple[int, int]:
    """Read once for each version of a file, since every crop asks."""
    return read_header(path).upright_size


def _to_uint8(values: np.ndarray) -> np.ndarray:
    return np.floor(values + 0.5).clip(0, 255).astype(np.uint8)
