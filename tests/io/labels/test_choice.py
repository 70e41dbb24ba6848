"""Which files are labels, which pictures are images, and what happens where two readings are possible."""

import zipfile
from io import BytesIO

import pytest

from rsd2 import Rsd2Error
from rsd2.data.dataset import read_dataset
from rsd2.io.labels.formats import FORMATS, PRIORITY
from tests.helpers import contents, problem_kinds, write_files
from tests.io.labels.test_formats import coco, read, voc
from tests.io.labels.test_tools import CORNERS, IMAGE, ROTATED

YOLO = {"labels/a.txt": "0 .15 .35 .2 .3", "classes.txt": "car"}
CAR = {"a.png": [("car", 10, 20, 50, 50)]}


@pytest.mark.parametrize(
    "files",
    [
        {"a.txt": "car 0 0 20 10\ncar 170 80 30 20\ncar 100 40 30 20"},
        {"a.txt": "car 10 5 20 10\ncar 185 90 30 20\ncar 115 50 30 20"},
        {"a.txt": "0 10 5 20 10\n0 185 90 30 20\n0 115 50 30 20", "classes.txt": "car"},
        {"t.csv": "a.png,0,0,20,10,car\na.png,170,80,30,20,car\na.png,100,40,30,20,car"},
        {"t.json": coco([{"bbox": box} for box in ([0, 0, 20, 10], [170, 80, 200, 100], [100, 40, 130, 60])])},
    ],
    ids=["corner and size", "centre and size", "YOLO in pixels", "sizes in a table with no header", "corners in COCO"],
)
def test_the_images_sizes_settle_the_layout(tmp_path, files):
    dataset = read(tmp_path, IMAGE | files)
    assert contents(dataset) == {
        "a.png": [("car", 0, 0, 20, 10), ("car", 170, 80, 200, 100), ("car", 100, 40, 130, 60)]
    }
    assert problem_kinds(dataset) == ["assumed layout"]


def test_one_box_that_overhangs_does_not_change_the_layout(tmp_path):
    dataset = read(tmp_path, IMAGE | {"t.json": coco([{"bbox": [100, 10, 130, 60]}])})
    assert (contents(dataset), problem_kinds(dataset)) == ({"a.png": [("car", 100, 10, 200, 70)]}, ["clipped box"])


def test_x_and_y_are_centres_if_as_corners_the_boxes_overhang(tmp_path):
    dataset = read(tmp_path, IMAGE | {"t.csv": "image,x,y,w,h\na,190,50,20,10\na,50,95,20,10\na,190,95,20,10"})
    assert contents(dataset)["a.png"][0] == ("object", 180, 45, 200, 55)


@pytest.mark.parametrize(
    ("line", "message", "name", "box"),
    [
        ("car 100 50 20 10", "--format pixel-xywh.*--format pixel-center", "pixel-xywh", (100, 50, 120, 60)),
        ("0 .5 .5 .1 .2 12", "an angle, a score or a track's id; --format yolo-track", "yolo-track", (90, 40, 110, 60)),
        ("0 .5 .5 .1 .2 .5 .45 .52 .5", "--format yolo-pose.*--format yolo", "yolo-pose", (90, 40, 110, 60)),
    ],
)
def test_a_doubt_that_remains_names_the_option_that_settles_it(tmp_path, line, message, name, box):
    with pytest.raises(Rsd2Error, match=message):
        read(tmp_path, IMAGE | {"a.txt": line})
    assert contents(read(tmp_path, {}, format=name))["a.png"][0][1:] == box


@pytest.mark.parametrize("line", ["car 0.93 10 20 50 50", "43 21 83 51 77 59 37 29 car 0.93"])
def test_a_score_never_becomes_part_of_a_class(tmp_path, line):
    with pytest.raises(Rsd2Error, match=r"a.txt, line 1"):
        read(tmp_path, IMAGE | {"a.txt": line})


def test_nine_numbers_end_with_the_class_if_that_gives_the_rectangle(tmp_path):
    dataset = read(tmp_path, IMAGE | {"a.txt": "43 21 83 51 77 59 37 29 4"})
    assert (dataset.format, dataset.classes, dataset.images[0].labels[0].corners) == ("dota", ["4"], CORNERS)


