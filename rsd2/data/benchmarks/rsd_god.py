"""RSD-GOD: 40,990 objects of five classes, in 18,187 images that are mostly 300 to 600 px wide.

The images are of several resolutions, from Google Earth and other sources. It has its own split, with the test images
from other sites.

Cite S. Zhuang, P. Wang, B. Jiang, G. Wang and C. Wang, "A Single Shot Framework with Multi-Scale Feature Fusion for
Geospatial Object Detection", Remote Sensing 11(5) 594, 2019.
"""

from rsd2.data.benchmarks.benchmark import Benchmark

RSD_GOD = Benchmark(
    folders=("RSD-GOD", "rsd_god"),
    layout="`{trainingsets,validationsets,testingsets}/{image,xml}/`",
    format="voc",
    classes=("airport", "helicopter", "oiltank", "plane", "warship"),
    shares={"train": 0.35, "val": 0.15, "test": 0.5},
)
