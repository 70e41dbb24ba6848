"""A data.yaml means what it means in Ultralytics, when rsd2 reads one and when it writes one."""

import numpy as np
import pytest
import rasterio
import yaml

import rsd2
from rsd2 import Rsd2Error
from rsd2.data.dataset import read_dataset
from tests.helpers import UTM, write_files, write_raster


def labelled(*stems, line="0 0.5 0.5 0.2 0.2"):
    return {f"{stem}.png": (20, 20) for stem in stems} | {
        f"{stem.replace('images', 'labels')}.txt": line for stem in stems
    }


def splits(path):
    return {name: [image.path.stem for image in images] for name, images in read_dataset(path).given_splits.items()}


@pytest.mark.parametrize(
    ("place", "path"),
    [
        ("", "datasets/cars"),
        ("", "cars"),
        ("configs", "../datasets/cars"),
        ("configs", "{root}/datasets/cars"),
        ("", "C:\\old\\datasets\\cars"),
    ],
)
@pytest.mark.parametrize("named", ["file", "folder"])
def test_path_says_where_the_set_is_and_those_beside_it_are_not_read(tmp_path, place, path, named):
    files = labelled("datasets/cars/images/train/a", "datasets/cars/images/val/b", "datasets/cars/images/spare/c")
    files |= labelled("datasets/ships/images/train/a", line="7 0.5 0.5 0.2 0.2") | {
        "datasets/cars/classes.txt": "stale"
    }
    text = f"path: {path.format(root=tmp_path)}\ntrain: images/train\nval: images/val\ntest:\nnames: [car]"
    write_files(write_files(tmp_path, files) / place, {"cars.yaml": text})
    source = tmp_path / place / ("cars.yaml" if named == "file" else "")
    assert splits(source) == {"train": ["a"], "val": ["b"]} and rsd2.inspect(source)["classes"] == {"car": 2}


def test_a_path_that_leads_nowhere_is_named(tmp_path):
    write_files(tmp_path, labelled("ships/images/a") | {"cars.yaml": "path: cars\ntrain: images\nnames: [car]"})
    with pytest.raises(Rsd2Error, match="its `path` is no folder"):
        read_dataset(tmp_path / "cars.yaml")


@pytest.mark.parametrize(
    "text",
    [
        "train: fold1.txt\nval: [fold2.txt]",
        "train: [images/val/deep, images/x]\nval: images/train",
        "train: [../images/val, ./images/x/]\nval: ../images/train",
    ],
)
def test_train_and_val_are_the_splits_whatever_their_folders_and_lists_are_called(tmp_path, text):
    lists = {"fold1.txt": "./images/val/deep/a.png\n/old/images/x/b.png\n", "fold2.txt": "./images/train/c.png"}
    files = labelled("images/val/deep/a", "images/x/b", "images/train/c", "images/train_old/d")
    write_files(tmp_path, files | lists | {"data.yaml": f"{text}\nnames: [car]"})
    assert splits(tmp_path) == splits(tmp_path / "data.yaml") == {"train": ["a", "b"], "val": ["c"]}


@pytest.mark.parametrize("folders", [["images"], ["train/images", "test/images"]])
def test_a_conversion_has_the_val_that_training_would_hold_out(tmp_path, folders):
    data = write_files(
        tmp_path / "data", labelled(*(f"{folder}/{folder[:2]}{n}" for folder in folders for n in range(10)))
    )
    output = rsd2.convert(data, tmp_path / "yolo")
    held_out = [image.path.stem for image in read_dataset(data).splits["val"]]
    listed = (output / yaml.safe_load((output / "data.yaml").read_text())["val"]).read_text().split()
    assert [(output / line).stem for line in listed if (output / line).is_file()] == held_out == splits(output)["val"]


def test_a_conversion_has_corners_within_images_of_8_bits(tmp_path):
    ramp = np.broadcast_to(np.linspace(100, 2000, 100).astype(np.uint16), (4, 100, 100))
    write_raster(tmp_path / "data/a.tif", ramp, **UTM)
    write_files(tmp_path, {"data/a.txt": "90 20 130 40 120 60 80 40 ship 0"})
    output = rsd2.convert(tmp_path / "data", tmp_path / "yolo")
    shares = np.loadtxt(output / "labels/a.txt")[1:]
    assert shares.min() == pytest.approx(0.2) and shares.max() == 1
    with rasterio.open(output / "images/a.tif") as file:
        assert (file.dtypes, file.read().max(), file.transform) == (("uint8",) * 3, 255, UTM["transform"])
