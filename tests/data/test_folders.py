import logging
import math
import zlib
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from rsd2 import Rsd2Error
from rsd2.config.loading import default_config
from rsd2.data.dicts import to_dicts
from rsd2.data.folders import Folders
from rsd2.data.sampling.places import Places
from rsd2.evaluation.comparison import Comparison
from rsd2.io.labels.options import ReadOptions
from rsd2.structures.detections import Detections
from rsd2.structures.pyramid import Pyramid
from rsd2.structures.upright import UprightBoxes
from tests.helpers import write_files


def folder(root, **images):
    """Each keyword is an image's name, such as train_a, with the classes of its objects."""
    files = {}
    for name, classes in images.items():
        stem = name.replace("_", "/")
        objects = "".join(
            f"<object><name>{label}</name><bndbox><xmin>{10 * n + 1}</xmin><ymin>1</ymin><xmax>{10 * n + 8}</xmax>"
            "<ymax>9</ymax></bndbox></object>"
            for n, label in enumerate(classes)
        )
        width = 64 + zlib.crc32(f"{root.name}/{name}".encode()) % 32  # or two folders would hold copies
        files |= {f"{stem}.png": (width, 64), f"{stem}.xml": f"<annotation>{objects}</annotation>"}
    return write_files(root, files)


@pytest.fixture
def town(tmp_path):
    return folder(tmp_path / "town", train_a=["car", "0"], train_b=["0"], val_c=["car"])


@pytest.fixture
def port(tmp_path):
    return folder(tmp_path / "port", train_a=["ship", "0"], val_d=["ship"], test_e=["0"])


def unlabelled(images):
    return [(image.folder, image.path.stem, sorted(image.unlabelled)) for image in images]


def test_each_folder_keeps_its_splits_and_answers_for_its_own_classes(town, port):
    dataset = Folders([town, port]).read()
    assert dataset.classes == ["0", "car", "ship"]
    assert unlabelled(dataset.split("train")) == [(0, "a", ["ship"]), (0, "b", ["ship"]), (1, "a", ["car"])]
    assert unlabelled(dataset.split("val")) == [(0, "c", ["ship"]), (1, "d", ["car"])]
    assert [len(dataset.split(name)) for name in ("test", "trainval", "all")] == [1, 5, 6]


def test_a_folder_with_no_splits_is_split_beside_one_that_has_them(town, tmp_path):
    loose = folder(tmp_path / "loose", **{name: ["ship"] for name in "vwxyz"})
    splits = Folders([town, loose]).read().splits
    assert [Counter(image.folder for image in splits[name]) for name in ("train", "val")] == [
        {0: 2, 1: 4},
        {0: 1, 1: 1},
    ]


@pytest.mark.parametrize("called", ["port", "./port", "port/", "{port}"])
def test_a_class_is_renamed_everywhere_or_in_one_folder(town, port, called, monkeypatch):
    monkeypatch.chdir(town.parent)
    dataset = Folders([town, port], rename=[(called.format(port=port) + ":0", "ship"), ("0", "car")]).read()
    assert dataset.classes == ["car", "ship"]
    names = Counter((image.folder, label.name) for image in dataset.images for label in image.labels)
    assert names == {(0, "car"): 4, (1, "ship"): 4}


def test_a_name_may_hold_a_colon(town, tmp_path):
    tagged = folder(tmp_path / "osm", train_a=["town:car"], val_b=["town:car"])
    assert Folders([town, tagged], rename=[("town:car", "van")]).read().classes == ["0", "car", "van"]
    assert Folders([town, tagged], rename=[("osm:town:car", "car")]).read().classes == ["0", "car"]


def test_a_sparse_class_is_labelled_only_where_it_has_an_object(town):
    dataset = Folders([town], rename=[("car", "vehicle")], sparse_classes=["town:car"]).read()
    assert unlabelled(dataset.images) == [(0, "a", []), (0, "b", ["vehicle"]), (0, "c", [])]


def test_a_class_may_be_labelled_from_a_size_up_or_known_to_be_absent(town, port):
    rules = [("port:ship", 12), ("ship", 0), ("town:vehicle", 5)]
    dataset = Folders([town, port], rename=[("car", "vehicle")], labelled_from=rules).read()
    assert [image.unlabelled for image in dataset.split("val")] == [{"vehicle": 5}, {"vehicle": math.inf, "ship": 12}]


def test_a_folder_with_no_objects_is_background_for_every_class(town, tmp_path):
    empty = folder(tmp_path / "empty", train_a=[], val_b=[])
    assert not any(image.unlabelled for image in Folders([town, empty]).read().images)


