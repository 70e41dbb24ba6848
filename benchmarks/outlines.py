"""Outlines on the sets under $DETECTRON2_DATASETS, for the table in docs/geometries.md.

Each model is trained by `rsd2 train --geometry outline --minutes 10`, and run over the test split by `rsd2 predict`.
What is finished in the output folder is kept, so the same command carries on.
"""

import argparse
import os
import shutil
from pathlib import Path

from geometries import time_ratio
from suite import ROOT, Trial
from tabulate import tabulate

from rsd2.data.dataset import read_dataset

SETS = "buildings", "solar", "nwpu"


def write_nwpu(data: Path, folder: Path) -> Path:
    """NWPU VHR-10's images and splits, with the masks as their labels."""
    if not folder.exists():
        boxes = read_dataset(data / "NWPU VHR-10 dataset")
        (folder / "splits").mkdir(parents=True)
        shutil.copy(data / "nwpu_masks/annotations.json", folder)
        for name, images in boxes.given_splits.items():
            (folder / f"splits/{name}.txt").write_text("".join(f"{image.path.name}\n" for image in images))
            for image in images:
                shutil.copy(image.path, folder)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output/outlines"))
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    parser.add_argument("--speed", action="store_true", help="also time buildings beside a model of boxes")
    args = parser.parse_args()
    data, output = Path(os.environ.get("DETECTRON2_DATASETS", "datasets")).resolve(), args.output.resolve()

    def trial(name: str, geometry: str = "outline") -> Trial:
        folder = write_nwpu(data, output / "nwpu") if name == "nwpu" else data / "suite" / name
        return Trial(ROOT, folder, output / f"{name}-{geometry}", args.minutes, ("--geometry", geometry))

    rows = []
    for name in args.sets:
        ranked, plain = trial(name).ranked(), trial(name).plain()
        rows.append([name, ranked["AP50"], ranked["AP"], *(plain[key] for key in ("F1", "count_error", "area_error"))])
    print(tabulate(rows, ["test split", "AP50", "AP", "F1", "count error in %", "area error in %"], floatfmt=".1f"))
    if args.speed:
        print(f"\nOutlines take {time_ratio(trial('buildings'), trial('buildings', 'upright')):.2f} times as long")


if __name__ == "__main__":
    main()
