"""Deformable convolution and RoIAlign against torchvision's, forward and backward, as ratios within one run."""

from collections.abc import Callable

import torch
import torchvision
from tabulate import tabulate
from timing import median_seconds

from rsd2.memory import keep_freed_memory
from rsd2.ops.bilinear import deform_conv, roi_align

Layer = Callable[[], torch.Tensor]


def compare(work: str, ours: Layer, theirs: Layer, *inputs: torch.Tensor) -> tuple[str, float, float, float, float]:
    """A row of the table: the work, both times in ms, their ratio, and the largest relative error."""

    def both_ways(layer: Layer) -> list[torch.Tensor]:
        result = layer()
        return [result, *torch.autograd.grad(result, inputs, result.detach())]

    pairs = zip(both_ways(ours), both_ways(theirs), strict=True)
    error = max(((first - second).norm() / second.norm()).item() for first, second in pairs)
    times = median_seconds({"ours": lambda: both_ways(ours), "theirs": lambda: both_ways(theirs)}, rounds=5)
    return work, 1000 * times["ours"], 1000 * times["theirs"], times["theirs"] / times["ours"], error


def main() -> None:
    """Print the table."""
    torch.manual_seed(0)
    keep_freed_memory()
    shapes = (1, 512, 19, 32), (1, 18, 19, 32), (512, 512, 3, 3), (1, 256, 76, 128)
    x, offsets, weight, features = (torch.randn(shape, requires_grad=True) for shape in shapes)
    corners = torch.rand(128, 2) * 500
    rois = torch.cat([torch.zeros(128, 1), corners, corners + 16 + torch.rand(128, 2) * 90], dim=1)
    rows = [
        compare(
            "deformable 3x3, 512 channels, 19x32",
            lambda: deform_conv(x, offsets, weight, 1, (1, 1)),
            lambda: torchvision.ops.deform_conv2d(x, offsets, weight, padding=1),
            x,
            offsets,
            weight,
        ),
        compare(
            "RoIAlign, 128 boxes, 256 channels, 7x7",
            lambda: roi_align(features, rois, 7, 1 / 8, 2),
            lambda: torchvision.ops.roi_align(features, rois, 7, 1 / 8, 2, aligned=True),
            features,
        ),
    ]
    headers = "work", "ms", "torchvision, ms", "ratio", "largest relative error"
    print(tabulate(rows, headers, "github", floatfmt=("", ".0f", ".0f", ".1f", ".0e")))


if __name__ == "__main__":
    main()
