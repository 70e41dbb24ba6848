"""The survey's file: what GDAL reads in it, what it takes from a GIS, and what it never loses."""

import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import geopandas
import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from lxml import etree

import rsd2
from rsd2.data.dataset import read_dataset
from tests.helpers import ROOT
from tests.survey.ground import FRAMES, SQUARES, boxes_of, draw_in_gis, layer, rows, truth, write_scene

pytestmark = pytest.mark.filterwarnings("ignore:'crs' was not provided")
BOX = shapely.box(20, 20, 30, 28)
ON_MAP = shapely.box(500010, 4999986, 500015, 4999990)  # where BOX lies in the frame "utm"


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize(
    "shape", [BOX, shapely.Point(25, 24), shapely.affinity.rotate(BOX, 30)], ids=lambda s: s.wkt[:14]
)
def test_a_label_lies_where_gdal_puts_its_pixels_and_comes_back_the_same(tmp_path, frame, shape):
    image = write_scene(tmp_path / "a.tif", frame)
    survey = rsd2.Survey.create(tmp_path / "s.gpkg", image)
    plot = survey.add_plot(image, (10, 10, 70, 50))
    assert (plot.image_path, plot.bounds) == (image, (10, 10, 70, 50))
    survey.label(plot, [("car", shape)])
    transform = FRAMES[frame].get("transform", rasterio.Affine.scale(1, -1))
    expected = shapely.affinity.affine_transform(shape, transform.to_shapely())
    labels = geopandas.read_file(survey.path, layer="labels", bbox=expected.buffer(1e-6).bounds)  # by the index
    assert labels.crs == FRAMES[frame].get("crs") and labels["image_path"].tolist() == ["a.tif"]
    assert labels.geometry[0].hausdorff_distance(expected) < 1e-7
    assert pyogrio.read_info(survey.path, "labels")["geometry_type"] == shape.geom_type
    (read,) = read_dataset(survey.path).images
    assert read.objects[0].shape.hausdorff_distance(shape) < 0.01 and read.area.equals(shapely.box(10, 10, 70, 50))
    assert read.objects[0].has_outline == (not shape.equals(shape.envelope))


def test_it_has_its_layers_each_with_a_style(survey):
    survey.set_task(["car", "<b>&"])
    assert set(pyogrio.list_layers(survey.path)[:, 0]) == {"detections", "labels", "plots", "preview", "layer_styles"}
    styles = pyogrio.read_dataframe(survey.path, layer="layer_styles").set_index("f_table_name")
    assert sorted(styles.index) == ["detections", "labels", "plots", "preview"] and styles["useAsDefault"].all()
    assert etree.fromstring(styles["styleQML"]["labels"]).xpath("//category/@value") == ["car", "<b>&", ""]


def test_a_style_that_the_user_saved_stays(survey):
    with closing(sqlite3.connect(survey.path)) as database, database:
        database.execute("UPDATE layer_styles SET styleQML = 'mine', update_time = 1 WHERE f_table_name = 'labels'")
    survey.set_task("lorry")
    assert [row[6] for row in rows(survey, "layer_styles") if row[3] == "labels"] == ["mine"]


def test_images_in_several_crss_share_one_layer_of_each_kind(tmp_path, blobs):
    images = [write_scene(tmp_path / f"i/{zone}.tif", crs=f"EPSG:326{zone}") for zone in (10, 33)]
    survey = rsd2.Survey.create(tmp_path / "s.gpkg", tmp_path / "i")
    survey.label(survey.add_plot(images[0], (0, 0, 60, 60)), [])
    survey.predict(**blobs[0])
    detections = layer(survey, "detections")
    assert detections.crs == "EPSG:4326" and set(detections["image_path"]) == {"i/10.tif", "i/33.tif"}
    assert survey.to_geodataframe()["image_path"].value_counts().to_dict() == {"i/33.tif": 30, "i/10.tif": 29}


