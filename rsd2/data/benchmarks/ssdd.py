"""SSDD: ships in 1,160 radar images of about 500 px, with the rotated boxes of its official release.

It has 928 images to train on, which are `ssdd_trainval`, and 232 to test on.

Cite T. Zhang, X. Zhang, J. Li and others, "SAR Ship Detection Dataset (SSDD): Official Release and Comprehensive Data
Analysis", Remote Sensing 13(18) 3690, 2021.
"""

from rsd2.data.benchmarks.benchmark import Benchmark

_ROOTS = ("Official-SSDD-OPEN/", "SSDD/Official-SSDD-OPEN/", "SSDD/", "ssdd/", "")

SSDD = Benchmark(
    folders=(*(f"{root}RBox_SSDD/voc_style" for root in _ROOTS), "SSDD", "ssdd"),
    layout="`JPEGImages/`, `Annotations/` and `ImageSets/Main/{train,test}.txt`",
    parts=("JPEGImages", "Annotations", "ImageSets"),  # JPEGImages_test and the like hold copies
    format=None,
    classes=("ship",),
    shares={"train": 0.64, "val": 0.16, "test": 0.2},
)
