"""Counts through a survey: what is exact, what is estimated, zones, and the outputs."""

import json
import shutil

import geopandas
import numpy as np
import pandas
import pyproj
import pytest
import shapely
from lxml import html

import rsd2
from rsd2.io.database import connect
from tests.helpers import UTM, write_raster
from tests.survey.ground import SQUARES, draw_in_gis, truth, write_scene

SIDE = 1200
TO_MAP = UTM["transform"].to_shapely()


def on_map(shape):
    return shapely.affinity.affine_transform(shape, TO_MAP)


def planted(folder, found, nodata_from=SIDE):
    """A survey of one scene, whose detections are boxes at the points (N, 2)."""
    pixels = np.full((1, SIDE, SIDE), 90, np.uint8)
    pixels[..., nodata_from:] = 0
    survey = rsd2.Survey.create(
        folder / "s.gpkg", write_raster(folder / "a.tif", pixels, nodata=0, **UTM), classes="car"
    )
    plant(survey, found)
    return survey


def plant(survey, found):
    with connect(survey.path) as database:
        database.execute("DELETE FROM detections")
    scores = np.random.default_rng(0).uniform(0.5, 1, len(found))
    shapes = list(map(on_map, shapely.box(*(found - 5).T, *(found + 5).T)))
    draw_in_gis(survey, "detections", shapes, label="car", score=scores, image_path="a.tif")


def check(survey, plots, objects):
    for plot in plots:
        inside = objects[((objects >= plot.bounds[:2]) & (objects < plot.bounds[2:])).all(axis=1)]
        survey.label(plot, [("car", box) for box in shapely.box(*(inside - 5).T, *(inside + 5).T)])


@pytest.fixture(scope="module")
def objects():
    """On whole pixels, so that some lie on the edges of plots."""
    return np.unique(np.random.default_rng(0).integers(0, SIDE, (900, 2)), axis=0).astype(float)


def test_with_no_sample_there_is_no_interval_and_done_plots_count_exactly(tmp_path, objects, command):
    survey = planted(tmp_path, objects)
    plot = survey.add_plot("a.tif", (0, 0, 300, 300))
    survey.label(plot, [("Car", shapely.box(5, 5, 15, 15)), ("lorry", shapely.box(25, 25, 45, 45))])
    survey.sample(10)
    table = survey.count().set_index("label")
    assert table["detected"].to_dict() == {"car": len(objects), "lorry": 0}
    assert table["estimate"].to_dict() == {"car": (objects >= 300).any(axis=1).sum() + 1, "lorry": 1}
    assert table[["low", "high"]].isna().all(axis=None)
    assert "unchecked" in command("count", survey.path)[1]
    assert json.loads(command("count", survey.path, "--json")[1])[0]["low"] is None


def test_a_sample_with_no_mistake_gives_the_count_with_some_width_which_narrows(tmp_path, objects):
    survey = planted(tmp_path, objects)
    widths = []
    for _ in range(2):
        check(survey, survey.sample(20, seed=0), objects)
        (row,) = survey.count().itertuples()
        assert row.low < row.estimate == len(objects) < row.high
        widths.append(row.high - row.low)
    assert widths[1] < 0.8 * widths[0]
    assert len({plot.bounds for plot in survey.plots}) == 40


def test_the_estimate_finds_what_the_model_never_sees_and_stays_bound_to_its_detections(tmp_path, objects):
    survey = planted(tmp_path, objects[objects[:, 0] < 800])
    check(survey, [survey.add_plot("a.tif", (100, 100, 450, 330))], objects)
    check(survey, survey.sample(60, seed=0), objects)
    before = survey.count()
    assert before.low[0] < len(objects) < before.high[0] and before.detected[0] < before.low[0]
    plant(survey, objects[::3])
    after = survey.count()
    assert after.detected[0] == len(objects[::3]) and after.drop(columns="detected").equals(
        before.drop(columns="detected")
    )


def test_a_sample_is_void_once_images_are_added(tmp_path, objects):
    survey = planted(tmp_path, objects)
    check(survey, survey.sample(6, seed=0), objects)
    assert survey.count()["low"].notna().all()
    survey = rsd2.Survey.create(survey.path, write_scene(tmp_path / "b.tif", columns=SIDE))
    assert survey.count()["low"].isna().all()


