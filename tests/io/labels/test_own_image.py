"""A label lands on its own image, once, and under one name."""

import sqlite3
from contextlib import closing
from pathlib import Path

import geopandas
import numpy as np
import pytest
import shapely
from rasterio import Affine
from shapely import affinity

import rsd2
from rsd2.data.dataset import read_dataset
from rsd2.io import folder
from rsd2.io.folder import ImageIndex
from tests.helpers import UTM, contents, write_files, write_raster


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sheet(path, x=0, bands=3, dtype="uint8"):
    write_raster(
        path, np.ones((bands, 100, 100), dtype), crs=UTM["crs"], transform=UTM["transform"] @ Affine.translation(x, 0)
    )


def draw(path, shapes, crs=UTM["crs"], transform=UTM["transform"], mode="w", layer=None, **columns):
    shapes = [shapely.box(*shape) if isinstance(shape, tuple) else shape for shape in shapes]
    on_map = [affinity.affine_transform(shape, transform.to_shapely()) for shape in shapes]
    frame = geopandas.GeoDataFrame({"label": ["car"] * len(shapes)} | columns, geometry=on_map, crs=crs)
    frame.to_file(path, mode=mode, layer=layer)


def counts(path):
    return {name: len(labels) for name, labels in contents(read_dataset(path)).items()}


def test_a_feature_that_names_its_image_is_on_no_other_and_a_new_one_follows_it():
    sheet("2020/new.tif")
    sheet("2018/old.tif")
    boxes = [(5, 5, 15, 15), (25, 5, 35, 15), (45, 5, 55, 15), (65, 5, 75, 15)]
    draw("a.gpkg", boxes, score=[0.9] * 4, image_path=["2020/new.tif", "2020/new.tif", None, "2019/gone.tif"])
    assert counts("a.gpkg") == {"new.tif": 3}


@pytest.mark.parametrize(
    ("name", "dtype"), [("dsm", "float32"), ("surface", "float32"), ("a_DTM", "uint16"), ("z", "int16")]
)
def test_an_elevation_model_is_a_picture_only_where_there_is_no_other(name, dtype):
    sheet(f"data/{name}.tif", bands=1, dtype=dtype)
    draw("data/labels.gpkg", [(5, 5, 15, 15)])
    assert counts("data") == {f"{name}.tif": 1}
    sheet("data/ortho.tif")
    assert counts("data") == {"ortho.tif": 1}


@pytest.mark.parametrize("suffix", [".gpkg", ".geojson", ".csv"])
def test_a_sheet_whose_labels_were_all_deleted_is_background(suffix):
    for number, name in enumerate(("north", "south", "unseen")):
        sheet(f"data/{name}.tif", 200 * number)
    draw("data/labels.gpkg", [(5, 5, 15, 15), (205, 5, 215, 15)])
    path = rsd2.convert("data", f"data/corrected{suffix}")
    if suffix == ".gpkg":
        with closing(sqlite3.connect(path, isolation_level=None)) as database:
            database.execute("DELETE FROM labels WHERE image_path = 'south.tif'")
    else:
        text = "".join(line for line in path.read_text().splitlines(True) if "south" not in line)
        path.write_text(text.replace(",\n]", "\n]"))
    assert counts(path) == {"north.tif": 1, "south.tif": 0}


def test_a_label_is_an_object_on_the_sheet_of_its_centre_and_ignored_on_the_next():
    for number, name in enumerate("abc"):
        sheet(f"data/{name}.tif", 100 * number)
    draw(
        "data/labels.gpkg",
        [
            (80, 5, 100.1, 15),
            (95, 25, 115, 35),
            (90, 45, 110, 55),
            (190, 5, 203, 15),
            (-12, 70, 8, 80),
            (-19.9, 5, 0.1, 15),
        ],
    )
    dataset = read_dataset("data")
    assert [(image.path.stem, len(image.labels), len(image.ignored)) for image in dataset.images] == [
        ("a", 2, 3),
        ("b", 3, 1),
    ]


def test_the_buildings_are_as_many_as_their_file_has(real_data):
    assert rsd2.inspect(real_data / "suite/buildings")["objects"] == 1507


