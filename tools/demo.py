#!/usr/bin/env python
"""The main job in a few minutes: train, evaluate on unseen images, predict, and draw the result."""

import argparse
import shlex
import sys
from pathlib import Path

from rsd2 import cli
from rsd2.cli.guard import guarded
from rsd2.data.benchmarks.synthetic import write_synthetic
from rsd2.data.dataset import read_dataset


def rsd2(*words: object) -> None:
    """Show a command line and run it. The demo ends if it fails."""
    arguments = [str(word) for word in words]
    print(f"\n$ rsd2 {shlex.join(arguments)}", flush=True)
    if status := cli.main(arguments):
        sys.exit(status)


def main() -> None:
    """Run the demo on the command line's folder, or on synthetic scenes."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, help="a folder of images and labels (default: synthetic scenes)")
    parser.add_argument("-o", "--output", type=Path, default=Path("output/demo"))
    parser.add_argument("--steps", type=int, default=240)
    args = parser.parse_args()
    output = args.output
    data = args.data or output / "synthetic"
    if args.data is None:
        print(f"Drawing a synthetic data set in {data}. Scores on it say nothing about real imagery.")
        write_synthetic(data, {"train": 60, "val": 10, "test": 15})
    dataset = read_dataset(data)
    # A folder's lone "test" split is the pool that train and val are drawn from.
    unseen = "test" if "test" in dataset.given_splits and len(dataset.given_splits) > 1 else "val"
    if not dataset.splits[unseen]:
        print("With one image there is no unseen one: the scores below are on the image that is trained on.")
        unseen = "all"
    images = dataset.split(unseen)[:4]
    model = output / "model_final.pth"
    table = output / "detections.csv"

    rsd2("inspect", data)
    rsd2("train", data, "-o", output, "--overwrite", "SOLVER.MAX_ITER", args.steps, "DATASETS.TEST", "()")
    rsd2("evaluate", data, "--model", model, "--split", unseen, "--report", output / "report.html")
    rsd2("predict", *(image.path for image in images), "-o", table, "--model", model, "--draw", output / "pictures")
    print(
        f"\nLook at {output / 'pictures'} and {output / 'report.html'}" + ("" if args.data else " (synthetic scenes)")
    )


if __name__ == "__main__":
    sys.exit(guarded(main))
