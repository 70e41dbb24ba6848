from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import rsd2
from rsd2.data.dataset import Dataset
from rsd2.structures.labels import Label, LabelledImage, point_label, polygon_label
from rsd2.visualization.contact_sheet import contact_sheet
from rsd2.visualization.pictures import LINE_HEIGHT, class_colour, save_picture
from tests.helpers import write_files


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.JPEG"])
def test_a_saved_picture_says_at_its_start_who_made_it(tmp_path, name):
    picture = Image.new("RGB", (30, 20))
    picture.info["icc_profile"] = np.random.default_rng(0).bytes(3000)
    save_picture(picture, tmp_path / name)
    assert b"made by rsd2" in (tmp_path / name).read_bytes()[:1024]
    with Image.open(tmp_path / name) as saved:
        assert (saved.size, saved.format) == ((30, 20), "PNG" if name == "a.png" else "JPEG")


def test_a_sheet_shows_rotated_boxes_by_their_corners_and_points_and_ignored_regions(tmp_path):
    Image.new("RGB", (396, 396)).save(tmp_path / "a.png")  # the size of a cell, so that nothing is resized
    image = LabelledImage(tmp_path / "a.png", 396, 396)
    diamond = polygon_label("ship", [100, 50, 150, 100, 100, 150, 50, 100])
    image.add([diamond, point_label("tree", 300, 100), Label("", (200, 200, 300, 300), kind="ignored")])
    sheet = contact_sheet(Dataset(tmp_path, "csv", ["ship", "tree"], [image], []))
    colours = [sheet.getpixel((x + 2, y + LINE_HEIGHT)) for x, y in [(125, 75), (50, 50), (300, 100), (200, 250)]]
    assert colours == [class_colour(0), (0, 0, 0), class_colour(1), (208, 208, 208)]


def test_a_sheet_among_the_images_can_be_drawn_again(tmp_path):
    write_files(tmp_path, {"a.png": (50, 50), "a.csv": "image,x1,y1,x2,y2,label\na.png,5,5,25,25,hut"})
    assert [rsd2.inspect(tmp_path, sheet=Path(tmp_path, "sheet.jpg"))["images"] for _ in range(2)] == [1, 1]
