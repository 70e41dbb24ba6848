"""Peak memory, and the share of a step spent on loading, when `rsd2 train` runs on one large GeoTIFF."""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from large_rasters import write_strips
from timing import seconds_and_gigabytes

BLOCK = 1000


def write_scene(folder: Path, side: int, dtype: str, tiled: bool) -> None:
    """Noise under a bright square in each block. Noise is the slowest thing to decompress."""
    random, rows = np.random.default_rng(0), ["image_path,xmin,ymin,xmax,ymax,label"]
    strip = np.tile(random.integers(0, 128, (3, BLOCK, BLOCK)).astype(dtype), side // BLOCK)
    for x in range(0, side, BLOCK):
        strip[:, 500:530, x + 500 : x + 530] = 255
        rows += [f"scene.tif,{x + 500},{y + 500},{x + 530},{y + 530},roof" for y in range(0, side, BLOCK)]
    profile = {"tiled": tiled, "compress": "deflate" if tiled else "none", "zlevel": 1, "bigtiff": "yes"}
    strips = [strip] * (side // BLOCK)
    write_strips(folder / "scene.tif", side, strips, rasterio.Affine.scale(0.5, -0.5), dtype, **profile)
    (folder / "labels.csv").write_text("\n".join(rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=30_000, help=f"a multiple of {BLOCK}")
    parser.add_argument("--dtype", default="uint8")
    parser.add_argument("--striped", action="store_true", help="uncompressed strips, in place of compressed tiles")
    parser.add_argument("--steps", type=int, default=40)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_scene(folder, args.side, args.dtype, not args.striped)
        _, gigabytes = seconds_and_gigabytes("train", name, "-o", folder / "run", "SOLVER.MAX_ITER", args.steps)
        last = json.loads((folder / "run/metrics.json").read_text().splitlines()[-1])
    print(f"peak memory {gigabytes:.2f} GB; loading takes {last['data_time'] / last['time']:.1%} of a step")


if __name__ == "__main__":
    main()
