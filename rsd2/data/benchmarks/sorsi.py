"""SORSI: 5,216 images of ships and 706 of planes.

The deformable detector's paper trains on 80% and tests on the rest, so its training set is `sorsi_trainval`.

Cite Y. Ren, C. Zhu and S. Xiao, "Small Object Detection in Optical Remote Sensing Images via Modified Faster R-CNN",
Applied Sciences 8, 813, 2018.
"""

from rsd2.data.benchmarks.benchmark import Benchmark

SORSI = Benchmark(
    folders=("SORSI", "sorsi"),
    layout="images with labels of `ship` and `plane`, in any format that `rsd2 inspect` reads",
    format=None,
    classes=("ship", "plane"),
    shares={"train": 0.6, "val": 0.2, "test": 0.2},
)
