import json

import numpy as np
import pytest
from PIL import Image
from pycocotools import mask

from rsd2 import Rsd2Error
from rsd2.data.dataset import read_dataset
from rsd2.io import limits
from rsd2.io.labels.options import ReadOptions
from rsd2.io.rasters.raster import Raster
from tests.helpers import contents, problem_kinds, write_files

IMAGE = {"scène 1.png": (200, 100)}
EXPECTED = {"scène 1.png": [("véhicule", 10.5, 20, 50, 40), ("ship", 100, 50, 150, 100)]}


def voc(*objects, filename="a.png", size=(200, 100)):
    tags = "".join(
        f"<object><name>{name}</name><difficult>{int(name == 'ship')}</difficult>\n<bndbox>"
        f"<xmin>{x1}</xmin><ymin>{y1}</ymin><xmax>{x2}</xmax><ymax>{y2}</ymax></bndbox></object>\n"
        for name, x1, y1, x2, y2 in objects
    )
    head = f"<filename>{filename}</filename><size><width>{size[0]}</width><height>{size[1]}</height></size>"
    return f'<?xml version="1.0" encoding="utf-8"?>\n<annotation>{head}\n{tags}</annotation>\n'


def coco(annotations, categories=None, name="a.png", **image):
    return json.dumps(
        {
            "images": [{"id": 0, "file_name": name, **image}],
            "categories": [{"id": key, "name": value} for key, value in (categories or {0: "car"}).items()],
            "annotations": [{"id": i, "image_id": 0, "category_id": 0} | item for i, item in enumerate(annotations)],
        },
        ensure_ascii=False,
        indent=1,
    )


SAMPLES = {
    "coco": {
        "labels.json": coco(
            [{"bbox": [10.5, 20, 39.5, 20]}, {"bbox": [100, 50, 50, 50], "category_id": 7}],
            {0: "véhicule", 7: "ship"},
            "scène 1.png",
        )
    },
    "voc": {"scène 1.xml": voc(*EXPECTED["scène 1.png"], filename="C:\\Users\\x\\scène 1.png")},
    "yolo": {"scène 1.txt": "0 0.15125 0.3 0.1975 0.2\n1 0.625 0.75 0.25 0.5\n", "classes.txt": "véhicule\nship\n"},
    "dota": {"scène 1.txt": "gsd:0.2\n10.5 20 50 20 50 40 10.5 40 véhicule 0\n125 50 150 75 125 100 100 75 ship 1\n"},
    "pixel": {"scène 1.txt": "véhicule 10.5 20 50 40\nship 100 50 150 100\n"},
    "csv": {
        "a.csv": "label,ymax,xmax,image_path,ymin,xmin\n"
        "véhicule,40,50,scène 1.png,20,10.5\nship,100,150,scène 1.png,50,100\n"
    },
}
SAVED_AS = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "blank lines and padding": lambda text: ("\n" + text.replace("\n", " \t\n\n  ")).encode(),
}


def read(root, files, **options):
    return read_dataset(write_files(root, files), ReadOptions(**options))


@pytest.mark.parametrize("saved_as", SAVED_AS)
@pytest.mark.parametrize("name", SAMPLES)
def test_each_format_is_detected_and_read_however_it_was_saved(tmp_path, name, saved_as):
    clutter = {".DS_Store": b"\0\1", "__MACOSX/._scène 1.png": b"\0", "._scène 1.txt": b"\0", "README.txt": "By us."}
    files = {path.replace(".xml", ".XML"): SAVED_AS[saved_as](text) for path, text in SAMPLES[name].items()}
    dataset = read(tmp_path / "my données", IMAGE | clutter | files)
    assert (dataset.format, contents(dataset)) == (name, EXPECTED)
    assert problem_kinds(dataset) == (["encoding"] if saved_as == "code page" else [])


@pytest.mark.parametrize(
    "table",
    [
        "Image Path;XMin;YMin;XMax;YMax;Label\na.png;10,5;20;50;40;car\n;;;;;\n",
        "Survey 2024\n\nsep=;\nfilename;width;height;class;xmin;ymin;xmax;ymax\nD:\\x\\A.PNG;9;9;car;10.5;20;50;40",
        "image\tx\ty\twidth\theight\tname\na\t10.5\t20\t39.5\t20\tcar\n",
        'file, cx, cy, w, h, category\n"a.jpg", "30,25", 30, "39,5", 20, car,\n',
        "image,xmin,ymin,xmax,ymax,label\na.png,10.500,20.000,50.000,40.000,car\n",
    ],
)
def test_tables_as_spreadsheets_save_them(tmp_path, table):
    assert contents(read(tmp_path, {"a.png": (200, 100), "t.CSV": table})) == {"a.png": [("car", 10.5, 20, 50, 40)]}


