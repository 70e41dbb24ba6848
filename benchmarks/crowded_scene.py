"""Peak memory of `rsd2 predict` on a 40,000 px scene that holds a million objects.

The scene's top repeats the most crowded patch of a data set's validation images, and the rest an empty one.
"""

import argparse
import math
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
from large_rasters import write_strips
from timing import seconds_and_gigabytes

from rsd2.data.dataset import read_dataset
from rsd2.io.rasters.raster import Raster, Window

SIDE = 40_000
PATCH = 128
OBJECTS = 1_200_000  # by the labels, since the model misses some


class Patch(NamedTuple):
    """A square of an image, and how many objects are centred in it."""

    image: Path
    window: Window
    objects: int


def patches(data: Path) -> list[Patch]:
    """The validation images' patches, from the emptiest."""
    found = []
    for image in read_dataset(data).split("val"):
        centers = np.array([label.box for label in image.labels]).reshape(-1, 2, 2).mean(axis=1)
        for y in range(0, image.height - PATCH, PATCH // 4):
            for x in range(0, image.width - PATCH, PATCH // 4):
                count = int(((centers - (x, y)) // PATCH == 0).all(axis=1).sum())
                found.append(Patch(image.path, Window(x, y, PATCH, PATCH), count))
    return sorted(found, key=lambda patch: patch.objects)


def strip_of(patch: Patch) -> np.ndarray:
    """A patch, repeated across the scene: (3, PATCH, SIDE)."""
    with Raster(patch.image) as raster:
        return np.tile(raster.read(patch.window).transpose(2, 0, 1), math.ceil(SIDE / PATCH))[..., :SIDE]


def write_scene(path: Path, data: Path) -> None:
    emptiest, *_, fullest = patches(data)
    empty, crowded = strip_of(emptiest), strip_of(fullest)
    crowded_rows = PATCH * OBJECTS / (fullest.objects * SIDE / PATCH)
    strips = (crowded if y < crowded_rows else empty for y in range(0, SIDE, PATCH))
    layout = {"tiled": True, "blockysize": PATCH, "blockxsize": 512, "compress": "zstd", "zstd_level": 1}
    write_strips(path, SIDE, strips, rasterio.Affine(0.2, 0, 5e5, 0, -0.2, 5e6), "uint8", bigtiff="yes", **layout)


def map_crowded_scene(data: Path, model: Path) -> str:
    with tempfile.TemporaryDirectory() as folder:
        scene, output = Path(folder, "scene.tif"), Path(folder, "found.gpkg")
        write_scene(scene, data)
        seconds, gigabytes = seconds_and_gigabytes("predict", scene, "-o", output, "--model", model, "--layer", "found")
        with closing(sqlite3.connect(output)) as database:
            (count,) = database.execute("SELECT count(*) FROM found").fetchone()
    return f"{gigabytes:.2f} GB, for {count:,} objects in {seconds / 60:.0f} minutes"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a labelled folder of 8-bit colour images")
    parser.add_argument("model", type=Path, help="one that was trained on it")
    args = parser.parse_args()
    print(map_crowded_scene(args.data, args.model))


if __name__ == "__main__":
    main()
