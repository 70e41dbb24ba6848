"""Time per test image of the rows in projects/EESRGAN's comparison. Give the folder that holds its experiments.

python benchmarks/super_resolution.py output/EESRGAN
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import torch
from detectron2.modeling import build_model
from timing import median_seconds

import rsd2
from rsd2.config.model_files import read_model_file
from rsd2.data.augmentations.low_resolution import downscale
from rsd2.data.catalog import load_registered
from rsd2.data.settings import to_model_input
from rsd2.io.rasters.raster import Raster
from rsd2.memory import keep_freed_memory

IMAGES = 10


def build(folder: Path, network: str, *opts: object) -> torch.nn.Module:
    """A trained detector behind a new generator, whose cost does not depend on its weights."""
    path = folder / "model_final.pth"
    model = build_model(rsd2.load_config(path, ["MODEL.SR.NETWORK", network, *opts]))
    model.load_state_dict(read_model_file(path)["model"], strict=False)
    return model.eval()


@torch.no_grad()
def predict(model: torch.nn.Module, images: list[np.ndarray]) -> None:
    """Run `model` on each image in turn."""
    for image in images:
        model([{"image": to_model_input(image, "RGB")}])


def main(output: Path) -> None:
    """Print each network's time per image."""
    keep_freed_memory()
    models = {name: build(output / "detector", name) for name in ("none", "bicubic", "esrgan", "eegan", "eesrgan")}
    models["wide"] = build(output / "detector", "eesrgan", "MODEL.SR.WIDTH", 32)
    models["ssd"] = build(output / "detector-ssd", "eesrgan")
    truths = []
    for record in load_registered("nwpu_vhr10_half_test")[0][:IMAGES]:
        with Raster(record["file_name"]) as raster:
            truths.append(raster.read())
    small = [downscale(truth, 4) for truth in truths]
    jobs = {network: partial(predict, model, small) for network, model in models.items()}
    jobs["high resolution"] = partial(predict, models["none"], truths)
    for name, seconds in median_seconds(jobs, rounds=3).items():
        print(f"{name}: {1000 * seconds / IMAGES:.0f} ms")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
