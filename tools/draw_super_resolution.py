#!/usr/bin/env python
"""Draw the low-resolution input, intermediate image, edges, final image and detections side by side."""

import argparse
import sys
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from rsd2.cli.guard import guarded
from rsd2.cli.options import add_overwrite
from rsd2.errors import FileError
from rsd2.install import require_detectron2
from rsd2.io.rasters.raster import Raster, Window
from rsd2.ops import laplacian
from rsd2.structures.detections import Detections
from rsd2.visualization.pictures import add_detections, picture_file, save_picture, side_by_side

LARGEST_SIDE = 512  # of a panel; of a larger image, the middle is shown


def main() -> None:
    """Draw the panels for the command line's image and model."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image", type=Path)
    parser.add_argument("--model", type=Path, required=True)
    parser.add_argument("-o", "--output", type=Path, required=True, help="a .png or .jpg file")
    parser.add_argument("--downscale", action="store_true", help="the image is of high resolution: reduce it first")
    parser.add_argument("--score-threshold", type=float, default=0.3)
    add_overwrite(parser, "the picture")
    args = parser.parse_args()
    output = picture_file(args.output, args.overwrite)
    output.check()
    require_detectron2()
    from rsd2.data.augmentations.low_resolution import downscale
    from rsd2.data.settings import to_model_input
    from rsd2.modeling.meta_arch.super_resolution import SuperResolutionDetector
    from rsd2.modeling.super_resolution.networks import FACTOR
    from rsd2.runtime.model import ModelFile
    from rsd2.scene.jobs import Setup

    detector = Setup(ModelFile(args.model), args.score_threshold, onnx=False).load()
    model = detector.model
    if not isinstance(model, SuperResolutionDetector):
        raise FileError(args.model, "is not a super-resolving model")
    with Raster(args.image, detector.pixels) as raster:
        side = LARGEST_SIDE if args.downscale else LARGEST_SIDE // FACTOR
        width = min(side, raster.width)
        height = min(side, raster.height)
        pixels = raster.read(Window((raster.width - width) // 2, (raster.height - height) // 2, width, height))
    image = to_model_input(downscale(pixels, FACTOR) if args.downscale else pixels, detector.image_format)
    height, width = (FACTOR * length for length in image.shape[1:])
    with torch.no_grad():
        intermediate, final = model.generator(image[None].to(model.device) / 255)
        (result,) = model([{"image": image, "height": height, "width": width}])

    def picture(values: torch.Tensor) -> Image.Image:
        bands = values[0, :3] if values.shape[1] >= 3 else values[0, [0, 0, 0]]
        bands = bands.flip(0) if detector.image_format == "BGR" and values.shape[1] == 3 else bands
        array = (bands.clamp(0, 1) * 255).round().permute(1, 2, 0).cpu().numpy().astype(np.uint8)
        return Image.fromarray(array).resize((width, height), Image.Resampling.NEAREST)

    panels = {
        "low resolution": picture(image[None] / 255),
        "intermediate": picture(intermediate),
        "enhanced edges (x8)": picture(0.5 + 8 * (final - intermediate + laplacian(intermediate))),
        "final": picture(final),
        "detections": add_detections(picture(final), Detections.from_instances(result["instances"]), detector.classes),
    }
    with output.writing() as scratch:
        save_picture(side_by_side(panels), scratch)


if __name__ == "__main__":
    sys.exit(guarded(main))
