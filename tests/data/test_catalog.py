from itertools import product

import numpy as np
import pytest
from detectron2.data import DatasetCatalog, DatasetMapper, MetadataCatalog

import rsd2
from rsd2 import Rsd2Error
from rsd2.data.benchmarks import BENCHMARKS, nwpu_vhr10
from rsd2.data.catalog import load_registered
from rsd2.structures.oriented import OrientedBoxes
from tests.helpers import contents, write_files
from tests.io.labels.test_formats import voc


@pytest.fixture
def datasets(tmp_path, monkeypatch):
    monkeypatch.setenv("DETECTRON2_DATASETS", str(tmp_path))
    return tmp_path


def sizes(dataset):
    return {name: len(images) for name, images in dataset.splits.items()}


def test_a_registered_folder_feeds_detectron2s_own_mapper(synthetic):
    classes = rsd2.data.register_folder("mine", synthetic)
    assert classes == MetadataCatalog.get("mine_val").thing_classes == ["car", "plane", "tank"]
    assert [len(DatasetCatalog.get(f"mine{part}")) for part in ("", "_train", "_trainval", "_test")] == [23, 16, 19, 4]
    record = DatasetCatalog.get("mine_train")[0]
    sample = DatasetMapper(is_train=True, augmentations=[], image_format="RGB", use_instance_mask=True)(record)
    assert len(sample["instances"].gt_masks) == len(record["annotations"]) > 0


def test_registering_reads_no_data_and_a_missing_set_says_what_is_expected(datasets, monkeypatch):
    monkeypatch.setattr(DatasetCatalog, "data", {})  # as in a new process
    rsd2.load_config("Fusion/cpu.yaml")
    with pytest.raises(Rsd2Error) as raised:
        load_registered("nwpu_vhr10_val")
    assert f"{datasets}/NWPU VHR-10 dataset, holding `positive image set/" in str(raised.value)


def test_nwpu_as_published_has_negatives_and_no_splits(datasets):
    files = {"negative image set/001.jpg": (30, 30)}
    for number in range(1, 11):
        files |= {
            f"positive image set/{number:03d}.jpg": (50, 50),
            f"ground truth/{number:03d}.txt": "( 1, 2),(30,40),10 \n",
        }
    write_files(datasets / "NWPU VHR-10 dataset", files)
    dataset = BENCHMARKS["nwpu_vhr10"].read()
    assert (sizes(dataset), len(dataset.classes)) == ({"train": 2, "val": 2, "test": 6}, 10)
    assert (dataset.images[0].width, contents(dataset)["001.jpg"]) == (50, [("vehicle", 1, 2, 30, 40)])
    assert [(image.width, image.labels) for image in nwpu_vhr10.read_negatives().images] == [(30, [])]


def test_real_nwpu_honours_its_splits(real_data):
    splits = BENCHMARKS["nwpu_vhr10"].read().splits
    counts = {name: (len(images), sum(len(image.labels) for image in images)) for name, images in splits.items()}
    assert counts == {"train": (130, 782), "val": (130, 749), "test": (260, 1611)}


def test_outlined_nwpu_keeps_its_boxes_and_splits(real_data):
    plain = BENCHMARKS["nwpu_vhr10"].read()
    outlined = nwpu_vhr10.read_outlined()
    assert contents(outlined) == contents(plain)
    assert [image.path for image in outlined.split("trainval")] == [image.path for image in plain.split("trainval")]
    labels = [label for image in outlined.split("trainval") for label in image.labels]
    middles = [
        (label.box, np.concatenate(label.rings).reshape(-1, 2).mean(axis=0)) for label in labels if label.outline
    ]
    assert sum(x1 < x < x2 and y1 < y < y2 for (x1, y1, x2, y2), (x, y) in middles) > 0.99 * len(labels)


def test_cowc(datasets):
    files = {"Utah_AGRC/u.0.0.jpg": (256, 256), "Utah_AGRC/u.0.0.txt": "1 .5 .5 .125 .125"}
    for stem in (f"Potsdam_ISPRS/top_potsdam_{scene}_RGB.{x}.0" for scene in ("2_10", "2_11", "3_10") for x in (0, 1)):
        files |= {f"{stem}.jpg": (256, 256), f"{stem}.check.jpg": (256, 256), f"{stem}.txt": "4 0.03125 .5 .125 .125"}
    files |= {
        "Toronto_ISPRS/t.0.0.jpg": (256, 256),
        "Toronto_ISPRS/t.0.0.txt": "0",
        "Toronto_ISPRS/t.0.1.jpg": (256, 256),
    }
    write_files(datasets / "DetectionPatches_256x256", files)
    dataset = BENCHMARKS["cowc"].read()
    assert list(contents(dataset).values()) == [[("car", 0, 112, 24, 144)]] * 6
    assert [len({image.path.name.split(".")[0] for image in images}) for images in dataset.splits.values()] == [1, 1, 1]