@pytest.mark.parametrize("number", ["1.234,5", "1,234.5", "1 234,5", "1'234.5"])
def test_thousands_separators(tmp_path, number):
    dataset = read(tmp_path, {"a.png": (1300, 9), "t.csv": f"image;x1;y1;x2;y2\na.png;1;2;{number};4\n"})
    assert contents(dataset) == {"a.png": [("object", 1, 2, 1234.5, 4)]}


@pytest.mark.parametrize(
    "line", ["0;0,5;0,5;0,2;0,4", "0 0,5 0,5 0,2 0,4", "0,0.5,0.5,0.2,0.4", "0.0,  0.5, 0.5, 2e-1, .4"]
)
def test_separators_and_decimal_commas_in_text(tmp_path, line):
    assert contents(read(tmp_path, {"a.png": (200, 100), "a.txt": line})) == {"a.png": [("0", 80, 30, 120, 70)]}


def test_coco_masks_crowds_and_ids_that_differ_between_splits(tmp_path):
    blob = np.zeros((100, 200), np.uint8, order="F")
    blob[10:20, 30:50] = 1
    run_length = {"size": [100, 200], "counts": mask.encode(blob)["counts"].decode()}
    dataset = read(
        tmp_path,
        {
            "train2017/a.png": (200, 100),
            "val2017/a.png": (200, 100),
            "annotations/instances_train2017.json": coco(
                [{"segmentation": [[1, 2, 9, 2, 5, 8]]}], {0: "car", 1: "bus", 9: "van"}
            ),
            "annotations/instances_val2017.json": coco(
                [{"segmentation": run_length, "iscrowd": 1}], {0: "bus", 1: "car"}
            ),
        },
    )
    (car,), (bus,) = (dataset.split(name)[0].labels for name in ("train", "val"))
    assert (car.name, car.box, car.rings, car.crowd) == ("car", (1, 2, 9, 8), [[1, 2, 9, 2, 5, 8]], False)
    assert (bus.name, bus.box, bus.mask, bus.crowd) == ("bus", (30, 10, 50, 20), run_length, True)
    assert (dataset.classes, problem_kinds(dataset)) == (["car", "bus"], ["unused class"])


@pytest.mark.parametrize("name", ["voc", "dota"])
def test_difficult_is_kept(tmp_path, name):
    assert [label.difficult for label in read(tmp_path, IMAGE | SAMPLES[name]).images[0].labels] == [False, True]


def test_quadrilaterals_are_kept(tmp_path):
    labels = read(tmp_path, IMAGE | SAMPLES["dota"]).images[0].labels
    assert labels[1].rings == [[125, 50, 150, 75, 125, 100, 100, 75]]


@pytest.mark.parametrize("names", ["[no, 01]", "{1: 01, 0: no}"])
def test_yolo_with_wrong_paths_polygons_and_empty_images(tmp_path, names):
    dataset = read(
        tmp_path,
        {
            "data.yaml": f"path: /content/x\ntrain: ../x/images/first\nval: C:\\x\\second\\images\nnames: {names}\n",
            "images/first/a.jpg": (200, 100),
            "images/first/empty.jpg": (20, 10),
            "images/second/a.jpg": (100, 100),
            "labels/first/a.txt": "1 0.1 0.1 0.5 0.1 0.3 0.9",
            "labels/second/a.txt": "0 0.5 0.5 0.2 0.2",
            "previews/batch0.jpg": (9, 9),
        },
    )
    assert [[label[:2] for label in image.labels] for image in dataset.split("train")] == [
        [("01", (20, 10, 100, 90))],
        [],
    ]
    assert dataset.split("val")[0].labels[0][:2] == ("no", (40, 40, 60, 60))
    assert problem_kinds(dataset) == ["no label file", "unlabelled image"]


