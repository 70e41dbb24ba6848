"""What holds for every format, on the files that the benchmark of reading writes."""

from io import BytesIO

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from benchmarks.label_files import CLASSES, HEIGHT, NEED_NAMING, WIDTH, WRITERS, Box
from benchmarks.map_files import MAP_FORMATS
from rsd2 import Rsd2Error
from rsd2.data.dataset import read_dataset
from rsd2.io.labels.formats import FORMATS, nwpu, visdrone
from rsd2.io.labels.options import ReadOptions
from tests.helpers import contents, write_files
from tests.io.labels.test_formats import SAVED_AS

IMAGES = {"scène 1": [Box(0, 10, 20, 40, 24), Box(1, 300, 160, 81, 40)], "b": [Box(1, 470, 3, 42, 9)]}
NUMBERED = dict.fromkeys(("xview", "hrsc2016", "vedai"), "01")
NAMES = NUMBERED | {"nwpu": nwpu.CLASSES, "visdrone": visdrone.CLASSES}
PICTURE = BytesIO()
Image.new("1", (WIDTH, HEIGHT)).save(PICTURE, "PNG")


def read(folder, name, images, files):
    pictures = {f"{stem}.png": PICTURE.getvalue() for stem in images}
    return read_dataset(write_files(folder, pictures | files), ReadOptions(name if name in NEED_NAMING else None))


def expected(name, images):
    names = NAMES.get(name, CLASSES)
    return {f"{stem}.png": [(names[box.category], *box.sides) for box in boxes] for stem, boxes in images.items()}


def test_every_format_but_those_on_the_map_is_tested_here():
    others = "points", "masks", "class-masks", "instance-masks"  # which hold no boxes, and have their own tests
    assert set(FORMATS) == {*WRITERS, *MAP_FORMATS, *others}


@pytest.mark.parametrize("name", WRITERS)
def test_it_is_detected_and_read_however_it_was_saved(tmp_path, name):
    for saved_as, save in SAVED_AS.items():
        files = {path: save(text) for path, text in WRITERS[name](IMAGES).items()}
        dataset = read(tmp_path / saved_as, name, IMAGES, files)
        assert (saved_as, dataset.format, contents(dataset)) == (saved_as, name, expected(name, IMAGES))


BOXES = st.builds(Box, st.integers(0, 1), st.integers(0, 400), st.integers(0, 200), *[st.integers(3, 56)] * 2)


@settings(max_examples=100)
@given(name=st.sampled_from(list(WRITERS)), boxes=st.lists(BOXES, min_size=1, max_size=4))
def test_any_boxes_survive(tmp_path_factory, name, boxes):
    images = {"a": boxes}
    dataset = read(tmp_path_factory.mktemp("any"), name, images, WRITERS[name](images))
    assert (dataset.format, contents(dataset)) == (name, expected(name, images))


JUNK = st.binary(max_size=4) | st.sampled_from(
    [b"null", b"[]", b"{}", b'""', b"nan", b"-", b"1e999", b"\n", b",", b" "]
)


@settings(max_examples=100)
@given(name=st.sampled_from(list(WRITERS)), cut=st.floats(0, 1), length=st.integers(0, 12), junk=JUNK)
def test_a_damaged_file_gives_usable_boxes_or_a_clear_error(tmp_path_factory, name, cut, length, junk):
    files = WRITERS[name](IMAGES)
    path, text = next(iter(files.items()))
    at = int(cut * len(text))
    damaged = text.encode()[:at] + junk + text.encode()[at + length :]
    try:
        dataset = read(tmp_path_factory.mktemp("damaged"), name, IMAGES, files | {path: damaged})
    except Rsd2Error as error:
        assert "damaged" in str(error)  # it names the file or the folder
    else:
        boxes = [label.box for image in dataset.images for label in image.labels]
        assert all(0 <= x1 < x2 <= WIDTH and 0 <= y1 < y2 <= HEIGHT for x1, y1, x2, y2 in boxes)


@pytest.mark.parametrize("other", ["coco", "cvat", "labelme", "csv", "dota", "visdrone"])
def test_the_same_labels_in_two_formats_are_read_once(tmp_path, other):
    files = WRITERS["yolo"](IMAGES) | {f"originals/{path}": text for path, text in WRITERS[other](IMAGES).items()}
    dataset = read(tmp_path, "yolo", IMAGES, files)
    assert contents(dataset) == expected("yolo", IMAGES)
    assert [problem.kind for problem in dataset.problems] == ["several formats"]


def test_of_two_formats_the_first_in_priority_is_read_and_the_other_named(tmp_path, caplog):
    files = WRITERS["voc"](IMAGES) | WRITERS["yolo"](IMAGES | {"scène 1": [Box(0, 10, 20, 40, 24)]})
    read(tmp_path, "voc", IMAGES, files)
    dataset = read_dataset(tmp_path)
    dataset.log_problems()
    assert contents(dataset) == expected("voc", IMAGES) != contents(read_dataset(tmp_path, ReadOptions("yolo")))
    assert "its yolo labels are passed over for the voc labels; --format yolo reads them" in caplog.text
