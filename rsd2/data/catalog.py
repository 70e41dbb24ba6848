"""Data sets in Detectron2's catalog."""

import functools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from rsd2.data.benchmarks import BENCHMARKS, nwpu_vhr10
from rsd2.data.benchmarks.chips import cut_chips
from rsd2.data.benchmarks.general import read_general, read_general_rows
from rsd2.data.benchmarks.halved import halve
from rsd2.data.dataset import Dataset, read_dataset
from rsd2.data.dicts import to_dicts
from rsd2.data.folders import Folders
from rsd2.errors import Rsd2Error
from rsd2.install import require_detectron2
from rsd2.io.labels.data_yaml import SPLITS
from rsd2.io.labels.options import ReadOptions

_SUFFIXES = (*SPLITS, "trainval")


def register_folder(
    name: str,
    path: str | Path,
    *,
    format: str | None = None,
    encoding: str | None = None,
    label_field: str | None = None,
) -> list[str]:
    """Read a folder of images and labels now, and register it with Detectron2, replacing any set of the same name.

    `name` is the whole folder. `name_train`, `name_val`, `name_trainval` and `name_test` are its splits; the first
    three are made with a seed if the folder has none. `name_chips` has the same splits, of squares cut around
    the objects that have masks. The keywords are the options of `rsd2 inspect`.

    Returns:
        The class names, in the order of their ids.
    """
    dataset = read_dataset(path, ReadOptions(format, encoding, label_field))
    _register(name, lambda: dataset, _SUFFIXES, dataset.classes)
    _register(f"{name}_chips", lambda: cut_chips(dataset), _SUFFIXES, dataset.classes)
    return list(dataset.classes)


def register_lazily(name: str, folders: Folders) -> None:
    """As `register_folder`, but read on first use: a model's config must load where its data is not."""
    _register(name, folders.read, _SUFFIXES)
    _register(f"{name}_chips", lambda: cut_chips(folders.read()), _SUFFIXES)


def register_benchmarks() -> None:
    """Register the published data sets, but for names that are taken. Reads no data."""
    for name, benchmark in BENCHMARKS.items():
        suffixes = _SUFFIXES if "train" in benchmark.shares else ("test",)
        _register(name, benchmark.read, suffixes, benchmark.classes, replace=False)
    nwpu = nwpu_vhr10.NWPU_VHR10
    _register("nwpu_vhr10_negative", nwpu_vhr10.read_negatives, (), nwpu.classes, replace=False)
    _register("nwpu_vhr10_half", lambda: halve(nwpu.read()), _SUFFIXES, nwpu.classes, replace=False)
    _register("nwpu_vhr10_outlined", nwpu_vhr10.read_outlined, _SUFFIXES, nwpu.classes, replace=False)
    _register("general", read_general, ("train", "val"), nwpu.classes, replace=False)
    _register("general_rows", read_general_rows, (), nwpu.classes, replace=False)
    chipped = nwpu_vhr10.CHIP_CLASSES
    _register(
        "nwpu_vhr10_chips", lambda: cut_chips(nwpu_vhr10.read_masks(), chipped), _SUFFIXES, chipped, replace=False
    )


def load_registered(name: str) -> tuple[list[dict[str, Any]], list[str]]:
    """The records and class names of any registered data set."""
    from detectron2.data import DatasetCatalog, MetadataCatalog

    if name not in DatasetCatalog:
        raise Rsd2Error(f"no data set is registered as {name!r}. docs/data.md lists rsd2's, and how to add your own")
    records = DatasetCatalog.get(name)  # some sets learn their classes as they load
    classes = MetadataCatalog.get(name).get("thing_classes")
    if classes is None:
        raise Rsd2Error(f"the data set {name} has no thing_classes in its metadata")
    return records, list(classes)


def _register(
    name: str,
    read: Callable[[], Dataset],
    suffixes: Iterable[str],
    classes: Iterable[str] | None = None,
    *,
    replace: bool = True,
) -> None:
    require_detectron2()
    from detectron2.data import DatasetCatalog, MetadataCatalog
    from detectron2.structures import BoxMode

    @functools.cache
    def read_once() -> Dataset:
        dataset = read()
        dataset.log_problems()
        return dataset

    def load(entry: str, split: str) -> list[dict[str, Any]]:
        dataset = read_once()
        MetadataCatalog.get(entry).thing_classes = list(dataset.classes)
        images = dataset.splits.get("val", []) if split == "val" else dataset.split(split)  # one small image has none
        return to_dicts(images, dataset.classes, BoxMode.XYXY_ABS)

    for entry, split in {name: "all", **{f"{name}_{suffix}": suffix for suffix in suffixes}}.items():
        if entry in DatasetCatalog and not replace:
            continue
        DatasetCatalog.pop(entry, None)
        MetadataCatalog.pop(entry, None)
        DatasetCatalog.register(entry, functools.partial(load, entry, split))
        if classes is not None:
            MetadataCatalog.get(entry).thing_classes = list(classes)
