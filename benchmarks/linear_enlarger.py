"""How much of a generator's gain over bicubic is mere sharpening: the PSNR of the best linear filter, on val."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rsd2.data.augmentations.low_resolution import downscale
from rsd2.data.catalog import load_registered, register_benchmarks
from rsd2.evaluation.image_quality import psnr
from rsd2.io.rasters.raster import Raster

FACTOR = 4
SIDE = 7


def patches(path: str) -> tuple[np.ndarray, np.ndarray]:
    """For each low-resolution pixel and band: its neighbourhood (N, SIDE^2), and its true pixels (N, FACTOR^2)."""
    with Raster(path) as raster:
        truth = raster.read()
    small = downscale(truth, FACTOR)
    height, width, bands = small.shape
    padded = np.pad(small.astype(float), [(SIDE // 2,) * 2] * 2 + [(0, 0)], "symmetric")
    blocks = truth[: height * FACTOR, : width * FACTOR].reshape(height, FACTOR, width, FACTOR, bands)
    around = sliding_window_view(padded, (SIDE, SIDE), axis=(0, 1))
    return around.reshape(-1, SIDE**2), blocks.transpose(0, 2, 4, 1, 3).reshape(-1, FACTOR**2)


def main() -> None:
    """Fit the filter on train, and print its PSNR on val."""
    register_benchmarks()
    train, val = (
        [record["file_name"] for record in load_registered(f"nwpu_vhr10_half_{split}")[0]] for split in ("train", "val")
    )
    moments = np.sum([x.T @ np.hstack([x, y]) for x, y in map(patches, train)], axis=0)
    kernels = np.linalg.solve(moments[:, : SIDE**2], moments[:, SIDE**2 :])
    scores = [psnr((x @ kernels).round().clip(0, 255), y) for x, y in map(patches, val)]
    print(f"A {SIDE}x{SIDE} filter, fitted by least squares on train: {np.mean(scores):.2f} dB on val")


if __name__ == "__main__":
    main()
