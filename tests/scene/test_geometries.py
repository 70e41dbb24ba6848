"""Oriented boxes and points, through seams and sheets into every output."""

import json
import sqlite3
import zipfile
from contextlib import closing

import cv2
import geopandas
import numpy as np
import pyogrio
import pyproj
import pytest
import shapely
from rasterio import Affine
from rasterio.crs import CRS

import rsd2
from rsd2 import Rsd2Error
from rsd2.io.rasters.georeference import Georeference
from rsd2.io.writers.record import ImageDetections
from rsd2.scene.jobs import Setup
from rsd2.structures.detections import Detections
from rsd2.structures.oriented import OrientedBoxes
from tests.helpers import UTM, rows_of, write_raster
from tests.scene.stand_in import paint, stand_in_for
from tests.scene.test_sheets import cut

ROW = [(70 + 14 * step, 70 + 14 * step, 70, 12, 45) for step in range(6)]  # side by side, across the seams
SHIPS = OrientedBoxes.from_rectangles(np.array([*ROW, (170, 230, 260, 16, -8), (250, 40, 24, 24, 20)], float))
TREES = [[x, y, x + 12, y + 12] for x in range(3, 300, 19) for y in range(2, 270, 23)]


@pytest.fixture
def use(monkeypatch, tmp_path):
    """Makes `rsd2.predict` run a stand-in of some geometry, in the test's folder."""
    monkeypatch.chdir(tmp_path)

    def use(geometry, tile=100, overlap=30):
        detector = stand_in_for(geometry, tile=tile, overlap=overlap)
        monkeypatch.setattr(Setup, "load", lambda self: detector)
        return detector

    return use


def harbour():
    pixels = paint([], 320, 290)
    cv2.fillPoly(pixels[0], ((SHIPS.corners - 0.5) * 16).round().astype(np.int32), 255, shift=4)
    return pixels


def in_pixels(path):
    return shapely.transform(
        geopandas.read_file(path).geometry.values, lambda xy: np.column_stack(~UTM["transform"] @ xy.T)
    )


def check_ships(polygons, least_iou=0.8):
    assert len(polygons) == len(SHIPS)
    shared = shapely.area(shapely.intersection(SHIPS.polygons[:, None], np.array(polygons)))
    assert (shared / (SHIPS.areas[:, None] + shapely.area(polygons) - shared)).max(axis=1).min() > least_iou


@pytest.mark.parametrize(("tile", "overlap"), [(100, 30), (128, 16), (90, 45), (150, 0)])
def test_each_ship_comes_out_once_and_whole(use, tile, overlap):
    use("oriented", tile, overlap)
    (result,) = rsd2.predict(harbour())
    check_ships(shapely.polygons(result.corners), 0.8 if overlap else 0.6)  # a cut tip shows no bearing


def test_each_ship_and_tree_is_mapped_once_from_sheets(use, tmp_path):
    windows = [(0, 0, 110, 120), (110, 0, 320, 120), (0, 100, 320, 290)]
    use("oriented")
    rsd2.predict(cut(tmp_path / "sea", harbour(), windows), "ships.gpkg")
    check_ships(in_pixels("ships.gpkg"))
    use("point")
    rsd2.predict(cut(tmp_path / "land", paint(TREES, 320, 290), windows), "trees.gpkg")
    points = shapely.get_coordinates(in_pixels("trees.gpkg"))
    assert sorted(np.floor(points - 6).tolist()) == sorted(tree[:2] for tree in TREES)


def test_a_stopped_run_carries_on_to_the_same_boxes(use):
    write_raster("a.tif", harbour(), **UTM)
    detector = use("oriented")
    (whole,) = rsd2.predict("a.tif")
    tiles, find = len(detector.model.shapes), detector.model.find
    detector.model.find = lambda item: find(item) if len(detector.model.shapes) < tiles + 5 else 1 / 0
    with pytest.raises(ZeroDivisionError):
        rsd2.predict("a.tif", "a.csv")
    detector.model.find = find
    np.testing.assert_array_equal(rsd2.predict("a.tif", "a.csv")[0].corners, whole.corners)
    assert len(detector.model.shapes) == 2 * tiles


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:32633", Affine(0.5, 0, 3e5, 0, -0.5, 7e6)),  # where grid north is 3 degrees off
        ("EPSG:3857", Affine.translation(1e6, 8e6) @ Affine.rotation(25) @ Affine.scale(1, -1)),
        ("EPSG:4326", Affine(1e-5, 0, 179.999, 0, -1e-5, -60)),
        ("EPSG:2263", Affine(2, 0, 1e6, 0, -2, 2e5)),  # in feet
    ],
)
def test_length_width_and_bearing_are_those_on_the_ground(crs, transform):
    earth = pyproj.Geod(ellps="WGS84")
    to_degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
    place = Georeference(300, 300, CRS.from_string(crs), transform)
    center = to_degrees.transform(*transform @ (100, 100))
    turn = np.degrees(np.arctan2(5, 40))
    places = [earth.fwd(*center, 130 + side, np.hypot(5, 40))[:2] for side in (-turn, turn, 180 - turn, 180 + turn)]
    corners = place.to_pixels(np.array([to_degrees.transform(*point, direction="INVERSE") for point in places]))
    detections = Detections(OrientedBoxes.from_labels(np.zeros((1, 4)), [corners]), np.ones(1), np.zeros(1, int))
    fields = ImageDetections("a", place, ["ship"], detections).fields()
    assert [fields[name].item() for name in ("length", "width", "bearing")] == pytest.approx([80, 10, 130], abs=0.02)


