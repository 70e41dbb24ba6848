"""Runs the very commands and code of docs/tutorial.md. Ten minutes of training become one step from a tiny model."""

import json
import re
import shlex
from pathlib import Path

import geopandas
import numpy as np
import pytest
import rasterio
import shapely
from PIL import Image

from tests.helpers import ROOT, write_raster

PAGE = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
MODEL = str(ROOT / "tests/stored/version_1/model_final.pth")
QUICK = ["SOLVER.MAX_ITER", "1", "SOLVER.BASE_LR", "0", "SOLVER.FIXED_NORM_SHARE", "1", "INPUT.SCALE", "0.75"]
CRS = "EPSG:32633"


def code(language, slow, quick):
    text = "".join(re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL))
    assert text.count(slow) == 1
    return text.replace(slow, quick)


def place_on_map(split, number, path):
    """Write one of the synthetic scenes at 0.5 m a pixel, and return its objects."""
    labels = json.loads((split / "labels.json").read_text())
    names = {category["id"]: category["name"] for category in labels["categories"]}
    transform = rasterio.Affine(0.5, 0, 5e5 + 1000 * number, 0, -0.5, 4e6)
    with Image.open(split / f"{split.name}{number:03d}.png") as image:
        write_raster(path, np.asarray(image).transpose(2, 0, 1), crs=CRS, transform=transform)
    objects = []
    for item in (item for item in labels["annotations"] if item["image_id"] == number):
        x, y, width, height = item["bbox"]
        box = shapely.box(*(transform @ (x, y + height)), *(transform @ (x + width, y)))
        objects.append({"kind": names[item["category_id"]], "geometry": box})
    return objects


@pytest.fixture
def survey(synthetic, tmp_path, monkeypatch):
    """The true objects of survey.tif, which lies in the working folder beside my_data."""
    monkeypatch.chdir(tmp_path)
    Path("my_data").mkdir()
    objects = [place_on_map(synthetic / "train", number, f"my_data/sheet{number}.tif") for number in range(1, 11)]
    geopandas.GeoDataFrame([item for sheet in objects for item in sheet], crs=CRS).to_file("my_data/labels.gpkg")
    return geopandas.GeoDataFrame(place_on_map(synthetic / "test", 1, "survey.tif"), crs=CRS)


def assert_mostly_on_objects(layer, survey):
    assert layer.crs == CRS and len(layer) > 0
    assert layer.centroid.within(survey.union_all()).mean() > 0.5
    assert set(layer["label"]) <= {"car", "plane", "tank"} and layer["score"].between(0, 1).all()


def test_the_commands_lead_to_a_layer_on_the_objects(command, survey):
    for line in code("sh", "--minutes 10", shlex.join(["--start-from", MODEL, *QUICK])).splitlines():
        program, *words = shlex.split(line)
        status, _, errors = command(*words)
        assert (program, status) == ("rsd2", 0), errors
    assert Path("sheet.jpg").is_file() and "best score threshold" in Path("report.html").read_text(encoding="utf-8")
    assert_mostly_on_objects(geopandas.read_file("detections.gpkg", layer="detections"), survey)


def test_the_python_leads_to_a_layer_on_the_objects(survey):
    names = {}
    exec(code("python", "minutes=10", f"start_from={MODEL!r}, opts={QUICK}"), names)
    assert_mostly_on_objects(names["objects"], survey)
    assert len(geopandas.read_file("notebook.gpkg")) == len(names["objects"])
