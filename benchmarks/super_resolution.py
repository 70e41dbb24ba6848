"""Time per image of each input to the detector in projects/EESRGAN's comparison, on test images.

python benchmarks/super_resolution.py output/EESRGAN/detector/model_final.pth
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import torch
from detectron2.modeling import build_model
from timing import median_seconds

import rsd2
from rsd2.data.catalog import load_registered
from rsd2.data.low_resolution import downscale
from rsd2.data.raster import Raster
from rsd2.memory import keep_freed_memory
from rsd2.model_file import read_model_file

IMAGES = 10


def build(path: str, network: str) -> torch.nn.Module:
    """The trained detector behind a new generator, whose cost does not depend on its weights."""
    model = build_model(rsd2.load_config(path, ["MODEL.SR.NETWORK", network]))
    model.load_state_dict(read_model_file(Path(path))["model"], strict=False)
    return model.eval()


@torch.no_grad()
def predict(model: torch.nn.Module, images: list[np.ndarray]) -> None:
    for image in images:
        model([{"image": torch.from_numpy(image).permute(2, 0, 1)}])


def main(path: str) -> None:
    keep_freed_memory()
    models = {network: build(path, network) for network in ("none", "bicubic", "esrgan", "eegan", "eesrgan")}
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
    main(sys.argv[1])
