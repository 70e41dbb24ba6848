"""Runs the very commands and code of the docs. Ten minutes of training become one step from a tiny model."""

import json
import re
import shlex
import shutil
from pathlib import Path

import geopandas
import numpy as np
import pytest
import rasterio
import shapely
from PIL import Image

import rsd2
from rsd2.config.dotted import locate
from rsd2.config.loading import default_config
from tests.helpers import ROOT, write_raster

PAGE = (ROOT / "docs/tutorial-labels.md").read_text(encoding="utf-8")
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


PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *ROOT.glob("docs/*.md"), *ROOT.glob("[pr]*/**/README.md")]
each_page = pytest.mark.parametrize("page", sorted(PAGES), ids=lambda path: path.relative_to(ROOT).as_posix())


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(examples(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("rsd2 ")]


@each_page
def test_every_command_has_its_flags_and_every_key_exists(page, command, monkeypatch):
    monkeypatch.setattr("rsd2.cli.guarded", lambda run: 0)
    for words in commands(page):
        assert command(*words)[0] == 0, words
    cfg = default_config()
    text = page.read_text(encoding="utf-8") if page.name != "CHANGELOG.md" else ""
    for key in set(re.findall(r"\b(?:MODEL|INPUT|SOLVER|DATASETS|TEST)(?:\.[A-Z0-9_]+)+\b", text)):
        node, name = locate(cfg, key)
        assert name in node, key


@each_page
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
            assert re.sub(r"-\d$", "", anchor) in anchors, f"{target}#{anchor}"


@pytest.fixture
def examples_folder(survey, monkeypatch):
    """The files that the examples name. Any training takes one step from a tiny model."""
    Path("survey").mkdir()
    Path("output/mine").mkdir(parents=True)
    for copy in ("scene.tif", "survey/a.tif"):
        shutil.copy("survey.tif", copy)
    labels = geopandas.read_file("my_data/labels.gpkg").rename(columns={"kind": "label"})
    Path("my_data/labels.gpkg").unlink()
    labels.to_file("my_data/labels.gpkg")
    Image.open("survey.tif").save("photo.jpg")
    train = rsd2.train

    def quickly(data, output, opts=(), **options):
        options |= {"minutes": None, "start_from": MODEL}
        return train(data, output, opts=[*opts, *QUICK], **options)

    monkeypatch.setattr(rsd2, "train", quickly)


@pytest.mark.parametrize("name", ["README.md", "docs/python.md", "docs/prediction.md", "docs/kernels.md"])
def test_the_python_examples_run(examples_folder, name):
    (example,) = examples(ROOT / name, "python")
    if "rsd2.train" not in example:
        shutil.copy(MODEL, "output/mine")
    exec(example, names := {})
    assert {"result", "instances", "kept"} & names.keys()


def test_the_commands_for_training_correcting_and_converting_run(examples_folder, command):
    pages = (ROOT / "docs" / name for name in ("training.md", "formats.md", "evaluation.md"))
    for words in (words for page in pages for words in commands(page) if "cvat" not in words):
        status, _, errors = command(*(word.replace("my_data/val", "my_data") for word in words))
        assert status == 0, (words, errors)
    assert Path("output/better/model_final.pth").exists() and Path("for_ultralytics/data.yaml").exists()


def test_the_survey_in_python_and_then_the_tutorials_count_run(examples_folder, command):
    (example,) = examples(ROOT / "docs/review.md", "python")
    exec(example.replace("minutes=2", f"opts={[*QUICK, 'SOLVER.IMS_PER_BATCH', 2]}"), names := {})
    assert names["result"]["checked"].sum() == 2
    Path("found.gpkg").rename("cars.gpkg")
    west = shapely.box(5e5, 3.9e6, 501040, 4.1e6)
    geopandas.GeoDataFrame({"name": ["West"]}, geometry=[west], crs=CRS).to_file("districts.gpkg")
    status, output, _ = command(*commands(ROOT / "docs/tutorial.md")[-1])
    assert status == 0 and "West" in output and Path("report.html").is_file()