def test_far_apart_parts_are_objects_and_near_ones_are_one():
    sheet("data/a.tif")
    dissolved = shapely.MultiPolygon([shapely.box(x, 5, x + 10, 15) for x in range(0, 90, 13)])
    cut_by_a_tree = shapely.MultiPolygon([shapely.box(5, 50, 20, 70), shapely.box(24, 50, 30, 70)])
    two = shapely.MultiPolygon([shapely.box(50, 50, 60, 60), shapely.box(80, 80, 90, 90)])
    draw("data/labels.gpkg", [dissolved, cut_by_a_tree, two])
    assert [label[1:] for label in contents(read_dataset("data"))["a.tif"]] == [
        *((x, 5, x + 10, 15) for x in range(0, 90, 13)),
        (5, 50, 30, 70),
        (50, 50, 60, 60),
        (80, 80, 90, 90),
    ]


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("name", ["photo.shp", "photo.geojson", "labels.gpkg"])
@pytest.mark.parametrize("crs", [None, "EPSG:4326", "EPSG:3857"])
def test_what_is_drawn_in_qgis_on_a_plain_photo_is_read(tmp_path, name, crs):
    write_files(tmp_path, {"data/photo.png": (300, 300)})
    draw(f"data/{name}", [(10, 20, 40, 60), (200, 250, 220, 280)], crs, Affine.scale(1, -1))
    assert contents(read_dataset("data")) == {"photo.png": [("car", 10, 20, 40, 60), ("car", 200, 250, 220, 280)]}
    draw("patch.gpkg", [(0, 0, 150, 300)], crs, Affine.scale(1, -1))
    assert rsd2.inspect("data", area="patch.gpkg")["objects"] == 1


@pytest.mark.parametrize("name", ["labels.gpkg", "labels.csv"])
def test_spellings_and_a_missing_class_are_the_one_class(tmp_path, name):
    sheet("data/a.tif")
    names = ["Small car", "small car", "small  car ", "small car", ""]
    rows = [f"a.tif,{x},5,{x + 10},15,{label}" for x, label in zip(range(0, 100, 20), names, strict=True)]
    header = "image_path,xmin,ymin,xmax,ymax,label\n"
    write_files(tmp_path, {"found.csv": header + "\n".join(row.rpartition(",")[0] + ",SMALL CAR" for row in rows)})
    if name.endswith(".csv"):
        write_files(tmp_path, {"data/labels.csv": header + "\n".join(rows)})
    else:
        draw("data/labels.gpkg", [(x, 5, x + 10, 15) for x in range(0, 100, 20)], label=names)
    assert [count for key, count in rsd2.inspect("data")["classes"].items() if key.lower() == "small car"] == [5]
    assert rsd2.evaluate("data", detections="found.csv")["voc_mAP"] == 100


@pytest.mark.parametrize(
    "files",
    [
        {"a.txt": ""},
        {"a.xml": "<annotation><filename>a.tif</filename></annotation>"},
        {"a.geojson": '{"type": "FeatureCollection", "features": []}'},
        {"l.csv": "image_path,xmin,ymin,xmax,ymax,label\na.tif,,,,,"},
        {"l.json": '{"images": [{"id": 1, "file_name": "a.tif"}], "annotations": [], "categories": []}'},
    ],
    ids=lambda files: next(iter(files)),
)
def test_images_that_are_labelled_as_empty_count_false_positives(tmp_path, files):
    sheet("data/a.tif")
    write_files(tmp_path / "data", files | {"../found.csv": "image,x1,y1,x2,y2,label,score\na.tif,5,5,25,25,car,0.9"})
    scores = rsd2.evaluate("data", detections="found.csv", report="report.html")
    assert [scores[key] for key in ("images", "objects", "detections", "voc_mAP")] == [1, 0, 1, None]
    assert "every detection is a false positive" in Path("report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("reference", "source"), [("site{}/ortho.png", "labels.csv"), ("ortho", "labels/site{}/ortho.txt")]
)
def test_finding_one_of_many_namesakes_looks_at_no_others(tmp_path, monkeypatch, reference, source):
    paths = [tmp_path / f"images/site{number}/ortho.png" for number in range(200)]
    index = ImageIndex(paths)
    words, calls = folder._words, []
    monkeypatch.setattr(folder, "_words", lambda path: calls.append(path) or words(path))
    assert [index.find(reference.format(n), tmp_path / source.format(n)) for n in range(200)] == paths
    assert len(calls) <= 5 * 200


def test_an_outline_that_holds_all_labels_of_an_image_is_its_labelled_area():
    sheet("data/a.tif")
    sheet("data/b.tif", 100)
    draw("data/labels.gpkg", [(60, 5, 70, 15), (110, 5, 120, 15), (180, 80, 190, 90)])
    draw("data/aoi.gpkg", [(50, 0, 150, 50)], label=[""])
    first, second = read_dataset("data").images
    assert (first.area.bounds, second.area, len(second.labels)) == ((50, 0, 100, 50), None, 2)
