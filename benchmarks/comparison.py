"""The parameters and the time for an image of the models of projects/comparison.yaml. Give its output folder.

python benchmarks/comparison.py output/projects
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from detectron2.data.detection_utils import read_image
from detectron2.engine import DefaultPredictor
from tabulate import tabulate
from timing import median_seconds

import rsd2
from rsd2.data.augmentations.low_resolution import downscale
from rsd2.data.catalog import load_registered
from rsd2.memory import keep_freed_memory

IMAGES = 10


def predict(predictor: DefaultPredictor, images: list[np.ndarray]) -> None:
    """Run `predictor` on each image in turn."""
    for image in images:
        predictor(image)


def main(output: Path) -> None:
    """Print a row for each model. One that enlarges is given the same images, reduced."""
    keep_freed_memory()
    configs = {path.parent.name: rsd2.load_config(path) for path in sorted(output.glob("*/model_final.pth"))}
    records = load_registered("nwpu_vhr10_test")[0]
    images = [read_image(record["file_name"], "BGR") for record in records[:: len(records) // IMAGES][:IMAGES]]
    jobs, millions = {}, {}
    for name, cfg in configs.items():
        predictor = DefaultPredictor(cfg)
        factor = cfg.INPUT.LOW_RES.FACTOR
        jobs[name] = partial(predict, predictor, [downscale(image, factor) for image in images])
        millions[name] = sum(parameter.numel() for parameter in predictor.model.parameters()) / 1e6
    rows = [[name, millions[name], 1000 * seconds / IMAGES] for name, seconds in median_seconds(jobs, rounds=3).items()]
    print(tabulate(rows, ["", "million parameters", "ms per image"], "github", floatfmt=("", ".2f", ".0f")))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
