#!/usr/bin/env python
"""Map a survey of 100 abutting sheets and one of 1,000, and compare the times."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import rasterio

import rsd2
from rsd2.data.benchmarks.synthetic import write_synthetic
from rsd2.io.rasters.raster import Raster

SIDE = 256  # of a sheet, in pixels. Small sheets show the cost of each one, and not that of the network
COLUMNS = 10


def write_survey(folder: Path, pattern: np.ndarray, count: int) -> None:
    """Sheets cut from a repeating `pattern` (bands, height, width), so that their edges cross its objects."""
    folder.mkdir()
    for number in range(count):
        top, left = (SIDE * place for place in divmod(number, COLUMNS))
        pixels = pattern.take(range(top, top + SIDE), 1, mode="wrap").take(range(left, left + SIDE), 2, mode="wrap")
        transform = rasterio.Affine(0.5, 0, 500_000 + left / 2, 0, -0.5, 5_000_000 - top / 2)
        with rasterio.open(
            folder / f"{number}.tif", "w", "GTiff", SIDE, SIDE, 3, "EPSG:32633", transform, "uint8"
        ) as file:
            file.write(pixels)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    tiny = Path(__file__).parent.parent / "tests/stored/version_1/models/FusionDetector.pth"
    parser.add_argument("--model", type=Path, default=tiny, help="default: a tiny one, which hides nothing")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_synthetic(folder, {"train": 1}, side=700)
        with Raster(folder / "train/train001.png") as raster:
            pattern = raster.read().transpose(2, 0, 1)
        rsd2.predict(pattern, model=args.model)  # exports the model, once
        seconds = {}
        for count in (100, 1000):
            write_survey(folder / str(count), pattern, count)
            for keep_apart in (False, True):
                started = time.perf_counter()
                results = rsd2.predict(
                    folder / str(count), folder / "map.gpkg", model=args.model, keep_apart=keep_apart
                )
                seconds[count, keep_apart] = time.perf_counter() - started
                objects = sum(len(result.found.scores) for result in results)
                way = "apart" if keep_apart else "joined"
                print(f"{count} sheets, {way}: {seconds[count, keep_apart]:.1f} s, {objects} objects")
        print(f"Ten times the sheets take {seconds[1000, False] / seconds[100, False]:.1f} times as long")


if __name__ == "__main__":
    main()
