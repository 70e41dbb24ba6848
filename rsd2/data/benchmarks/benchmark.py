"""The data sets of the five papers: where each is expected, and what its files leave unsaid."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import shapely

from rsd2.data.dataset import Dataset, read_dataset
from rsd2.errors import FileError, Rsd2Error
from rsd2.io.folder import fold, is_image, walk
from rsd2.io.labels.formats import nwpu
from rsd2.io.labels.reading import ReadOptions
from rsd2.io.rasters.header import read_header
from rsd2.structures.labels import Label, LabelledImage

_SAME_OBJECT_IOU = 0.3  # low, since the masks are tight and the boxes loose


@dataclass(frozen=True)
class Benchmark:
    folders: tuple[str, ...]  # under $DETECTRON2_DATASETS; the first that exists
    layout: str
    format: str | None
    classes: tuple[str, ...]  # a single class takes every label
    shares: dict[str, float]  # of the seeded split, where the folder has none
    keep: Callable[[LabelledImage], bool] = lambda image: True

    def find(self) -> Path:
        root = Path(os.environ.get("DETECTRON2_DATASETS", "datasets")).expanduser()
        for folder in self.folders:
            if (root / folder).is_dir():
                return root / folder
        raise Rsd2Error(
            f"expected a data set at {root / self.folders[0]}, holding {self.layout}. "
            "Set DETECTRON2_DATASETS to the folder that contains it."
        )

    def read(self) -> Dataset:
        folder = self.find()
        try:
            dataset = read_dataset(folder, ReadOptions(self.format))
        except FileError as error:
            raise Rsd2Error(f"{error}. The expected layout is {self.layout}.") from error
        names = {_plain(name): name for name in self.classes}
        renamed = {name: self.classes[0] if len(names) == 1 else names.get(_plain(name)) for name in dataset.classes}
        if unknown := [name for name in renamed if renamed[name] is None]:
            raise FileError(folder, f"has the classes {unknown}, but this data set's are {list(self.classes)}")
        images = [image for image in dataset.images if self.keep(image)]
        if not images:
            raise FileError(folder, f"has no usable images. The expected layout is {self.layout}.")
        dataset = replace(dataset, images=images).renamed({old: str(new) for old, new in renamed.items()})
        problems = [problem for problem in dataset.problems if problem.kind not in ("unused class", "no class names")]
        return replace(dataset, classes=list(self.classes), problems=problems, shares=self.shares)


def _plain(name: str) -> str:
    return "".join(filter(str.isalnum, fold(name))).replace("airplane", "plane")


def _in_cowc_study(image: LabelledImage) -> bool:
    """Rabbi et al. use the patches of Potsdam and Toronto that show a car."""
    return bool(image.labels) and fold(image.path.parent.name) in ("potsdam_isprs", "toronto_isprs")


BENCHMARKS = {
    # Cheng, Han, Zhou and Guo, ISPRS Journal 98, 2014. For research only.
    "nwpu_vhr10": Benchmark(
        ("NWPU VHR-10 dataset", "NWPU VHR-10", "nwpu_vhr10"),
        "`positive image set/001.jpg`, `ground truth/001.txt` and optionally `splits/{train,val,test}.txt`",
        "nwpu",
        nwpu.CLASSES,
        {"train": 0.2, "val": 0.2, "test": 0.6},
    ),
    # COWC-M's patches, with the shares of Rabbi et al. 2020. Every box is a square, so the order of w and h is moot.
    "cowc": Benchmark(
        ("DetectionPatches_256x256", "COWC/DetectionPatches_256x256", "COWC", "cowc"),
        "`{Potsdam_ISPRS,Toronto_ISPRS}/<scene>.<x>.<y>.jpg`, each with a `.txt` of `class cx cy h w`",
        "yolo",
        ("car",),
        {"train": 0.64, "val": 0.16, "test": 0.2},
        _in_cowc_study,
    ),
    # Oil and gas storage tanks, Rabbi et al. 2020.
    "ogst": Benchmark(
        ("OGST", "ogst"),
        "PNG tiles, each with a `.txt` of `1 xmin ymin xmax ymax`",
        "pixel",
        ("tank",),
        {"train": 0.81, "val": 0.09, "test": 0.1},
    ),
    # Zhuang et al. 2019.
    "rsd_god": Benchmark(
        ("RSD-GOD", "rsd_god"),
        "`{trainingsets,validationsets,testingsets}/{image,xml}/`",
        "voc",
        ("airport", "helicopter", "oiltank", "plane", "warship"),
        {"train": 0.35, "val": 0.15, "test": 0.5},
    ),
    # Ren et al. 2018.
    "sorsi": Benchmark(
        ("SORSI", "sorsi"),
        "images with labels of `ship` and `plane`, in any format that `rsd2 inspect` reads",
        None,
        ("ship", "plane"),
        {"train": 0.6, "val": 0.2, "test": 0.2},
    ),
    # Occluded airplanes. Ren et al. 2018 only test on it.
    "hrrs": Benchmark(
        ("HRRS", "hrrs"),
        "images, each with a `.txt` of `x1 y1 x2 y2 r`",
        "hrrs",
        ("airplane",),
        {"test": 1.0},
    ),
}


def nwpu_negatives() -> Dataset:
    """NWPU VHR-10's 150 images with no objects."""
    folder = BENCHMARKS["nwpu_vhr10"].find()
    paths = [path for path in walk(folder) if is_image(path) and nwpu.is_negative(path)]
    if not paths:
        raise FileError(folder, "has no `negative image set/`")
    images = [LabelledImage(path, *read_header(path).upright_size) for path in paths]
    return Dataset(folder, "nwpu", list(nwpu.CLASSES), images, [])


def nwpu_masks() -> Dataset:
    """NWPU VHR-10 with the instance masks of Su, Wei and co-authors (IGARSS 2019), in the splits of its boxes."""
    benchmark = BENCHMARKS["nwpu_vhr10"]
    boxes = benchmark.read()
    file = benchmark.find().parent / "nwpu_masks/annotations.json"
    if not file.is_file():
        raise Rsd2Error(f"expected the COCO file of NWPU VHR-10's instance masks at {file}")
    masks = read_dataset(file, ReadOptions("coco"), boxes.root)
    names = {_plain(name): name for name in boxes.classes}
    masks = masks.renamed({name: names.get(_plain(name), name) for name in masks.classes})
    splits = {image.path: {name} for name, images in boxes.splits.items() for image in images}
    return replace(masks, images=[replace(image, splits=splits.get(image.path, set())) for image in masks.images])


def nwpu_outlined() -> Dataset:
    """NWPU VHR-10's own boxes, each with the outline of its mask, so that training can turn them by any angle."""
    boxes = BENCHMARKS["nwpu_vhr10"].read()
    masks = {image.path: image.labels for image in nwpu_masks().images}
    images = [
        replace(image, labels=[_outlined(label, masks.get(image.path, [])) for label in image.labels])
        for image in boxes.images
    ]
    return replace(boxes, images=images)


def _outlined(label: Label, masks: list[Label]) -> Label:
    def iou(mask: Label) -> float:
        ours = shapely.box(*label.box)
        theirs = shapely.box(*mask.box)
        return (ours & theirs).area / (ours | theirs).area if mask.name == label.name else 0.0

    best = max(masks, key=iou, default=None)
    return label._replace(outline=best.outline) if best and iou(best) >= _SAME_OBJECT_IOU else label