def test_labels_pair_by_name_and_not_by_position(tmp_path):
    files = {"img/1.png": (90, 90), "img/2.png": (90, 90), "img/3.png": (90, 90)}
    files |= {
        "xml/0.xml": voc(("lost", 1, 1, 2, 2)),
        "xml/3.xml": voc(("car", 1, 1, 9, 9), filename="1.png", size=(0, 0)),
    }
    dataset = read(tmp_path, files)
    assert contents(dataset) == {"1.png": [], "2.png": [], "3.png": [("car", 1, 1, 9, 9)]}
    assert problem_kinds(dataset) == ["missing image", "no label file", "no label file"]


def test_names_match_across_unicode_forms(tmp_path):
    dataset = read(tmp_path, {"sce\u0300ne 1.png": (200, 100)} | SAMPLES["csv"])
    assert list(contents(dataset).values()) == list(EXPECTED.values())


def test_every_unusable_box_is_counted(tmp_path):
    rows = ["-5,-5,20,20", "30,10,20,20", "10,10,10,20", "nan,1,5,5", "1,1,inf,5", "300,0,310,10", "1,1,5,5"]
    table = "image,x1,y1,x2,y2\n" + "".join(f"a.png,{row}\n" for row in rows) + "b.png,1,1,5,5\nc.png,,,,\n"
    dataset = read(tmp_path, {"a.png": (200, 100), "b.png": b"junk", "c.png": (9, 9), "t.csv": table})
    assert contents(dataset) == {"a.png": [("object", 0, 0, 20, 20), ("object", 1, 1, 5, 5)], "c.png": []}
    assert [(problem.kind, problem.where) for problem in dataset.problems] == [
        ("unreadable image", None),
        ("clipped box", 2),
        ("inverted box", 3),
        ("empty box", 4),
        ("non-finite box", 5),
        ("non-finite box", 6),
        ("box outside the image", 7),
    ]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a.txt": "0 .5 .5 .1 .1\n\n0 .5 oops .1 .1"}, r"a.txt, line 3: expected a number, but found 'oops'"),
        ({"a.txt": "0 .5 .5 .1 .1\n0 .5 .5"}, r"a.txt, line 2: .* 3 values"),
        ({"a.txt": "4 .5 .5 .1 .1", "a.names": "car"}, r"a.txt, line 1: class 4 has no name"),
        ({"a.txt": "0 .5 .5 .1 .1", "a.names": "car", "classes.txt": "bus"}, "names other classes"),
        ({"a.txt": "0 .5 .5 .1 .1", "data.yaml": "names: [a\nnc: 1"}, r"data.yaml, line 2: broken YAML"),
        ({"a.txt": "(1,2),(3,4),11"}, r"a.txt, line 1: class 11"),
        ({"a.txt": "1 10 20 30 40"}, r"a.txt, line 1: .*--format pixel.*--format hrrs"),
        ({"a.txt": "hello"}, r"a.txt, line 1: 'hello' is in no known label format"),
        ({"a.xml": "<annotation>\n<object></annotation>"}, r"a.xml, line 2: broken XML: .*mismatch"),
        ({"a.xml": voc(("car", 1, "?", 3, 4))}, r"a.xml, line 4: expected a number"),
        ({"a.xml": '<!DOCTYPE a [<!ENTITY x "y">]><annotation>&x;</annotation>'}, "entities"),
        ({"a.xml": "<annotation>" + "<a>" * 9_999 + "</a>" * 9_999 + "</annotation>"}, "depth|deep"),
        ({"a.json": '{"images": [\n{"id": 1,]}'}, r"a.json, line 2: broken JSON"),
        ({"a.json": '{"images": ' + "[" * 99_999}, "depth|deep"),
        ({"a.txt": "0 .5 .5 .1 .1", "data.yaml": "names: " + "[" * 999}, "depth|deep"),
        ({"a.json": coco([{"bbox": [1, 2, 3]}])}, "annotation 0 needs a bbox"),
        ({"a.json": coco([{"bbox": [1, 2, 3, 4], "category_id": 5}])}, "annotation 0 has category 5"),
        ({"a.csv": "image,x1,y1,x2,y2\na.png,1,5,2,3,4"}, r"a.csv, line 2: has 6 values under 5 columns"),
        ({"a.csv": "image;x1;y1;x2;y2\na.png;1;2;1.234;4"}, r"a.csv, line 2: 1.234 could have thousands or decimals"),
        ({"a.xml": voc(("car", 0.1, 0.1, 0.5, 0.5))}, "must be in pixels"),
        ({"a.csv": "picture,a,b,c,d,kind\na.png,1,2,3,4,car"}, "a.csv needs a header"),
        ({"a.txt": "0 .5 .5 .1 .1", "a.jpg": (9, 9)}, "could be .*a.jpg or .*a.png"),
        ({}, "found 1 images but no labels"),
    ],
)
def test_a_broken_or_ambiguous_file_is_named_with_its_cause(tmp_path, files, message):
    with pytest.raises(Rsd2Error, match=message):
        read(tmp_path, {"a.png": (200, 100)} | files)


