"""Oriented boxes and points on the small-object suite under $DETECTRON2_DATASETS, for the table in docs/geometries.md.

Each model is trained by `rsd2 train --minutes 10`, and run over the test split by `rsd2 predict`. What is finished in
the output folder is kept, so the same command carries on.
"""

import argparse
import os
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
from large_rasters import write_strips
from suite import ROOT, Trial
from tabulate import tabulate
from timing import median_seconds

import rsd2
from rsd2.data.dataset import read_dataset
from rsd2.io.rasters.raster import Raster

SIDE = 3072  # pixels, of the scene that is timed


def write_mosaic(path: Path, data: Path) -> None:
    """The corners of the test images, side by side."""
    patches = []
    for image in read_dataset(data).split("test"):
        with Raster(image.path) as raster:
            patches.append(raster.read()[:512, :512].transpose(2, 0, 1))
    rows = np.resize(np.arange(len(patches)), (SIDE // 512, SIDE // 512))
    strips = (np.concatenate([patches[number] for number in row], axis=2) for row in rows)
    write_strips(path, SIDE, strips, rasterio.Affine(0.25, 0, 5e5, 0, -0.25, 5e6), "uint8", tiled=True)


def time_ratio(shaped: Trial, upright: Trial) -> float:
    """Of mapping one scene, with no options."""
    with tempfile.TemporaryDirectory() as folder:
        write_mosaic(scene := Path(folder, "scene.tif"), shaped.data)
        models = {"shaped": shaped.model(), "upright": upright.model()}
        jobs = {
            name: partial(rsd2.predict, scene, Path(folder, f"{name}.gpkg"), model=model)
            for name, model in models.items()
        }
        seconds = median_seconds(jobs, rounds=3)
    return seconds["shaped"] / seconds["upright"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output/geometries"))
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument(
        "--sets", nargs="+", choices=("ships", "vehicles", "trees"), default=("ships", "vehicles", "trees")
    )
    args = parser.parse_args()
    suite = Path(os.environ.get("DETECTRON2_DATASETS", "datasets")).resolve() / "suite"
    rows = []

    def run(name: str, geometry: str, radius: str | None = None) -> Trial:
        trial = Trial(
            ROOT,
            suite / name,
            args.output.resolve() / f"{name}-{geometry}",
            args.minutes,
            ("--geometry", geometry),
            radius,
        )
        plain = trial.plain()
        overlaps = [None, None] if radius else [trial.ranked()[key] for key in ("AP50", "AP")]
        rows.append([name, geometry, *overlaps, *(plain[key] for key in ("precision", "recall", "F1", "count_error"))])
        return trial

    trials = {name: run(name, "point", "6m") if name == "trees" else run(name, "oriented") for name in args.sets}
    upright = run("vehicles", "upright") if "vehicles" in trials else None
    headers = ["test split", "geometry", "AP50", "AP", "precision", "recall", "F1", "count error in %"]
    print(tabulate(rows, headers, "github", floatfmt=".1f"))
    if upright:
        print(f"\nAn oriented scene of vehicles takes {time_ratio(trials['vehicles'], upright):.2f} times as long")


if __name__ == "__main__":
    main()
