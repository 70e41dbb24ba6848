#!/usr/bin/env python
"""Draw RECNN's saliency target, its predicted saliency, and the heat map of its shared features, side by side."""

import argparse
import sys
from pathlib import Path

import numpy as np
import torch
from matplotlib import colormaps
from PIL import Image

from rsd2.cli.guard import guarded
from rsd2.cli.options import add_overwrite
from rsd2.errors import FileError
from rsd2.install import require_detectron2
from rsd2.io.rasters.raster import Raster
from rsd2.structures.detections import Detections
from rsd2.visualization.pictures import add_detections, picture_file, save_picture, side_by_side

LARGEST_SIDE = 2048  # a larger image is reduced first
PANEL_SIDE = 480


def main() -> None:
    """Draw the panels for the command line's image and model."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image", type=Path)
    parser.add_argument("--model", type=Path, required=True)
    parser.add_argument("-o", "--output", type=Path, required=True, help="a .png or .jpg file")
    parser.add_argument("--score-threshold", type=float, default=0.3)
    add_overwrite(parser, "the picture")
    args = parser.parse_args()
    output = picture_file(args.output, args.overwrite)
    output.check()
    require_detectron2()
    from rsd2.data.settings import to_model_input
    from rsd2.data.targets.masks import Masks
    from rsd2.modeling.meta_arch.recnn import RECNN
    from rsd2.runtime.model import ModelFile
    from rsd2.scene.jobs import Setup

    detector = Setup(ModelFile(args.model), args.score_threshold, onnx=False).load()
    model = detector.model
    if not isinstance(model, RECNN):
        raise FileError(args.model, "is not a RECNN model")
    with Raster(args.image, detector.pixels) as raster, Raster(args.image) as in_colour:
        image = to_model_input(raster.overview(LARGEST_SIDE), detector.image_format)
        picture = Image.fromarray(in_colour.overview(PANEL_SIDE))
    inputs = [{"image": image, "width": picture.width, "height": picture.height}]
    model.return_saliency = model.branch is not None
    with torch.no_grad():
        result = model(inputs)[0]
        images = model.preprocess(inputs)
        shared = model.backbone(images.tensor)[model.in_features[-1]].abs().mean(dim=1, keepdim=True)
    height, width = images.image_sizes[0]
    heat = torch.nn.functional.interpolate(shared, images.tensor.shape[2:], mode="bilinear")[0, 0, :height, :width]

    def panel(values: np.ndarray, colours: str = "gray") -> Image.Image:
        return Image.fromarray(colormaps[colours](values.astype(float), bytes=True)[..., :3]).resize(picture.size)

    panels = {
        "detections": add_detections(picture.copy(), Detections.from_instances(result["instances"]), detector.classes),
        "saliency target": panel(Masks("saliency", pixels=detector.pixels).read({"file_name": str(args.image)})),
    }
    if "sem_seg" in result:
        panels["predicted saliency"] = panel(result["sem_seg"].softmax(dim=0)[1].cpu().numpy())
    heat = (heat - heat.min()) / (heat.max() - heat.min()).clamp(min=1e-9)
    panels["shared features"] = Image.blend(picture, panel(heat.cpu().numpy(), "turbo"), 0.6)
    with output.writing() as scratch:
        save_picture(side_by_side(panels), scratch)


if __name__ == "__main__":
    sys.exit(guarded(main))
