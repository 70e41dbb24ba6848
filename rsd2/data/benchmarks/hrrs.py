"""HRRS: 184 airplanes in 47 images. 105 of them are partly hidden by cloud, a hangar or the image's border.

Ren et al. 2018 only test on it, so it has no other split.

Cite S. Qiu, G. Wen and Y. Fan, "Occluded object detection in high-resolution remote sensing images using partial
configuration object model", IEEE Journal of Selected Topics in Applied Earth Observations and Remote Sensing 10,
1909-1925, 2017.
"""

from rsd2.data.benchmarks.benchmark import Benchmark

HRRS = Benchmark(
    folders=("HRRS", "hrrs"),
    layout="images, each with a `.txt` of `x1 y1 x2 y2 r`",
    format="hrrs",
    classes=("airplane",),
    shares={"test": 1.0},
)