def test_a_model_that_found_nothing_can_be_checked_too(tmp_path, blobs, command):
    write_scene(tmp_path / "a.tif", squares=[])
    rsd2.predict("a.tif", "found.gpkg", **blobs[0])
    assert command("count", "found.gpkg", "-o", "count.html")[0] == 0
    survey = rsd2.Survey("found.gpkg")
    for plot in survey.sample(25, seed=0):
        survey.label(plot, truth(plot))
    (row,) = survey.count().itertuples()
    assert row.detected == 0 < row.low <= len(SQUARES) <= row.high
    assert rsd2.change("a.tif", "a.tif", "change.gpkg", **blobs[0]).empty


def test_checking_all_the_ground_gives_the_exact_count(tmp_path):
    images = [write_scene(tmp_path / f"{name}.tif", columns=columns) for name, columns in (("a", 0), ("b", 300))]
    survey = rsd2.Survey.create(tmp_path / "s.gpkg", images, classes="car")
    with pytest.raises(rsd2.Rsd2Error, match="predict on it first"):
        survey.sample(5)
    plant(survey, np.array([[25.0, 24.0], [200, 50]]))
    squares = {
        "a.tif": [*SQUARES, *((x + 300, y, x + 310, y + 8) for x, y, *_ in SQUARES if x == 80)],
        "b.tif": SQUARES,
    }
    for plot in survey.sample(500):
        survey.label(plot, truth(plot, squares=squares[plot.image_path.name]))
    assert survey.count()[["estimate", "low", "high"]].values.tolist() == [[2 * len(SQUARES) - 5] * 3]
    assert survey.sample(5) == []


def test_a_skipped_moved_or_deleted_plot_widens_the_interval_but_stopping_does_not(tmp_path, objects):
    survey = planted(tmp_path, objects[::2])
    plots = survey.sample(40, seed=0)
    check(survey, plots[:20], objects)
    assert survey.full_count().skipped == []
    check(survey, plots[20:], objects)
    whole = survey.count()
    with connect(survey.path) as database:
        database.execute("UPDATE plots SET done = 0 WHERE fid <= 4")
        database.execute("DELETE FROM plots WHERE fid = 5")
        database.execute("UPDATE plots SET geom = (SELECT geom FROM plots WHERE fid = 7) WHERE fid = 6")
    count = survey.full_count()
    assert count.skipped == [1, 2, 3, 4, 5, 6]
    assert (count.table.high - count.table.low)[0] > 1.2 * (whole.high - whole.low)[0]


@pytest.fixture(scope="module")
def checked(tmp_path_factory, objects):
    """The imagery ends at x = 900. The model finds two thirds."""
    objects = objects[objects[:, 0] < 900]
    survey = planted(tmp_path_factory.mktemp("checked"), objects[np.arange(len(objects)) % 3 > 0], 900)
    check(survey, survey.sample(40, seed=1), objects)
    return survey, objects


@pytest.fixture
def zones():
    boxes = [(0, 0, 600, 1200), (600, 0, 1200, 1200), (5000, 0, 5100, 100), (40, 40, 140, 140)]
    names = ["west", "=east<script>", "far", "yard"]
    return geopandas.GeoDataFrame(
        {"Kind": list("aabb"), "NAME": names}, geometry=[on_map(shapely.box(*box)) for box in boxes], crs=UTM["crs"]
    )


