"""Points in tables and in COCO's keypoints."""

import json

import numpy as np
import pytest
from rasterio import warp

from rsd2 import Rsd2Error
from rsd2.data.dataset import read_dataset
from rsd2.data.dicts import to_dicts
from rsd2.data.shapes import objects_of
from rsd2.structures.points import Points
from tests.helpers import problem_kinds, write_files
from tests.io.labels.test_vector import NORTH_UP, UTM, geojson, polygon, raster

PIXELS = np.array([[10.5, 20.25], [70, 60]])
METRES = np.column_stack(NORTH_UP @ PIXELS.T)
DEGREES = np.column_stack(warp.transform(UTM, "EPSG:4326", *METRES.T))


def table(header, places, start="", delimiter=","):
    return "\n".join([header, *(start + delimiter.join(map(str, (*place, "oak"))) for place in places.tolist())])


def points_of(dataset):
    return [point.box[:2] for image in dataset.images if image.path.stem == "a" for point in image.points]


@pytest.mark.parametrize(
    "files",
    [
        {"trees.csv": table("X,Y,class", METRES)},
        {"trees.csv": table("Easting;Northing;class", METRES, delimiter=";").replace(".", ",")},
        {"trees.csv": table("lat,lon,class", DEGREES[:, ::-1])},
        {"trees.csv": table("height,POINT_X,POINT_Y,class", DEGREES, "12,")},
        {"trees.csv": table("image,x,y,class", METRES, "a.tif,")},
        {"trees.csv": table("image,x,y,class", DEGREES, "a.tif,")},
        {"trees.csv": table("image,x,y,class", PIXELS + 1e-5, "a.tif,")},
        {"a.csv": table("x,y,class", PIXELS), "b.csv": "x,y,class"},
        {"a.csv": table("x,y,class", METRES)},
        {
            "trees.csv": table("x,y,class", METRES),
            "aoi.geojson": geojson([polygon((1, 1, 99, 99), crs="EPSG:4326")], {"id": 1}),
        },
    ],
)
def test_a_table_of_points_is_placed_whatever_its_coordinates(tmp_path, files):
    raster(tmp_path / "a.tif")
    raster(tmp_path / "b.tif", NORTH_UP @ NORTH_UP.translation(100, 0))
    dataset = read_dataset(write_files(tmp_path, files))
    np.testing.assert_allclose(points_of(dataset), PIXELS, atol=1e-3)
    assert dataset.classes == ["oak"] and sum(len(image.objects) for image in dataset.images) == 2


def test_the_clicks_on_one_photograph_need_not_name_it(tmp_path):
    dataset = read_dataset(write_files(tmp_path, {"a.jpg": (99, 99), "Results.csv": table("X,Y,class", PIXELS)}))
    np.testing.assert_allclose(points_of(dataset), PIXELS)


def test_a_table_of_camera_positions_does_not_disturb_other_labels(tmp_path):
    files = {"a.jpg": (99, 99), "a.txt": "0 0.5 0.5 0.2 0.2", "flight.csv": "image,lat,lon\na.jpg,47.1,8.5"}
    dataset = read_dataset(write_files(tmp_path, files))
    assert (dataset.format, points_of(dataset)) == ("yolo", []) and "ignored file" in problem_kinds(dataset)


def test_metres_under_the_titles_of_degrees_are_refused(tmp_path):
    raster(tmp_path / "a.tif")
    with pytest.raises(Rsd2Error, match=r"line 2: .* is no longitude and latitude"):
        read_dataset(write_files(tmp_path, {"trees.csv": table("lon,lat,class", METRES)}))


def test_a_lone_keypoint_is_the_point_with_or_without_a_box(tmp_path):
    shapes = [{"keypoints": [5, 6, 2]}, {"keypoints": [12, 13, 2], "bbox": [10, 10, 20, 30]}]
    shapes += [{"keypoints": [0, 0, 0]}, {"keypoints": [0, 0, 0], "bbox": [40, 40, 10, 10]}]  # never placed
    content = {
        "images": [{"id": 1, "file_name": "a.jpg"}],
        "categories": [{"id": 1, "name": "seal"}],
        "annotations": [{"image_id": 1, "category_id": 1} | shape for shape in shapes],
    }
    dataset = read_dataset(write_files(tmp_path, {"a.jpg": (99, 99), "labels.json": json.dumps(content)}))
    points, _ = objects_of(to_dicts(dataset.images, dataset.classes)[0], Points)
    assert points.values.tolist() == [[12, 13, 20, 30], [45, 45, 10, 10], [5, 6, 0, 0]]
    assert len(dataset.problems) == 1
