"""Masks become polygons, whole across the seams of tiles and the edges of sheets."""

import json

import geopandas
import numpy as np
import pytest
import rasterio.features
import shapely
from PIL import Image
from pycocotools import mask as coco_mask

import rsd2
from rsd2.io.writers.output import Output
from rsd2.scene.jobs import Setup
from rsd2.structures.detections import Detections
from rsd2.structures.polygons import Polygons
from tests.helpers import UTM, write_raster
from tests.scene.stand_in import stand_in_with_masks

SIDE = 300
OBJECTS = [
    shapely.LineString([(10, 20), (290, 150)]).buffer(6),  # through five tiles, at a slant
    shapely.LineString([(10, 42), (290, 172)]).buffer(6),  # its neighbour, with nearly the same box
    shapely.Point(90, 220).buffer(40).difference(shapely.Point(60, 220).buffer(6)),  # with a hole
    shapely.Point(170, 250).buffer(7),  # where four tiles meet
    shapely.box(270, 270, 290, 285),
    shapely.LineString([(295, 10), (120, 10), (120, 30), (295, 30)]).buffer(
        4, cap_style="flat"
    ),  # twice over each seam
]


def picture():
    labels = rasterio.features.rasterize([(shape, number) for number, shape in enumerate(OBJECTS, 1)], (SIDE, SIDE))
    return labels, np.where(labels, 255, np.indices(labels.shape).sum(axis=0) % 50 + 10).astype(np.uint8)[None]


def painted(polygons, transform=rasterio.Affine.identity()):  # noqa: B008
    """Each polygon's pixels, in an order that does not depend on the scores."""
    masks = (rasterio.features.rasterize([polygon], (SIDE, SIDE), transform=transform) for polygon in polygons)
    return sorted(np.flatnonzero(mask).tolist() for mask in masks)


@pytest.fixture
def run(monkeypatch, tmp_path):
    (tmp_path / "model.pth").write_text("stand-in")

    def run(images, output, overlap=20, **options):
        monkeypatch.setattr(Setup, "load", lambda self: stand_in_with_masks(tile=100, overlap=overlap))
        return rsd2.predict(images, tmp_path / output, model=tmp_path / "model.pth", **options)

    return run


@pytest.mark.parametrize("overlap", [0, 20, 40])
@pytest.mark.parametrize("output", ["a.gpkg", "a.geojson"])
def test_the_map_has_each_object_once_with_its_own_pixels(run, tmp_path, overlap, output):
    run(write_raster(tmp_path / "a.tif", picture()[1], **UTM), output, overlap)
    layer = geopandas.read_file(tmp_path / output).to_crs(UTM["crs"])
    assert set(layer.geom_type) == {"Polygon"}
    assert layer.is_valid.all()
    assert painted(layer.geometry, UTM["transform"]) == painted(OBJECTS)


def test_polygons_join_across_sheets(run, tmp_path):
    sheets = []
    for left in (0, 150):
        place = UTM | {"transform": UTM["transform"] @ rasterio.Affine.translation(left, 0)}
        sheets.append(write_raster(tmp_path / f"{left}.tif", picture()[1][..., left : left + 150], **place))
    run(sheets, "a.gpkg")
    layer = geopandas.read_file(tmp_path / "a.gpkg")
    assert painted(layer.geometry, UTM["transform"]) == painted(OBJECTS)


def test_coco_and_the_picture_have_the_outlines(run, tmp_path):
    labels, pixels = picture()
    run(write_raster(tmp_path / "a.tif", pixels), "a.json", draw=tmp_path)
    annotations = json.loads((tmp_path / "a.json").read_text())["annotations"]
    assert sorted(item["area"] for item in annotations) == sorted(np.bincount(labels.ravel())[1:])
    masks = (coco_mask.decode(coco_mask.frPyObjects(item["segmentation"], SIDE, SIDE)) for item in annotations)
    assert sorted(np.flatnonzero(mask).tolist() for mask in masks) == painted(OBJECTS)
    colour = np.ptp(np.array(Image.open(tmp_path / "a_boxes.jpg")), axis=2)
    assert colour[246:250, 116:120].max() > 60 > colour[256:262, 126:132].max()  # on the circle, and not its box


@pytest.mark.parametrize("output", ["a.csv", "a.json", "a.gpkg", "a.geojson", "a.parquet"])
def test_each_output_is_scored_by_its_outlines(run, tmp_path, output):
    labels, pixels = picture()
    (tmp_path / "data").mkdir()
    write_raster(tmp_path / "data/a_mask.tif", labels[None].astype(np.uint8), **UTM)
    write_raster(tmp_path / "data/a.tif", pixels, **UTM)
    (result,) = run(tmp_path / "data", output)
    result.found.classes[:] = 0
    result.classes[0] = "object"
    Output(tmp_path / output).write([result.record])
    scores = rsd2.evaluate(tmp_path / "data", detections=tmp_path / output)
    assert (scores["geometry"], scores["objects"], scores["AP"]) == ("outline", len(OBJECTS), 100)
    assert scores["area_error"] == pytest.approx(0, abs=0.01)


def test_finding_nothing_gives_an_empty_layer(run, tmp_path):
    run(write_raster(tmp_path / "a.tif", picture()[1] % 100, **UTM), "a.gpkg")
    assert geopandas.read_file(tmp_path / "a.gpkg").empty


@pytest.mark.parametrize("count", [0, 1, 2])
def test_a_finished_tile_is_kept_exactly(count):
    polygons = np.array([shapely.MultiPolygon(OBJECTS[:2]), OBJECTS[2]])[:count]
    shapes = Polygons.of(shapely.bounds(polygons) + 0.1, polygons)
    kept = Detections.from_bytes(Detections(shapes, np.full(count, 0.7), np.arange(count)).to_bytes(), Polygons)
    assert kept.shapes.values.tolist() == shapes.values.tolist()
    assert (kept.scores.tolist(), kept.classes.tolist()) == ([0.7] * count, list(range(count)))