@pytest.mark.parametrize(
    ("names", "number", "expected"),
    [
        ("car\n\nbus\nvan", 2, "bus"),
        ("car\n\nbus", 1, "bus"),
        ("car\n\nbus\n\nvan\n", 2, "van"),
        ("0 car\n1 bus", 1, "bus"),
        ("1: car\n2: bus", 1, "car"),
        ("2 wheeler\n4 wheeler", 1, "4 wheeler"),
    ],
)
def test_lists_of_names(tmp_path, names, number, expected):
    assert read(tmp_path, IMAGE | {"a.txt": f"{number} .5 .5 .1 .1", "classes.txt": names}).classes == [expected]


def test_a_column_that_could_be_the_class_is_reported(tmp_path):
    dataset = read(tmp_path, IMAGE | {"t.csv": "n,image,x1,y1,x2,y2,sort\n1,a,1,1,5,5,car\n2,a,2,2,9,9,bus"})
    assert [problem.message.partition("; ")[2] for problem in dataset.problems] == ["--label-field can name sort"]


@pytest.mark.parametrize(
    "other",
    [
        {"run/summary.json": '{"format": "coco", "images": 3, "annotations": 7, "categories": 2}'},
        {"found.csv": "image,x1,y1,x2,y2,scores\na,1,1,5,5,.6"},
        {"predicted/a.txt": "0 .5 .5 .1 .1 .87"},
        {"calib/a.txt": "P0: 7.2e2 0 6.0e2 0 0 7.2e2 1.7e2 0 0 0 1 0"},
        {"tiles.csv": "file,geometry\na.png,square"},
        {"positions.csv": "image,x,y\na,20,30"},
        {"a.xml": voc()},
        {"SegmentationClass/a.png": (200, 100), "AnnotationsVisualization/a.jpg": (200, 100)},
        {"train/masks/a.png": (200, 100)},
        {"a_mask.png": (200, 100)},
    ],
)
def test_what_lies_beside_the_labels_changes_nothing(tmp_path, other):
    dataset = read(tmp_path, IMAGE | YOLO | other)
    assert (dataset.format, len(dataset.images), contents(dataset)) == ("yolo", 1, CAR)


def test_a_folder_called_masks_may_hold_images(tmp_path):
    files = {"masks/a.png": (200, 100), "masks/b.png": (9, 9), "other/b.png": (9, 9)}
    assert contents(read(tmp_path, files | YOLO))["a.png"] == CAR["a.png"]


@pytest.mark.parametrize(
    "upright", [{"upright/a.xml": voc(("car", 39, 24, 80, 57))}, {"t.csv": "a.png,37,21,83,59,car"}]
)
def test_of_two_formats_the_one_with_angles_is_read(tmp_path, upright):
    dataset = read(tmp_path, IMAGE | upright | {"rotated/a.xml": ROTATED["roLabelImg"]["a.xml"]})
    assert (dataset.format, [label.is_rotated for label in dataset.images[0].labels]) == ("rolabelimg", [True])


def test_of_two_files_of_one_format_the_angle_is_kept(tmp_path):
    files = {"hbb/a.txt": "37 21 83 21 83 59 37 59 car", "obb/a.txt": "43 21 83 51 77 59 37 29 car"}
    assert [label.corners for label in read(tmp_path, IMAGE | files).images[0].labels] == [CORNERS]


def test_dialects_of_voc_in_different_splits_are_one_data_set(tmp_path):
    files = {"train/a.png": (99, 99), "train/a.xml": ROTATED["roLabelImg"]["a.xml"]}
    files |= {"val/a.png": (99, 99), "val/a.xml": voc(("bus", 1, 1, 9, 9), size=(99, 99))}
    assert read(tmp_path, files).classes == ["bus", "car"]


def test_an_image_whose_labels_were_passed_over_is_no_background(tmp_path):
    files = {"a.xml": voc(("car", 10, 20, 50, 50)), "b.png": (200, 100), "b.txt": "0 .5 .5 .1 .1"}
    assert contents(read(tmp_path, IMAGE | files)) == CAR


def test_every_format_has_a_priority():
    assert sorted(PRIORITY) == sorted(FORMATS)


def test_a_problem_in_xml_has_its_line(tmp_path):
    text = voc(("car", 1, 1, 9, 9), ("car", 9, 9, 1, 1)).replace("<annotation>", "<annotation><!-- <object>\n -->")
    assert [(problem.kind, problem.where) for problem in read(tmp_path, IMAGE | {"a.xml": text}).problems] == [
        ("inverted box", 6)
    ]