def test_an_image_that_one_label_file_trains_on_is_not_held_out_by_another(tmp_path):
    def table(label, names):
        return "image_path,xmin,ymin,xmax,ymax,label\n" + "".join(f"{name}.png,1,1,9,9,{label}\n" for name in names)

    files = {f"{name}.png": (32, 32) for name in "abcdefghij"}
    write_files(tmp_path, files | {"cars.csv": table("car", "abcdefghij"), "trees.csv": table("tree", "abcde")})
    splits = Folders([tmp_path / "cars.csv", tmp_path / "trees.csv"]).read().splits
    trained, held_out = ({image.path for image in splits[name]} for name in ("train", "val"))
    assert held_out and not held_out & trained


def test_classes_that_differ_in_case_are_one_and_other_spellings_are_warned_of(town, tmp_path, caplog):
    other = folder(tmp_path / "other", train_a=["Car"], val_b=["c-a-r"])
    with caplog.at_level(logging.WARNING):
        (dataset := Folders([town, other]).read()).log_problems()
    assert dataset.classes == ["0", "car", "c-a-r"] and "`car` and `c-a-r` are two classes" in caplog.text


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rename": [("bus", "car")]}, "a class to rename is 'bus', but .*town has 0, car; .*port has 0, ship"),
        ({"rename": [("port:car", "van")]}, "a class to rename is 'port:car'"),
        ({"rename": [(":car", "van")]}, "a class to rename is ':car'"),
        ({"rename": [("car", "")]}, "pairs of an old name and a new one"),
        ({"rename": ["ab"]}, "pairs of an old name and a new one"),
        ({"sparse_classes": ["bus"]}, "SPARSE_CLASSES is 'bus'"),
        ({"sparse_classes": [0]}, "must list names"),
        ({"labelled_from": [("port:bus", 3)]}, "LABELLED_FROM is 'port:bus'"),
        ({"labelled_from": [("car", -1)]}, "pairs of a class and pixels"),
        ({"labelled_from": ["car", 3]}, "pairs of a class and pixels"),
    ],
)
def test_a_wrong_name_is_refused(town, port, settings, message):
    with pytest.raises(Rsd2Error, match=message):
        Folders([town, port], **settings).read()


def test_a_folder_cannot_count_twice(town):
    with pytest.raises(Rsd2Error, match="is given twice"):
        Folders([town, town / ".." / "town"]).read()


def test_a_config_holds_all_that_is_needed_to_read_them_again(town, port):
    options = ReadOptions("voc", "cp1251", "kind", "area.gpkg", split="images", labels="")
    folders = Folders([town, port], options, [["port:0", "1"]], ["car"], [["port:car", 8]])
    cfg = default_config()
    cfg.merge_from_list([word for pair in folders.settings().items() for word in pair])
    assert Folders.from_config(cfg) == folders


def test_a_small_folder_gets_its_share_of_the_crops(tmp_path):
    large = folder(tmp_path / "large", **{f"train_{n}": list("abcd") for n in range(12)}, val_v=["a"])
    small = folder(tmp_path / "small", train_s=["a"], val_v=["a"])
    dataset = Folders([large, small]).read()
    records = to_dicts(dataset.split("train"), dataset.classes)
    np.random.seed(0)
    for background in (0, 1):
        places = Places(records, 0, Pyramid(), background, 0)
        drawn = [Path(records[places.choose(32, 1).number]["file_name"]).stem for _ in range(900)]
        assert drawn.count("s") == pytest.approx(300, abs=45)  # the roots of 4 classes and of 1


def test_a_detection_of_an_unlabelled_class_is_no_false_positive(town, port):
    dataset = Folders([town, port]).read()
    one_of_each = Detections(UprightBoxes(np.tile([40.0, 40, 50, 50], (3, 1))), np.full(3, 0.9), np.arange(3))
    comparison = Comparison.of(to_dicts(dataset.split("val"), dataset.classes), [one_of_each] * 2)
    kept = [[dataset.classes[number] for number in in_image.classes] for in_image in comparison.detections]
    assert kept == [["0", "car"], ["0", "ship"]]


def test_nor_is_one_too_small_to_have_a_label(town):
    dataset = Folders([town], labelled_from=[("car", 10)]).read()
    boxes = np.array([[40.0, 40, 49, 49], [40, 40, 50, 50], [40, 40, 49, 49]])
    found = Detections(UprightBoxes(boxes), np.array([0.9, 0.8, 0.7]), np.array([1, 1, 0]))
    (kept,) = Comparison.of(to_dicts(dataset.split("val"), dataset.classes), [found]).detections
    assert kept.scores.tolist() == [0.8, 0.7]