def test_options_settle_what_is_ambiguous(tmp_path):
    files = {
        "a.png": (200, 100),
        "a.txt": "1 10 20 30 40",
        "t.csv": "image,x1,y1,x2,y2,вид\na,1,1,5,5,дом".encode("cp1251"),
    }
    assert contents(read(tmp_path, files, format="pixel")) == {"a.png": [("1", 10, 20, 30, 40)]}
    assert contents(read(tmp_path, files, format="hrrs")) == {"a.png": [("object", 1, 10, 20, 30)]}
    assert contents(read(tmp_path, files, format="csv", encoding="cp1251", label_field="вид")) == {
        "a.png": [("дом", 1, 1, 5, 5)]
    }


def test_a_label_file_over_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "LABEL_FILE_BYTES", 50)
    with pytest.raises(Rsd2Error, match="over the limit of 50"):
        read(tmp_path, IMAGE | SAMPLES["coco"])


def test_brackets_within_strings_are_not_nesting(tmp_path):
    name = '\\"' + "[" * 100
    assert read(tmp_path, {"a.png": (9, 9), "a.json": coco([{"bbox": [1, 1, 2, 2]}], {0: name})}).classes == [name]


@pytest.mark.parametrize(("size", "box"), [((200, 100), (10, 20, 50, 40)), ((100, 200), (60, 10, 80, 50))])
def test_labels_meet_their_object_in_an_exif_rotated_photo(tmp_path, size, box):
    pixels, exif = np.zeros((100, 200), np.uint8), Image.Exif()
    pixels[20:40, 10:50], exif[0x0112] = 255, 6
    Image.fromarray(pixels).save(tmp_path / "a.jpg", exif=exif)
    (image,) = read(tmp_path, {"a.xml": voc(("car", *box), size=size)}).images
    with Raster(image.path) as raster:
        rows, columns = np.nonzero(raster.read()[..., 0] > 127)
    assert image.labels[0].box == (columns.min(), rows.min(), columns.max() + 1, rows.max() + 1)


@pytest.mark.parametrize(
    ("folder", "name", "images", "objects"),
    [
        ("samples/roboflow_coco", "coco", 243, 2012),
        ("samples/darknet", "yolo", 4, 163),
        ("samples/dota", "dota", 2, 600),
        ("samples/voc", "voc", 1, 37),
        ("samples/csv", "csv", 1, 61),
        ("samples/geojson", "geojson", 1, 43),
        ("NWPU VHR-10 dataset", "nwpu", 520, 3142),
    ],
)
def test_real_exports(real_data, folder, name, images, objects):
    dataset = read_dataset(real_data / folder)
    assert (dataset.format, len(dataset.images), sum(len(i.labels) for i in dataset.images)) == (name, images, objects)


def test_a_repeating_first_column_is_the_class(tmp_path):
    write_files(tmp_path, {"a.png": (99, 99), "a.txt": "1 10 20 30 40\n1 50 60 70 80"})
    assert contents(read_dataset(tmp_path)) == {"a.png": [("1", 10, 20, 30, 40), ("1", 50, 60, 70, 80)]}


@pytest.mark.parametrize("name", [None, " "])
def test_a_coco_class_with_no_name_goes_by_its_id(tmp_path, name):
    content = json.loads(coco([{"bbox": [1, 2, 3, 4]}]))
    content["categories"] = [category | {"name": name} for category in content["categories"]]
    dataset = read_dataset(write_files(tmp_path, {"a.png": (99, 99), "a.json": json.dumps(content)}))
    assert dataset.classes == [str(content["annotations"][0]["category_id"])]
