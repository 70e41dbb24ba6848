"""Play a person who starts with no labels: five rounds of ten plots and two minutes, and then a score on test.

python benchmarks/labelling.py SUITE OUT [--sets cars tanks trees] [--seeds 0 1 2] [--ways suggested random all]

`random` takes plots at random, of the sizes that `suggested` took with the same seed. `all` trains for ten minutes on
all the labels. A run whose result is in OUT is not repeated.
"""

import argparse
import json
import statistics
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from tabulate import tabulate

import rsd2
from rsd2.data.dataset import read_dataset
from rsd2.io.survey.file import Plot
from rsd2.structures.labels import LabelledImage

ROUNDS = 5
PLOTS = 10
MINUTES = 2


def label(survey: rsd2.Survey, plot: Plot, image: LabelledImage) -> int:
    """Label a plot from the truth, and return its number of objects."""
    x1, y1, x2, y2 = plot.bounds
    centres = [np.reshape(item.box, (2, 2)).mean(axis=0) for item in image.objects]
    inside = [item for item, (x, y) in zip(image.objects, centres, strict=True) if x1 <= x < x2 and y1 <= y < y2]
    survey.label(plot, [(item.name, item.shape) for item in inside])
    return len(inside)


def random_plot(
    survey: rsd2.Survey, images: Sequence[LabelledImage], size: Sequence[int], rng: np.random.Generator
) -> Plot:
    """Add a plot anywhere but on another."""
    plots = survey.plots
    while True:
        image = images[int(rng.integers(len(images)))]
        corner = rng.integers(np.subtract((image.width, image.height), size) + 1)
        box = shapely.box(*corner, *(corner + size))
        if not any(plot.image_path == image.path and (plot.shape & box).area for plot in plots):
            return survey.add_plot(image.path, box.bounds)


def play(data: Path, folder: Path, seed: int, sizes: Sequence[Sequence[int]] | None) -> dict[str, Any]:
    """Run the rounds, with suggested plots or with random ones of these `sizes`."""
    images = read_dataset(data).given_splits["train"]
    by_path = {image.path: image for image in images}
    survey = rsd2.Survey.create(folder / "survey.gpkg", list(by_path))
    rng = np.random.default_rng(seed)
    objects: list[int] = []
    adopted, seconds = [], []
    for number in range(ROUNDS):
        started = time.monotonic()
        if sizes:
            plots = [random_plot(survey, images, size, rng) for size in sizes[number * PLOTS : (number + 1) * PLOTS]]
        else:
            plots = survey.suggest(PLOTS, seed=seed)
        seconds.append(round(time.monotonic() - started, 1))
        objects += [label(survey, plot, by_path[plot.image_path]) for plot in plots]
        if any(objects):
            adopted.append(survey.train(MINUTES, opts=["SEED", seed]).adopted)
    share = sum(objects) / sum(len(image.objects) for image in images)
    sizes = [[int(x2 - x1), int(y2 - y1)] for x1, y1, x2, y2 in (plot.bounds for plot in survey.plots)]
    result = {"share": 100 * share, "objects": objects, "sizes": sizes, "adopted": adopted, "seconds": seconds}
    return result | {"score": score(data, survey.model) if survey.model else 0.0}


def score(data: Path, model: Path) -> float:
    """Return the AP50 on test or, for trees, the F1 within 6 m at the model's own threshold."""
    if data.name == "trees":
        return rsd2.evaluate(data, model, split="test", radius="6m")["F1"]
    return rsd2.evaluate(data, model, split="test")["AP50"]


def run(data: Path, output: Path, way: str, seed: int) -> dict[str, Any]:
    """Return one run's result, from its file if it has been run."""
    folder = output / f"{data.name}-{way}-{seed}"
    file = folder / "result.json"
    if not file.exists():
        if way == "all":
            result = {
                "share": 100,
                "score": score(data, rsd2.train(data, folder, minutes=10, opts=["SEED", seed]).model),
            }
        else:
            result = play(
                data, folder, seed, run(data, output, "suggested", seed)["sizes"] if way == "random" else None
            )
        file.write_text(json.dumps(result), encoding="utf-8")
    return json.loads(file.read_text(encoding="utf-8"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--sets", nargs="+", default=["cars", "tanks", "trees"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--ways", nargs="+", default=["suggested", "random", "all"])
    args = parser.parse_args()
    rows = []
    for name in args.sets:
        for way in args.ways:
            results = [run((args.suite / name).absolute(), args.output, way, seed) for seed in args.seeds]
            scores = [result["score"] for result in results]
            share = statistics.mean(result["share"] for result in results)
            rows.append([name, way, share, statistics.mean(scores), ", ".join(f"{value:.1f}" for value in scores)])
    print(tabulate(rows, ["set", "plots", "% of objects", "score", "by seed"], floatfmt=".1f"))


if __name__ == "__main__":
    main()