@pytest.mark.parametrize("frame", FRAMES)
def test_the_finished_map_is_the_labels_in_done_plots_and_the_detections_elsewhere(tmp_path, blobs, frame):
    images = [write_scene(tmp_path / f"i/{name}.tif", frame, columns) for name, columns in (("a", 0), ("b", 400))]
    survey = rsd2.Survey.create(tmp_path / "s.gpkg", images)
    survey.label(survey.add_plot(images[0], (0, 0, 120, 120)), [("lorry", BOX)])  # the model finds four there
    survey.add_plot(images[1], (0, 0, 120, 120))
    before = rows(survey, "labels"), rows(survey, "plots")
    for _ in range(2):
        survey.predict(**blobs[0])
    assert (rows(survey, "labels"), rows(survey, "plots")) == before
    assert len(layer(survey, "detections")) == 2 * len(SQUARES)
    exported = geopandas.read_file(survey.export(tmp_path / "map.gpkg"))
    for finished in (survey.to_geodataframe(), exported):
        assert len(finished) == 2 * len(SQUARES) - 3
        assert finished[finished["checked"]]["label"].tolist() == ["lorry"]


def test_a_plot_speaks_for_every_sheet_of_its_date_and_for_no_other_date(tmp_path, blobs):
    west = write_scene(tmp_path / "i/2020_west.tif")
    write_scene(tmp_path / "i/2020_east.tif", columns=300)  # its first square is also the west sheet's
    for name, columns in (("west", 0), ("east", 300)):
        larger = [(x, y, x + 30, y + 50) for x, y, *_ in SQUARES]
        write_scene(tmp_path / f"i/2018_{name}.tif", columns=columns, squares=larger)
    survey = rsd2.Survey.create(tmp_path / "s.gpkg", tmp_path / "i")
    survey.predict(**blobs[0])
    before = layer(survey, "detections")["image_path"].str.contains("2018").value_counts()
    survey.label(survey.add_plot(west, (300, 0, 360, 60)), [])
    survey.label(survey.add_plot(west.with_stem("2020_east"), (0, 60, 60, 120)), [])
    after = survey.to_geodataframe()["image_path"].str.contains("2018").value_counts()
    assert (before[True] - after[True], before[False] - after[False]) == (0, 2)


def test_it_survives_being_moved_with_its_imagery(survey, tmp_path, blobs):
    survey.label(survey.add_plot("imagery/a.tif", (0, 0, 60, 60)), [("car", BOX)])
    moved = rsd2.Survey(shutil.move(survey.path.parent, tmp_path / "elsewhere") / "survey.gpkg")
    assert moved.plots[0].image_path == tmp_path / "elsewhere/imagery/a.tif"
    assert len(moved.predict(**blobs[0])[0].found) == len(SQUARES)
    (tmp_path / "elsewhere/imagery/a.tif").unlink()
    with pytest.raises(rsd2.Rsd2Error, match="Move a survey and its imagery together"):
        rsd2.Survey(moved.path).suggest(1)


@pytest.mark.parametrize("frame", ["utm", "photo"])
def test_a_prediction_opens_as_a_survey_after_it_has_moved(tmp_path, blobs, frame):
    write_scene(tmp_path / "old/imagery/a.tif", frame)
    write_scene(tmp_path / "old/imagery/empty.tif", frame, 1000, squares=[])
    rsd2.predict(tmp_path / "old/imagery", tmp_path / "old/maps/found.gpkg", **blobs[0])
    assert pyogrio.list_layers(tmp_path / "old/maps/found.gpkg")[:, 0].tolist() == ["detections"]
    survey = rsd2.Survey((tmp_path / "old").rename(tmp_path / "new") / "maps/found.gpkg")
    assert [sheet.name for sheet in survey.file.imagery.sheets] == ["../imagery/a.tif", "../imagery/empty.tif"]
    survey.label(survey.add_plot(tmp_path / "new/imagery/a.tif", (0, 0, 60, 60)), [])
    assert len(survey.to_geodataframe()) == len(SQUARES) - 1