@pytest.mark.parametrize(("crs", "file"), [(4326, None), (3857, "z.shp"), (4326, "z.geojson"), (32633, "z.gpkg")])
def test_zones_in_any_crs_have_their_counts_areas_and_cover(checked, zones, tmp_path, crs, file):
    survey, objects = checked
    assert max(plot.bounds[0] for plot in survey.plots) < 910
    by = zones.to_crs(crs)
    if file:
        by.to_file(by := tmp_path / file)
    table = survey.count(by).set_index("zone")
    assert list(table.index) == list(zones["NAME"])
    areas = [
        abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shape)[0]) / 1e6 for shape in zones.to_crs(4326).geometry
    ]
    assert table["area_km2"].tolist() == pytest.approx(areas, rel=1e-3)
    assert table["covered"].tolist() == pytest.approx([1, 0.5, 0, 1], abs=0.015)
    counts = [shapely.contains_xy(shape, *(UTM["transform"] @ (objects + 0.01).T)).sum() for shape in zones.geometry]
    assert (table["low"] <= counts).all() and (counts <= table["high"]).all()
    assert table["estimate"].iloc[:2].sum() == pytest.approx(survey.count()["estimate"][0], abs=0.2)
    assert table["per_km2"]["west"] == pytest.approx(table["estimate"]["west"] / areas[0], rel=1e-3)
    vast = geopandas.GeoSeries([shapely.box(0, 30, 30, 60)], crs=4326)
    assert survey.count(vast)["per_km2"][0] == pytest.approx(survey.count()["per_km2"][0], rel=1e-3)
    shares = (table["high"] - table["low"]) / counts
    assert shares["yard"] > 3 * shares["west"]


def test_a_field_names_and_joins_zones(checked, zones, tmp_path):
    survey, _ = checked
    zones.to_file(path := tmp_path / "z.gpkg", layer="districts")
    assert (
        survey.count(f"{path}:kind")["zone"].tolist()
        == survey.count(zones, field="Kind")["zone"].tolist()
        == ["a", "b"]
    )
    zones.to_file(path, layer="other")
    assert survey.count(f"{path}:districts:Kind")["zone"].tolist() == ["a", "b"]
    wrong = {path: "name one", f"{path}:districts:size": "has no field 'size'; choose from Kind, NAME"}
    for by, cause in [
        *wrong.items(),
        (zones.set_crs(32610, allow_override=True), "check its CRS"),
        (zones.centroid, "no polygons"),
    ]:
        with pytest.raises(rsd2.Rsd2Error, match=cause):
            survey.count(by)


def test_the_outputs_hold_the_table_and_keep_names_as_text(checked, zones, command, tmp_path):
    survey = rsd2.Survey(shutil.copytree(checked[0].path.parent, tmp_path / "copy") / "s.gpkg")
    zones.to_crs(4326).to_file("zones.gpkg")
    table = survey.count("zones.gpkg")
    for name in ("count.csv", "count.gpkg", "count.html") * 2:
        status, output, errors = command("count", survey.path, "--by", "zones.gpkg", "-o", name)
        assert status == 0 and "covers only part of 2" in output, errors
    saved, layer = pandas.read_csv("count.csv"), geopandas.read_file("count.gpkg")
    assert (
        saved["zone"][1] == "'=east<script>"
        and saved["high"].tolist() == layer["high"].tolist() == table["high"].tolist()
    )
    assert layer.geometry.geom_equals(geopandas.read_file("zones.gpkg").geometry).all()
    page = html.parse("count.html").getroot()
    assert not page.xpath("//script") and len(page.xpath("//rect")) == 40
    assert "=east<script>" in page.text_content() and "what the person would have counted" in page.text_content()
    for name, cause in (
        (survey.path, "no command replaces"),
        ("zones.gpkg", "is the input"),
        ("a.txt", "must be a file"),
    ):
        status, _, errors = command("count", survey.path, "--by", "zones.gpkg", "-o", name, "--overwrite")
        assert status == 1 and cause in errors


def test_photos_add_up_and_two_dates_do_not(tmp_path, blobs, command):
    for name in "ab":
        write_scene(tmp_path / f"photos/{name}.tif", "photo")
    survey = rsd2.Survey.create("s.gpkg", "photos")
    survey.predict(**blobs[0], only=["odd", "=even"])
    assert command("plots", "s.gpkg", "-n", 12, "--for", "count")[0] == 0
    name = survey.to_geodataframe()["label"][0]
    for plot in survey.plots:
        survey.label(plot, truth(plot, name))
    table = survey.count("image", output="report.html")
    assert table.set_index("zone")["estimate"].to_dict() == {"a.tif": len(SQUARES), "b.tif": len(SQUARES)}
    write_scene(tmp_path / "dates/2018.tif")
    write_scene(tmp_path / "dates/2020.tif", squares=[(x, y, x + 30, y + 50) for x, y, *_ in SQUARES])
    with pytest.raises(rsd2.Rsd2Error, match="Make a survey of each date"):
        rsd2.Survey.create("d.gpkg", "dates").count()
