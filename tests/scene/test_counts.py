"""Which images are counted together, what is not counted, and scoring the map."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from rasterio import Affine

import rsd2
from rsd2 import Rsd2Error
from tests.helpers import UTM, write_files, write_raster
from tests.io.rasters.test_meaning import drone_photo
from tests.scene.stand_in import paint
from tests.scene.test_sheets import BOXES, HALVES, cut, mapped

GROUND = paint(BOXES, 300, 90)
LATER = (0.8 * GROUND + 20).astype(np.uint8)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("pixels", "window"), [(GROUND, (0, 0, 300, 90)), (LATER, (5, 3, 300, 90))])
def test_two_dates_keep_their_objects_and_get_a_count_each(blobs, command, pixels, window):
    cut(Path("in/2018"), GROUND, [(0, 0, 300, 90)])
    cut(Path("in/2020"), pixels, [window])
    *_, errors = command("predict", "in", "-o", "a.gpkg", "--model", blobs[0]["model"])
    assert mapped("a.gpkg") == sorted(BOXES * 2)
    assert "no joint total" in errors and all(f"{year}{os.sep}0.tif: " in errors for year in (2018, 2020))


def test_the_sheets_of_each_date_are_joined_among_themselves(blobs):
    cut(Path("in/2018"), GROUND, HALVES[:1])
    cut(Path("in/2020"), LATER, HALVES)
    cut(Path("in/2022"), GROUND, HALVES)
    results = rsd2.predict("in", "a.gpkg", **blobs[0])
    assert [result.survey for result in results] == [0, 1, 1, 2, 2]
    assert [sum(len(r.points) for r in results if r.survey == survey) for survey in (1, 2)] == [3, 3]


def test_tiles_of_one_picture_are_joined_however_far_they_overlap(blobs):
    rsd2.predict(cut(Path("in"), GROUND, [(x, 0, x + 200, 90) for x in (0, 50, 100)]), "a.gpkg", **blobs[0])
    assert mapped("a.gpkg") == sorted(BOXES)


def test_drone_photos_are_mapped_but_stay_apart(blobs):
    pixels = np.dstack([*paint([(160, 120, 200, 160)], 400, 300)] * 3)
    photos = [drone_photo(Path(f"{n}.jpg"), pixels, longitude=-70.25 + n * 7e-4) for n in range(2)]
    results = rsd2.predict(photos, "a.geojson", **blobs[0])
    assert [(result.survey, len(result.points)) for result in results] == [(0, 1), (1, 1)]
    assert rsd2.inspect(rsd2.convert("a.geojson", "labels.gpkg"))["objects"] == 2


def test_nothing_is_mapped_whose_centre_a_mask_hides(blobs):
    ring = paint([(10, 10, 60, 60), (70, 10, 90, 30)], 100, 70)
    alpha = np.full_like(ring, 255)
    alpha[:, 20:50, 20:50] = 0
    write_raster("a.png", np.concatenate([ring, ring, ring, alpha]), driver="PNG")
    assert rsd2.predict("a.png", **blobs[0])[0].found.boxes.tolist() == [[70, 10, 90, 30]]


def test_a_class_too_small_for_the_pixels_is_not_counted(command):
    for name, metres in (("fine", 0.5), ("coarse", 0.8)):
        place = Affine(metres, 0, 500_000 + 1000 * metres, 0, -metres, 5_000_000)
        write_raster(f"{name}.tif", np.full((3, 32, 32), 90, np.uint8), crs=UTM["crs"], transform=place)
    summary = command("predict", "coarse.tif", "-o", "a.csv", "--runtime", "torch")[2].splitlines()[-1]
    assert (
        "vehicle: not counted (the pixels are 0.8 m" in summary and "vehicle: 0" not in summary and "ship: 0" in summary
    )
    summary = command("predict", "coarse.tif", "fine.tif", "-o", "a.csv", "--runtime", "torch")[2]
    assert "vehicle: not counted in 1 of the images" in summary


@pytest.mark.parametrize("output", ["a.gpkg", "a.geojson"])
def test_a_map_scores_on_every_sheet_that_shows_its_objects(tmp_path, blobs, monkeypatch, output):
    monkeypatch.setattr("rsd2.scene.jobs.Setup.load", _one_class(rsd2.scene.jobs.Setup.load))
    boxes = [(20, 20, 40, 40), (140, 30, 160, 50), (250, 30, 270, 50)]
    cut(Path("data"), paint(boxes, 300, 90), [(0, 0, 170, 90), (130, 0, 300, 90)])
    write_files(
        tmp_path,
        {"data/0.txt": "car 20 20 40 40\ncar 140 30 160 50", "data/1.txt": "car 10 30 30 50\ncar 120 30 140 50"},
    )
    assert sum(len(result.points) for result in rsd2.predict("data", output, **blobs[0])) == 3
    scores = rsd2.evaluate("data", detections=output)
    assert [scores[key] for key in ("objects", "detections", "AP", "geometry")] == [4, 4, 100, "upright"]


def _one_class(load):
    def load_with_one_name(setup):
        detector = load(setup)
        detector.classes = ["car", "car"]
        return detector

    return load_with_one_name


def test_the_correction_loop_keeps_corrections_and_cleared_sheets(blobs):
    cut(
        Path("survey"),
        paint([(20, 20, 40, 40), (120, 20, 140, 40)], 300, 90),
        [(x, 0, x + 100, 90) for x in (0, 100, 200)],
    )
    rsd2.predict("survey", "found.gpkg", **blobs[0])
    rsd2.convert("found.gpkg", "survey/corrected.gpkg")
    for path, layer in (("found.gpkg", "detections"), ("survey/corrected.gpkg", "labels")):
        with closing(sqlite3.connect(path, isolation_level=None)) as database:
            database.execute(f"DELETE FROM {layer} WHERE image_path LIKE '%1.tif'")
    tiles = len(blobs[1])
    with pytest.raises(Rsd2Error, match="changed since"):
        rsd2.predict("survey", "found.gpkg", **blobs[0])
    with pytest.raises(Rsd2Error, match="changed since"):
        rsd2.convert("found.gpkg", "survey/corrected.gpkg")
    summary = rsd2.inspect("survey/corrected.gpkg")
    assert (len(blobs[1]), summary["images"], summary["objects"]) == (tiles, 3, 1)
