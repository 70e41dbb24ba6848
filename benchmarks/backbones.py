"""The default detector on each of two backbones, on the small-object suite under $DETECTRON2_DATASETS.

Both take the same steps, and are scored on val. What is finished in the output folder is kept, so the same command
carries on. projects/CoarseToFine/README.md has the table that this prints.
"""

import argparse
import json
import os
from pathlib import Path
from statistics import mean, median

from suite import ROOT, SUITE, Trial
from tabulate import tabulate

import rsd2
from rsd2.io.files import write_text

BACKBONES = {"Lite2": "timm/tf_efficientnet_lite2.in1k", "ResNet-18": "timm/resnet18.a1_in1k"}


def scores(data: Path, weights: str, steps: int, folder: Path) -> dict[str, float]:
    """AP50 and AP on val, the median seconds of a step, and the speed of `rsd2 predict` there."""
    kept = folder / "scores.json"
    if not kept.exists():
        opts = ["MODEL.BACKBONE.WEIGHTS", weights, "SOLVER.MAX_ITER", steps]
        run = rsd2.train(data, folder, opts=opts, overwrite=True)
        lines = [json.loads(line) for line in (folder / "metrics.json").read_text().splitlines()]
        step = median(line["time"] for line in lines if "time" in line)
        write_text(kept, json.dumps({"AP50": run.scores["AP50"], "AP": run.scores["AP"], "seconds a step": step}))
    speed = Trial(ROOT, data.resolve(), folder.resolve(), minutes=0, split="val").plain()["speed"]
    return dict(json.loads(kept.read_text())) | {"megapixels a second": speed}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output/backbones"))
    parser.add_argument("--steps", type=int, default=500)
    args = parser.parse_args()
    suite = Path(os.environ.get("DETECTRON2_DATASETS", "datasets")) / "suite"
    results = {
        (backbone, name): scores(suite / name, weights, args.steps, args.output / backbone / name)
        for name in SUITE
        for backbone, weights in BACKBONES.items()
    }
    rows = []
    for key in ("AP50", "AP", "seconds a step", "megapixels a second"):
        for backbone in BACKBONES:
            values = [results[backbone, name][key] for name in SUITE]
            rows.append([f"{key}, {backbone}", *values, mean(values)])
    print(tabulate(rows, ["val", *SUITE, "mean"], "github", floatfmt=".3g"))


if __name__ == "__main__":
    main()