@pytest.mark.parametrize(
    ("name", "files", "expected", "split"),
    [
        ("ogst", {"OGST/a_0_0.png": (99, 99), "OGST/a_0_0.txt": "1 10 20 30 40"}, "tank", "train"),
        ("hrrs", {"HRRS/a.jpg": (99, 99), "HRRS/a.txt": "10 20 30 40 77"}, "airplane", "test"),
        ("sorsi", {"SORSI/i/a.jpg": (99, 99), "SORSI/l/a.xml": voc(("Airplane", 10, 20, 30, 40))}, "plane", "train"),
        (
            "rsd_god",
            {
                "RSD-GOD/testingsets/image/a.jpg": (99, 99),
                "RSD-GOD/testingsets/xml/a.xml": voc(("oiltank", 10, 20, 30, 40)),
            },
            "oiltank",
            "test",
        ),
    ],
)
def test_other_benchmarks_in_their_layouts(datasets, name, files, expected, split):
    write_files(datasets, files)
    (image,) = BENCHMARKS[name].read().split(split)
    assert [label[:2] for label in image.labels] == [(expected, (10, 20, 30, 40))]
    rsd2.load_config("Fusion/cpu.yaml")
    assert expected in MetadataCatalog.get(f"{name}_{split}").thing_classes


def test_a_benchmark_with_foreign_classes_is_refused(datasets):
    write_files(datasets, {"SORSI/a.jpg": (99, 99), "SORSI/a.xml": voc(("cow", 1, 2, 3, 4))})
    with pytest.raises(Rsd2Error, match="cow"):
        BENCHMARKS["sorsi"].read()


def test_dota_as_published_is_read_without_its_other_labels(datasets):
    line = "imagesource:GoogleEarth\r\ngsd:0.1\r\n10 2 18 10 10 18 2 10 {} 0\r\n"
    files = {"test/images/P0009.png": (20, 20)}
    for number, split in enumerate(["train", "val"]):
        files[f"{split}/images/part1/P000{number}.png"] = (20, 20)
        files[f"{split}/labelTxt-v1.0/labelTxt/P000{number}.txt"] = line.format("large-vehicle")
        files[f"{split}/labelTxt-v1.0/Task2_gt/P000{number}.txt"] = "2 2 18 2 18 18 2 18 ship 0"
        files[f"{split}/labelTxt-v1.5/P000{number}.txt"] = line.format("container-crane")
    write_files(datasets / "DOTA", files)
    dataset = BENCHMARKS["dota"].read()
    assert (sizes(dataset), len(dataset.classes)) == ({"train": 1, "val": 1}, 15)
    assert [(label.name, label.is_rotated) for label in dataset.split("val")[0].labels] == [("large-vehicle", True)]


def test_hrsc2016_as_published_is_one_class_without_its_copies(datasets):
    tags = {"Class_ID": 100000005, "mbox_cx": 20, "mbox_cy": 20, "mbox_w": 30, "mbox_h": 6, "mbox_ang": 0.5}
    ship = "".join(f"<{tag}>{value}</{tag}>" for tag, value in tags.items())
    label = f"<HRSC_Image><HRSC_Objects><HRSC_Object>{ship}</HRSC_Object></HRSC_Objects></HRSC_Image>"
    files = {"ImageSets/trainval.txt": "100000000\n100000001\n"}
    for number, split in enumerate(["train", "val", "test"], 100000000):
        files[f"ImageSets/{split}.txt"] = f"{number}\n"
        for part in ("FullDataSet", "Test" if split == "test" else "Train"):
            files |= {f"{part}/AllImages/{number}.bmp": (40, 40), f"{part}/Annotations/{number}.xml": label}
    write_files(datasets / "HRSC2016", files)
    dataset = BENCHMARKS["hrsc2016"].read()
    assert (sizes(dataset), dataset.problems) == ({"train": 1, "val": 1, "test": 1}, [])
    assert [(label.name, label.is_rotated) for label in dataset.split("test")[0].labels] == [("ship", True)]


def test_ssdd_as_published_keeps_its_test_split(datasets):
    values = zip(OrientedBoxes.table_columns, (10, 2, 18, 10, 10, 18, 2, 10), strict=True)
    corners = "".join(f"<{tag}>{value}</{tag}>" for tag, value in values)
    label = f"<annotation><object><name>ship</name><rotated_bndbox>{corners}</rotated_bndbox></object></annotation>"
    names = {"test": ["000001"], "test_inshore": ["000001"], "train": [f"00000{number}" for number in range(2, 7)]}
    files = {f"ImageSets/Main/{split}.txt": "\n".join(stems) for split, stems in names.items()}
    for split, stems in names.items():
        for stem, ending in product(stems, ("", f"_{split}")):
            files |= {f"JPEGImages{ending}/{stem}.jpg": (20, 20), f"Annotations{ending}/{stem}.xml": label}
    write_files(datasets / "Official-SSDD-OPEN/RBox_SSDD/voc_style", files)
    dataset = BENCHMARKS["ssdd"].read()
    assert (sizes(dataset), dataset.problems) == ({"train": 4, "val": 1, "test": 1}, [])
    assert dataset.split("test")[0].labels[0].corners == [10, 2, 18, 10, 10, 18, 2, 10]
