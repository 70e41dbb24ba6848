"""OGST: 1,671 oil and gas storage tanks in Alberta, in 760 tiles of 512 px at 0.3 m a pixel, from Bing's imagery.

Its authors test on a tenth, and validate on a tenth of the rest.

Cite J. Rabbi, N. Ray, M. Schubert, S. Chowdhury and D. Chao, "Small-Object Detection in Remote Sensing Images with
End-to-End Edge-Enhanced GAN and Object Detector Network", Remote Sensing 12(9) 1432, 2020.
"""

from rsd2.data.benchmarks.benchmark import Benchmark

OGST = Benchmark(
    folders=("OGST", "ogst"),
    layout="PNG tiles, each with a `.txt` of `1 xmin ymin xmax ymax`",
    format="pixel",
    classes=("tank",),
    shares={"train": 0.81, "val": 0.09, "test": 0.1},
)
