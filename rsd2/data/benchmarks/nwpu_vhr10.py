"""NWPU VHR-10: ten classes of object, in 650 images with objects and 150 without. For research only.

The images are from Google Earth at 0.5 to 2 m a pixel, and from Vaihingen's colour-infrared data at 0.08 m. No split
was published. The papers take 20% to train on, 20% to validate on and 60% to test on.

Cite G. Cheng, J. Han, P. Zhou and L. Guo, "Multi-class geospatial object detection and geographic image classification
based on collection of part detectors", ISPRS Journal of Photogrammetry and Remote Sensing 98, 119-132, 2014. The
instance masks are by H. Su, S. Wei and co-authors, IGARSS 2019.
"""

from dataclasses import replace

import numpy as np

from rsd2.data.benchmarks.benchmark import Benchmark
from rsd2.data.dataset import Dataset, read_dataset
from rsd2.errors import FileError, Rsd2Error
from rsd2.io.folder import is_image, walk
from rsd2.io.labels.formats import nwpu
from rsd2.io.labels.options import ReadOptions
from rsd2.io.rasters.header import read_header
from rsd2.structures.labels import Label, LabelledImage
from rsd2.structures.upright import UprightBoxes

NWPU_VHR10 = Benchmark(
    folders=("NWPU VHR-10 dataset", "NWPU VHR-10", "nwpu_vhr10"),
    layout="`positive image set/001.jpg`, `ground truth/001.txt` and optionally `splits/{train,val,test}.txt`",
    format="nwpu",
    classes=nwpu.CLASSES,
    shares={"train": 0.2, "val": 0.2, "test": 0.6},
)
CHIP_CLASSES = nwpu.CLASSES[:3]  # airplanes, ships and storage tanks, as in Lei et al. 2019

_SAME_OBJECT_IOU = 0.3  # low, since the masks are tight and the boxes loose


def read_negatives() -> Dataset:
    """The 150 images with no objects."""
    folder = NWPU_VHR10.find()
    paths = [path for path in walk(folder) if is_image(path) and nwpu.is_negative(path)]
    if not paths:
        raise FileError(folder, "has no `negative image set/`")
    images = [LabelledImage(path, *read_header(path).upright_size) for path in paths]
    return Dataset(folder, "nwpu", list(nwpu.CLASSES), images, [])


def read_masks() -> Dataset:
    """The instance masks, in the splits of the boxes."""
    boxes = NWPU_VHR10.read()
    file = NWPU_VHR10.find().parent / "nwpu_masks/annotations.json"
    if not file.is_file():
        raise Rsd2Error(f"expected the COCO file of NWPU VHR-10's instance masks at {file}")
    masks = read_dataset(file, ReadOptions("coco"), boxes.root)
    masks = masks.renamed({name: NWPU_VHR10.class_named(name) for name in masks.classes})
    splits = {image.path: {name} for name, images in boxes.splits.items() for image in images}
    return replace(masks, images=[replace(image, splits=splits.get(image.path, set())) for image in masks.images])


def read_outlined() -> Dataset:
    """The data set's own boxes, each with the outline of its mask, so that training can turn them by any angle."""
    boxes = NWPU_VHR10.read()
    masks = {image.path: image.labels for image in read_masks().images}
    images = [
        replace(image, labels=[_outlined(label, masks.get(image.path, [])) for label in image.labels])
        for image in boxes.images
    ]
    return replace(boxes, images=images)


def _outlined(label: Label, masks: list[Label]) -> Label:
    """`label` with the outline of the mask of its class that it overlaps best, if any does well enough."""
    masks = [mask for mask in masks if mask.name == label.name]
    if not masks:
        return label
    ious = UprightBoxes(np.array([mask.box for mask in masks])).iou(UprightBoxes(np.array(label.box)))
    best = masks[ious.argmax()]
    return label._replace(outline=best.outline, mask=best.mask) if ious.max() >= _SAME_OBJECT_IOU else label
