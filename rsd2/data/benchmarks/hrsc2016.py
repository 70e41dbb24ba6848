"""HRSC2016: 2,976 oriented ships, in 1,061 images from Google Earth. As is usual, all kinds of ship are one class.

Papers train on `hrsc2016_trainval` and score `hrsc2016_test`.

Cite Z. Liu, L. Yuan, L. Weng and Y. Yang, "A High Resolution Optical Satellite Image Dataset for Ship Recognition and
Some New Baselines", ICPRAM 2017.
"""

from rsd2.data.benchmarks.benchmark import Benchmark

HRSC2016 = Benchmark(
    folders=("HRSC2016", "hrsc2016", "hrsc"),
    layout="`FullDataSet/{AllImages,Annotations}/` and `ImageSets/{train,val,test}.txt`",
    parts=("FullDataSet/AllImages", "FullDataSet/Annotations", "ImageSets"),  # Train and Test hold copies
    format="hrsc2016",
    classes=("ship",),
    shares={"train": 0.41, "val": 0.17, "test": 0.42},
)
