"""DOTA 1.0: 188,282 oriented objects of 15 classes, in 2,806 aerial images of about 800 to 4,000 px.

The test images have no public labels, and are scored by the authors' server. It is for academic use only.

Cite G.-S. Xia, X. Bai, J. Ding, Z. Zhu, S. Belongie, J. Luo, M. Datcu, M. Pelillo and L. Zhang, "DOTA: A Large-scale
Dataset for Object Detection in Aerial Images", CVPR 2018.
"""

from rsd2.data.benchmarks.benchmark import Benchmark

DOTA = Benchmark(
    folders=("DOTA", "dota"),
    layout="`{train,val}/{images,labelTxt}/`",
    # The download also has upright labels, and those of version 1.5, for the same images.
    parts=tuple(
        f"{split}/{part}" for split in ("train", "val") for part in ("images", "labelTxt", "labelTxt-v1.0/labelTxt")
    ),
    format="dota",
    classes=(
        "plane",
        "baseball-diamond",
        "bridge",
        "ground-track-field",
        "small-vehicle",
        "large-vehicle",
        "ship",
        "tennis-court",
        "basketball-court",
        "storage-tank",
        "soccer-ball-field",
        "roundabout",
        "harbor",
        "swimming-pool",
        "helicopter",
    ),
    shares={"train": 0.75, "val": 0.25},
)