def test_an_export_with_its_own_copy_of_the_images_is_read_once(tmp_path):
    files = {f"yolo/{path}": content for path, content in (IMAGE | YOLO).items()}
    dataset = read(tmp_path, files | {"voc/a.png": (200, 100), "voc/a.xml": voc(*CAR["a.png"])})
    assert (len(dataset.images), contents(dataset)) == (1, CAR)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a.txt": "car 1.301 10 1.382 50"}, "a.txt, line 1: 1.301 could have thousands or decimals"),
        ({"a.txt": "1,1,9,9,1,4,0,0\n#DIV/0!,1,9,9,1,4,0,0"}, "a.txt, line 2: expected a number"),
        ({"b.json": '{"shapes": [], "imagePath": "b.png"}', "a.json": ""}, "a.json, line 1: broken JSON"),
        ({"t.csv": "a.png,1,n/a,9,9,car"}, "t.csv, line 1: expected a number"),
        ({"a.txt": "900 50 20 9 car\n1 1 30 40 car\n150 40 20 9 car"}, "many boxes would be inverted"),
        ({"a.xml": "<annotation><object><name>car</name><bndbox/><bndbox/></object></annotation>"}, "has 2 <bndbox>"),
        ({"a.xml": "<annotation><outputs><object><item/></object></outputs></annotation>"}, "has no <name>"),
        ({"other.json": '{"objects": []}'}, "other.json is in none of them"),
    ],
)
def test_damage_is_never_read_as_fewer_or_other_objects(tmp_path, files, message):
    with pytest.raises(Rsd2Error, match=message):
        read(tmp_path, {"a.png": (1400, 60), "b.png": (9, 9)} | files)


def test_three_decimals_that_would_not_fit_as_thousands_are_decimals(tmp_path):
    dataset = read(tmp_path, {"a.png": (1400, 60), "a.txt": "car 1.301 10 21.382 50"})
    assert contents(dataset) == {"a.png": [("car", 1.301, 10, 21.382, 50)]}


@pytest.mark.parametrize(
    ("files", "kind"),
    [
        ({"t.csv": "image,x1,y1,x2,y2,class\na,1,1,5,5,Car\na,1,1,9,9,car."}, "similar classes"),
        ({"t.csv": "filename,width,height,class,xmin,ymin,xmax,ymax\na,400,200,car,1,1,5,5"}, "size mismatch"),
        ({"a.json": '{"shapes": [{"label": null, "points": [[1, 1], [5, 1], [5, 5]]}]}'}, "no class"),
    ],
)
def test_what_looks_like_a_mistake_is_reported(tmp_path, files, kind):
    assert problem_kinds(read(tmp_path, IMAGE | files)) == [kind]


def test_a_no_break_space_in_an_images_name(tmp_path):
    dataset = read(tmp_path, {"a b.png": (9, 9), "t.csv": "image,x1,y1,x2,y2\na\N{NO-BREAK SPACE}b.png,1,1,5,5"})
    assert contents(dataset) == {"a b.png": [("object", 1, 1, 5, 5)]}


def zipped(files):
    archive = BytesIO()
    with zipfile.ZipFile(archive, "w") as content:
        for name, data in files.items():
            content.writestr(name, data)
    return archive.getvalue()


@pytest.mark.parametrize("named", ["", "export.zip"])
@pytest.mark.parametrize("with_images", [True, False])
def test_a_zipped_export_is_read_as_it_is(tmp_path, named, with_images):
    picture = {"images/a.png": (write_files(tmp_path, IMAGE) / "a.png").read_bytes()}
    files = {"export.zip": zipped(YOLO | picture)} if with_images else {"export.zip": zipped(YOLO)} | picture
    assert contents(read_dataset(write_files(tmp_path / "data", files) / named)) == CAR


def test_a_copy_across_splits_is_found_within_an_archive(tmp_path):
    picture = (write_files(tmp_path, IMAGE) / "a.png").read_bytes()
    files = {"train/a.png": picture, "val/b.png": picture, "t.csv": "a.png,1,1,5,5,car\nb.png,1,1,5,5,car"}
    assert read(tmp_path / "data", {"export.zip": zipped(files)}).split_problems()[0].kind == "in two splits"
