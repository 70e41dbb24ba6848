"""`--start-from shipped` beside ImageNet's weights, on two sets of the suite that the shipped model never saw.

Each model is trained by `rsd2 train --minutes M` on a folder of so many labelled objects, and run over the whole test
split. What is finished in the output folder is kept, so the same command carries on. docs/training.md has the table.
"""

import argparse
import os
import random
import shutil
from pathlib import Path

from suite import ROOT, Trial
from tabulate import tabulate

from rsd2.data.dataset import Dataset, read_dataset
from rsd2.structures.labels import LabelledImage

RADII = {"ships": None, "trees": "6m"}  # trees are points
OBJECTS = (20, 100, None)  # None: all
STARTS = {"ImageNet": (), "shipped": ("--start-from", "shipped")}
MINUTES = (2, 10)
UNSCORED = ("DATASETS.VAL", "()", "DATASETS.TEST", "()")  # AP needs no thresholds, so no further labels are used


def choose(images: list[LabelledImage], objects: int | None) -> list[LabelledImage]:
    """Whole images in a seeded order, passing over any that would bring too many objects."""
    chosen = []
    room = objects or sum(len(image.objects) for image in images)
    for image in random.Random(0).sample(images, len(images)):
        if len(image.objects) <= room and (image.objects or not objects):
            chosen.append(image)
            room -= len(image.objects)
    return chosen


def write_subset(dataset: Dataset, train: list[LabelledImage], split: str, folder: Path) -> Path:
    """A copy of the set that trains on those images alone. `split` becomes its test split."""
    unused_val = dataset.split("val")[:1]  # or a val split would be made of the few training images
    splits = {"train": train, "val": unused_val, "test": [i for i in dataset.split(split) if i not in unused_val]}
    shutil.rmtree(folder, ignore_errors=True)
    for name in ("images", "labels", "splits"):
        (folder / name).mkdir(parents=True)
    for name, images in splits.items():
        (folder / f"splits/{name}.txt").write_text("".join(f"{image.path.stem}\n" for image in images))
        for image in images:
            shutil.copy(image.path, folder / "images")
            for labels in (dataset.root / "labels").glob(f"{image.path.stem}.*"):
                shutil.copy(labels, folder / "labels")
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output/head_start"))
    parser.add_argument("--sets", nargs="+", choices=RADII, default=list(RADII), help="so that each can have a core")
    parser.add_argument("--split", default="test")
    args = parser.parse_args()
    suite = Path(os.environ.get("DETECTRON2_DATASETS", "datasets")).resolve() / "suite"
    runs = [(start, minutes) for minutes in MINUTES for start in STARTS]
    rows = []
    for name in args.sets:
        dataset = read_dataset(suite / name)
        for objects in OBJECTS:
            folder = args.output.resolve() / f"{name}-{objects or 'all'}"
            train = choose(dataset.split("train"), objects)
            data = write_subset(dataset, train, args.split, folder / "data")
            trials = (
                Trial(ROOT, data, folder / f"{start}-{minutes}", minutes, (*STARTS[start], *UNSCORED), RADII[name])
                for start, minutes in runs
            )
            count = sum(len(image.objects) for image in train)
            rows.append([name, count, len(train), *(trial.ranked()["voc_mAP"] for trial in trials)])
    headers = ["set", "objects", "images", *(f"{start}, {minutes} min" for start, minutes in runs)]
    print(tabulate(rows, headers, "github", floatfmt=".1f"))


if __name__ == "__main__":
    main()
