"""Python's own objects as inputs and results: arrays, GeoDataFrames and a model that is loaded once."""

import shutil
from pathlib import Path

import geopandas
import numpy as np
import pytest
import rasterio
import rioxarray
import shapely
from pycocotools import mask as coco_mask

import rsd2
from rsd2.data.dataset import read_dataset
from rsd2.structures.labels import Label
from tests.helpers import ROOT, rows_of, write_raster

STORED = ROOT / "tests/stored/version_2"
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(0.5, 0, 5e5, 0, -0.5, 4e6)}
LOW = {"score_threshold": 0.2, "runtime": "torch"}
COURTYARD = shapely.box(500010, 3999940, 500050, 3999980) - shapely.box(500020, 3999950, 500040, 3999970)


@pytest.fixture(scope="module")
def model():
    return rsd2.Model(STORED / "model_final.pth")


@pytest.fixture
def pixels(tmp_path, monkeypatch):
    """Those of images/a.tif, as (bands, height, width)."""
    monkeypatch.chdir(tmp_path)
    Path("images").mkdir()
    with rasterio.open(STORED / "scene.png") as source:
        write_raster("images/a.tif", source.read(), **PLACE)
        return source.read()


def shapes_of(results):
    table = results.to_geodataframe()
    return table.crs, table.label.tolist(), table.bounds.round(3).values.tolist()


def test_detections_have_a_length_slices_and_three_columns(model, pixels):
    found = model.predict(pixels, **LOW)[0].found
    boxes, scores, classes = found
    assert len(found) == len(boxes) == len(classes) == len(rows_of(STORED / "found.csv")) - 1
    assert found[1:3].scores.tolist() == scores[1:3].tolist() and found[0].boxes.tolist() == boxes[:1].tolist()
    assert found and not found[scores > 1]


def test_a_model_is_built_once_and_outlives_its_file(pixels, monkeypatch):
    expected = shapes_of(rsd2.predict("images", model=STORED / "model_final.pth"))
    model = rsd2.Model(shutil.copy(STORED / "model_final.pth", "mine.pth"))
    Path("mine.pth").unlink()
    with monkeypatch.context() as patch:
        patch.setattr("rsd2.runtime.model.build_model", None)
        assert shapes_of(model.predict("images")) == shapes_of(model.predict("images", "a.gpkg")) == expected
    assert len(model.predict("images", **LOW)[0].found) > len(expected[1]) > 0
    assert rsd2.evaluate("images", model, labels="a.gpkg")["F1"] == 100


def test_every_kind_of_array_lands_where_its_file_does(model, pixels):
    expected = shapes_of(model.predict("images", **LOW))
    assert shapes_of(model.predict(pixels, **PLACE, **LOW)) == expected
    with (
        rioxarray.open_rasterio("images/a.tif") as array,
        rioxarray.open_rasterio("images/a.tif", masked=True) as masked,
    ):
        named = array.assign_coords(band=["red", "green", "blue"]).sel(band=["blue", "red", "green"])
        for image in (array, masked, array.transpose("y", "x", "band"), named, named.to_dataset("band")):
            assert shapes_of(model.predict(image, **LOW)) == expected
        assert model.predict(array[:, 40:, 20:], **LOW)[0].transform == PLACE[
            "transform"
        ] @ rasterio.Affine.translation(20, 40)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"crs": 32633}, "transform must be"),
        (PLACE | {"crs": "nowhere"}, "not known"),
        ({"only": ["cat"]}, "choose from"),
    ],
)
def test_a_wrong_option_is_named(model, pixels, options, cause):
    with pytest.raises(rsd2.Rsd2Error, match=cause):
        model.predict(pixels, **options)


def test_images_of_two_crss_make_one_table_in_degrees(model, pixels):
    write_raster("images/b.tif", pixels, **PLACE | {"crs": "EPSG:32634"})
    results = model.predict("images", "found.parquet", **LOW)
    table = results.to_geodataframe()
    assert isinstance(results, list) and table.crs == "EPSG:4326" and len(table) == 2 * len(results[0].found)
    assert sorted(set(table.bounds.minx.round())) == [15, 21]
    assert geopandas.read_parquet("found.parquet").geom_equals_exact(table, 1e-9).all()
    with pytest.raises(rsd2.Rsd2Error, match="share no CRS"):
        model.predict(["images", pixels]).to_geodataframe()


