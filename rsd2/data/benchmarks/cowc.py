"""COWC, Cars Overhead With Context: cars at 0.15 m a pixel, in six regions.

rsd2 reads COWC-M's patches of 256 px. As Rabbi et al. 2020 do, it keeps those of Potsdam and Toronto that show a car,
and takes their shares for the split. Every box is a square, so the order of width and height does not matter.

Cite T. N. Mundhenk, G. Konjevod, W. A. Sakla and K. Boakye, "A large contextual dataset for classification, detection
and counting of cars with deep learning", European Conference on Computer Vision, 785-800, 2016.
"""

from rsd2.data.benchmarks.benchmark import Benchmark
from rsd2.io.folder import fold
from rsd2.structures.labels import LabelledImage


def _shows_a_car_in_potsdam_or_toronto(image: LabelledImage) -> bool:
    return bool(image.labels) and fold(image.path.parent.name) in ("potsdam_isprs", "toronto_isprs")


COWC = Benchmark(
    folders=("DetectionPatches_256x256", "COWC/DetectionPatches_256x256", "COWC", "cowc"),
    layout="`{Potsdam_ISPRS,Toronto_ISPRS}/<scene>.<x>.<y>.jpg`, each with a `.txt` of `class cx cy h w`",
    format="yolo",
    classes=("car",),
    shares={"train": 0.64, "val": 0.16, "test": 0.2},
    keep=_shows_a_car_in_potsdam_or_toronto,
)