def test_a_ship_in_oblong_pixels_is_a_rectangle_on_the_ground(use):
    use("oriented", tile=1000)
    squeezed = cv2.resize(harbour()[0], (320, 145), interpolation=cv2.INTER_AREA)
    write_raster("a.tif", squeezed[None], crs=UTM["crs"], transform=UTM["transform"] @ Affine.scale(1, 2))
    row = rsd2.predict("a.tif")[0].to_geodataframe().query("30 < length < 40")
    np.testing.assert_allclose(row[["length", "width", "bearing"]], [[35, 6, 45]] * 6, atol=1.6)


def test_every_format_holds_the_same_boxes_and_scores_perfectly_against_itself(use, tmp_path):
    write_raster("data/a.tif", harbour(), **UTM)
    use("oriented")
    for name in ("a.csv", "a.json", "a.gpkg", "a.geojson", "a.zip", "a.zip"):
        (result,) = rsd2.predict("data/a.tif", name, draw="drawn")
    corners = result.corners.reshape(-1, 8)
    header, *rows = rows_of(tmp_path / "a.csv")
    assert ",".join(header) == "image_path,xmin,ymin,xmax,ymax,label,score,x1,y1,x2,y2,x3,y3,x4,y4"
    np.testing.assert_allclose(
        np.array(rows)[:, [1, 2, 3, 4, *range(7, 15)]].astype(float),
        np.hstack([result.found.boxes, corners]),
        atol=1e-3,
    )
    annotations = json.loads((tmp_path / "a.json").read_text())["annotations"]
    np.testing.assert_allclose([item["area"] for item in annotations], result.found.shapes.areas, rtol=1e-3)
    with zipfile.ZipFile("a.zip") as archive:
        assert archive.namelist() == ["Task1_small-ship.txt", "Task1_odd.txt"]
        lines = [line.split() for line in archive.read("Task1_small-ship.txt").decode().splitlines()]
    assert lines == [["a", *row[6:]] for row in rows]
    assert list(geopandas.read_file("a.geojson"))[:6] == ["label", "score", "image_path", "length", "width", "bearing"]
    rsd2.convert("a.gpkg", "labelled", to="dota")
    for name in ("a.csv", "a.json"):
        scores = rsd2.evaluate("labelled", detections=name, rename={"small-ship": "small ship"})
        assert (scores["geometry"], scores["AP"]) == ("oriented", 100)


def test_points_are_a_point_layer_even_if_there_are_none(use, tmp_path):
    use("point")
    for name, trees in (("a", TREES), ("empty", [])):
        write_raster(f"{name}.tif", paint(trees, 320, 290), **UTM)
        rsd2.predict(f"{name}.tif", f"{name}.gpkg", draw="drawn")
        info = pyogrio.read_info(f"{name}.gpkg")
        assert (info["geometry_type"], info["features"]) == ("Point", len(trees))
    (result,) = rsd2.predict("a.tif", "a.csv")
    header, first, *_ = rows_of(tmp_path / "a.csv")
    assert header[7:] == ["x", "y"] and first[1:3] == first[3:5] == first[7:] == list(map(str, result.points[0]))
    (result,) = rsd2.predict("a.tif", "a.json")
    assert json.loads((tmp_path / "a.json").read_text())["annotations"][0]["keypoints"] == [*result.points[0], 2]


def test_an_empty_map_of_oriented_boxes_has_its_columns(use):
    use("oriented")
    rsd2.predict(write_raster("a.tif", paint([], 90, 90), **UTM), "a.gpkg")
    assert list(pyogrio.read_info("a.gpkg")["fields"][3:]) == ["length", "width", "bearing"]


def test_a_layer_may_change_its_geometry_but_a_users_columns_are_safe(use):
    write_raster("a.tif", harbour(), **UTM)
    for geometry in ("upright", "oriented", "oriented", "point", "upright"):
        use(geometry)
        rsd2.predict("a.tif", "a.gpkg")
    with closing(sqlite3.connect("a.gpkg")) as database:
        for name in ("length", "width", "bearing"):
            database.execute(f"ALTER TABLE detections ADD COLUMN {name} REAL")
    use("oriented")
    with pytest.raises(Rsd2Error, match="changed since"):
        rsd2.predict("a.tif", "a.gpkg")


def test_dotas_files_are_refused_where_they_would_mislead_or_destroy(use):
    for name in ("a.tif", "other/a.tif", "a b.tif"):
        write_raster(name, harbour())
    with zipfile.ZipFile("mine.zip", "w") as archive:
        archive.writestr("labels.json", "made by rsd2")
    detector = use("upright")
    for inputs, output, cause in (
        (["a.tif", "other"], "a.zip", "'a'"),
        ("a b.tif", "a.zip", "'a b'"),
        ("a.tif", "mine.zip", "--overwrite"),
    ):
        with pytest.raises(Rsd2Error, match=cause):
            rsd2.predict(inputs, output)
    assert not detector.model.shapes
    rsd2.predict("a.tif", "a.zip")
    with zipfile.ZipFile("a.zip") as archive:
        assert len(b"".join(map(archive.read, ["Task2_odd.txt", "Task2_small-ship.txt"])).splitlines()[0].split()) == 6
    use("point")
    with pytest.raises(Rsd2Error, match="cannot hold points"):
        rsd2.predict("a.tif", "a.zip")