def test_the_geopackage_of_a_release_opens_as_a_survey_and_loses_nothing(tmp_path, blobs):
    path = shutil.copy(ROOT / "tests/stored/outputs_2/found.gpkg", tmp_path)
    stored = geopandas.read_file(path)
    with pytest.raises(rsd2.Rsd2Error, match="rsd2 review IMAGERY"):
        rsd2.Survey(path)
    west, *_, north = stored.total_bounds
    place = {"crs": stored.crs, "transform": rasterio.Affine(0.5, 0, west, 0, -0.5, north)}
    write_scene(tmp_path / stored["image_path"][0].rpartition("/")[2], **place)
    survey = rsd2.Survey(path)
    assert survey.to_geodataframe().geometry.geom_equals(stored.geometry).all()
    assert len(survey.suggest(2)) == 2
    survey.predict(**blobs[0])  # nothing tells whether the user has corrected those detections, so they are kept
    assert len(layer(survey, "detections")) == len(SQUARES)
    assert geopandas.read_file(path, layer="earlier_detections_1").equals(stored)


def test_no_command_replaces_the_persons_layers(survey, command, blobs):
    survey.label(survey.add_plot("imagery/a.tif", (0, 0, 60, 60)), [("car", BOX)])
    before = rows(survey, "labels"), rows(survey, "plots")
    predict = ["predict", "project/imagery", "-o", survey.path, "--model", blobs[0]["model"], "--overwrite"]
    assert command(*predict)[0] == command("convert", survey.path, "-o", "project/imagery/l.geojson")[0] == 0
    convert = ["convert", "project/imagery/l.geojson", "-o", survey.path, "--overwrite"]
    for words in (convert, [*predict, "--layer", "Labels"], [*predict, "--layer", "plots"]):
        status, _, errors = command(*words)
        assert status == 1 and "no command replaces" in errors
    with pytest.raises(rsd2.Rsd2Error, match="no command replaces"):
        survey.export(survey.path, overwrite=True)
    write_scene(survey.path.parent / "imagery/b.tif", columns=400)
    again = rsd2.Survey.create(survey.path, survey.path.parent / "imagery")
    assert len(again.file.imagery.sheets) == 2 and (rows(survey, "labels"), rows(survey, "plots")) == before


def test_a_survey_among_the_images_is_not_taken_for_their_labels(survey, command):
    survey.label(survey.add_plot("imagery/a.tif", (0, 0, 60, 60)), [("car", BOX)])
    status, _, errors = command("train", "project", "-o", "run")
    assert status == 1 and "survey.gpkg is a survey" in errors and "rsd2 review IMAGERY" in errors


def test_labelling_again_replaces_that_plots_labels_alone(survey):
    left, right = (survey.add_plot("imagery/a.tif", (x, 0, x + 85, 60)) for x in (0, 85))
    on_the_edge = ("car", shapely.box(80, 20, 90, 28))
    survey.label(right, [on_the_edge])
    survey.label(left, [("car", BOX), on_the_edge])
    assert len(layer(survey, "labels")) == 2
    survey.label(left, [(" CAR", shapely.box(40, 40, 50, 50))])
    assert boxes_of(read_dataset(survey.path).images[0]) == [[40, 40, 50, 50], [80, 20, 90, 28]]
    assert set(layer(survey, "labels")["label"]) == {"car"}


@pytest.mark.parametrize(
    ("objects", "cause"),
    [
        ([("car", ON_MAP)], "outside its plot"),
        ([("car", (1, 2, 3, 4))], "shapely point or polygon"),
        ([("", BOX)], "a class must be a name"),
        ([("car", shapely.Point(np.nan, 1))], "finite"),
        ([("car", BOX), ("car", shapely.Point(5, 5))], "all points or all polygons"),
        ([("car", shapely.Point(5, 5))], "its labels are polygons"),
        (None, "shapely point or polygon"),
    ],
)
def test_bad_labels_are_refused_and_change_nothing(survey, objects, cause):
    plot, other = (survey.add_plot("imagery/a.tif", (x, 0, x + 60, 60)) for x in (0, 60))
    for own in (plot, other):
        survey.label(own, truth(own))
    before = survey.path.read_bytes()
    with pytest.raises(rsd2.Rsd2Error, match=cause):
        survey.label(plot, objects)
    assert survey.path.read_bytes() == before