def test_only_keeps_some_classes(command, model, pixels):
    everything = model.predict("images", **LOW).to_geodataframe()
    words = "--model", STORED / "model_final.pth", "--score-threshold", 0.2, "--only", "Car,plane"
    status, _, said = command("predict", Path("images").absolute(), "-o", "found.csv", *words)
    labels = [row[5] for row in rows_of(Path("found.csv"))[1:]]
    assert status == 0 and labels == [name for name in everything.label if name != "tank"] != list(everything.label)
    assert "tank" not in said.splitlines()[-1]


def test_frames_serve_as_area_labels_and_detections(model, pixels):
    found = model.predict("images", "images/found.parquet", **LOW).to_geodataframe()
    area = found[1:2].centroid.buffer(2).to_crs(4326)
    assert shapes_of(model.predict("images", area=area, **LOW))[1] == list(found.label[1:2])
    assert rsd2.inspect("images")["objects"] == 0  # rsd2's own file is no labels
    assert (
        rsd2.inspect(found)["objects"] == len(found) and rsd2.inspect("images", labels=found, area=area)["objects"] == 1
    )
    for detections in (found, "images/found.parquet"):
        assert (
            rsd2.evaluate("images", labels=found[["label", "geometry"]].to_crs(4326), detections=detections)["F1"]
            == 100
        )


def test_frames_in_pixels_serve_for_plain_photos(model, pixels):
    found = model.predict(shutil.copy(STORED / "scene.png", "photo.png"), **LOW).to_geodataframe()
    assert rsd2.evaluate(found, detections=found[1:])["hits"] == len(found) - 1


def test_a_run_on_a_frame_resumes(pixels):
    labels = geopandas.GeoDataFrame({"label": ["yard"]}, geometry=[COURTYARD], crs=PLACE["crs"])
    opts = ["SOLVER.IMS_PER_BATCH", 2, "SOLVER.MAX_ITER"]
    rsd2.train("images", "run", labels=labels, start_from=STORED / "model_final.pth", opts=[*opts, 1])
    assert rsd2.load_config(rsd2.train("images", "run", resume=True, opts=[*opts, 2]).model).MODEL.CLASS_NAMES == [
        "yard"
    ]


@pytest.mark.parametrize("name", ["a.gpkg", "a.parquet", "a.json"])
def test_a_courtyard_stays_open(pixels, name):
    labels = geopandas.GeoDataFrame({"label": ["yard"]}, geometry=[COURTYARD], crs=PLACE["crs"])
    path = rsd2.convert(labels, name, images="images")
    ((label,),) = (image.labels for image in read_dataset(path, root=Path("images").absolute()).images)
    assert label.shape.area * 0.5**2 == pytest.approx(1200)
    assert coco_mask.area(coco_mask.frPyObjects(label.rings, 160, 160)).sum() * 0.5**2 == 1200


@pytest.mark.parametrize("seed", range(5))
def test_a_traced_mask_covers_just_its_pixels(seed):
    painted = np.random.default_rng(seed).random((7, 9)) < 0.3 + 0.15 * seed
    shape = Label("a", (0, 0, 9, 7), mask=coco_mask.encode(np.asfortranarray(painted, np.uint8))).shape
    rows, columns = np.indices(painted.shape) + 0.5
    assert shape.area == painted.sum() and (shapely.contains_xy(shape, columns, rows) == painted).all()


@pytest.mark.parametrize("path", ["images", "images/a.tif"])
def test_inspect_describes_imagery_that_has_no_labels(command, pixels, path):
    summary = rsd2.inspect(path, sheet="sheet.png")
    assert (summary["format"], summary["images"], summary["objects"]) == (None, 1, 0)
    assert summary["imagery"]["crs"] == {"EPSG:32633": 1} and summary["imagery"]["km2"] == pytest.approx(0.08**2)
    assert "pixels    0.5 m" in command("inspect", Path(path).absolute())[1]