def test_writers_side_by_side_lose_nothing(survey):
    plots = [survey.add_plot("imagery/a.tif", (x - 5, y - 5, x + 20, y + 20)) for x, y, *_ in SQUARES[:12]]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda plot: rsd2.Survey(survey.path).label(plot, truth(plot)), plots))
    assert boxes_of(read_dataset(survey.path).images[0]) == sorted(map(list, SQUARES[:12]))


def test_what_is_drawn_in_a_gis_needs_only_a_shape_and_a_tick(survey):
    write_scene(survey.path.parent / "imagery/b.tif", columns=400)
    survey = rsd2.Survey.create(survey.path, survey.path.parent / "imagery", classes="Car")
    across = shapely.Polygon([(500000, 5e6), (500240, 5e6), (500240, 4999980), (500000, 4999970)])
    draw_in_gis(survey, "plots", [across], done=[True])
    shapes = [shapely.affinity.translate(ON_MAP, x, y) for x, y in ((0, 0), (200, 0), (0, -100))]
    draw_in_gis(survey, "labels", shapes, label=[None, "car ", "Car"])
    dataset = read_dataset(survey.path)
    assert dataset.classes == ["Car"] and [boxes_of(image) for image in dataset.images] == [[[20, 20, 30, 28]]] * 2
    assert sum(image.area.area for image in dataset.images) == pytest.approx(4 * across.area)


def test_a_feature_that_could_be_on_two_photos_is_asked_about(tmp_path):
    images = [write_scene(tmp_path / f"{name}.tif", "photo") for name in "ab"]
    survey = rsd2.Survey.create(tmp_path / "s.gpkg", images, classes="car")
    survey.label(survey.add_plot(images[1], (0, 0, 60, 60)), [])
    draw_in_gis(survey, "labels", [shapely.box(20, -28, 30, -20)])
    survey.suggest(0)  # it now knows the label's photo, and so a later plot on the other leaves it alone
    survey.label(survey.add_plot(images[0], (0, 0, 60, 60)), [])
    assert layer(survey, "labels")["image_path"].tolist() == ["b.tif"]
    draw_in_gis(survey, "labels", [shapely.box(30, -28, 40, -20)])
    with pytest.raises(rsd2.Rsd2Error, match=r"label 2 could be on b\.tif or on a\.tif"):
        survey.suggest(0)


def test_what_cannot_be_a_survey_is_refused(tmp_path, survey):
    images = [write_scene(tmp_path / "a.tif"), write_scene(tmp_path / "b.tif", "photo")]
    with pytest.raises(rsd2.Rsd2Error, match=r"b\.tif: has no place on the Earth"):
        rsd2.Survey.create(tmp_path / "s.gpkg", images)
    with pytest.raises(rsd2.Rsd2Error, match="no such file"):
        rsd2.Survey(tmp_path / "s.gpkg")
    geopandas.GeoDataFrame(geometry=[ON_MAP], crs=32633).to_file(tmp_path / "own.gpkg", layer="plots")
    with pytest.raises(rsd2.Rsd2Error, match="has a layer plots of its own"):
        rsd2.Survey.create(tmp_path / "own.gpkg", images[0])
    with closing(sqlite3.connect(survey.path)) as database, database:
        database.execute("UPDATE rsd2_survey SET value = '2' WHERE key = 'version'")
    with pytest.raises(rsd2.Rsd2Error, match="upgrade rsd2"):
        rsd2.Survey(survey.path)
