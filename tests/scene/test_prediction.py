import csv
import errno
import json
import os
import signal
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pyogrio
import pytest
import shapely
import torch
from rasterio import Affine, features, warp

import rsd2
from rsd2 import Rsd2Error
from rsd2.io.outputs import OutputFile
from rsd2.io.provenance import DETECTIONS
from rsd2.io.rasters.raster import Raster
from rsd2.io.writers.record import ImageDetections
from tests.helpers import ROOT, names_in, write_raster
from tests.scene.stand_in import paint

TINY_MODEL = ROOT / "tests/stored/version_1/models/SSD.pth"
BOXES = [(20, 30, 50, 45), (90, 70, 170, 110), (190, 140, 200, 150)]
UTM = Affine.translation(500_000, 5_000_000)
PLACES = {
    "north-up": ("EPSG:32633", UTM @ Affine.scale(0.5, -0.5)),
    "south-up": ("EPSG:32633", UTM @ Affine.scale(0.5, 0.5)),
    "rotated": ("EPSG:32633", UTM @ Affine.rotation(31) @ Affine.scale(0.5, -0.4)),
    "degrees": ("EPSG:4326", Affine.translation(-70, -33) @ Affine.scale(1e-5, -1e-5)),
}


def scene(path, place="north-up"):
    crs, transform = PLACES[place]
    return write_raster(path, paint(BOXES, 200, 150), crs=crs, transform=transform)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("suffix", [".gpkg", ".geojson"])
def test_gdal_burns_the_polygons_back_onto_the_objects(tmp_path, blobs, place, suffix):
    rsd2.predict(scene(tmp_path / "a.tif", place), output := tmp_path / f"found{suffix}", **blobs[0])
    meta, _, geometries, _ = pyogrio.raw.read(output)
    crs, transform = PLACES[place]
    assert meta["crs"] == (crs if suffix == ".gpkg" else "EPSG:4326")
    assert list(meta["fields"]) == ["label", "score", "image_path"]
    polygons = shapely.from_wkb(geometries)
    assert all(polygon.exterior.is_ccw for polygon in polygons)
    burnt = features.rasterize(warp.transform_geom(meta["crs"], crs, list(polygons)), (150, 200), transform=transform)
    assert (burnt == (paint(BOXES, 200, 150)[0] == 255)).all()
    if suffix == ".geojson":
        assert "crs" not in json.loads(output.read_text())
    assert names_in(tmp_path) == ["a.tif", output.name, "model.pth"]


def test_a_geopackage_has_a_layer_for_each_crs_and_may_be_empty(tmp_path, blobs):
    scenes = [scene(tmp_path / f"{name}.tif", name) for name in PLACES]
    rsd2.predict(scenes, output := tmp_path / "a.gpkg", keep_apart=True, **blobs[0])  # two of them share ground
    counts = {name: pyogrio.read_info(output, name)["features"] for name, _ in pyogrio.list_layers(output)}
    assert counts == {"detections_epsg_32633": 9, "detections_epsg_4326": 3}
    empty = write_raster(tmp_path / "empty.tif", paint([], 9, 9), crs="EPSG:32633", transform=UTM)
    for output in (tmp_path / "a.gpkg", tmp_path / "a.geojson"):
        rsd2.predict(empty, output, **blobs[0])
        assert pyogrio.read_info(output)["features"] == 0


def test_a_batch_goes_on_past_bad_files_and_names_each_cause(tmp_path, blobs, command):
    whole = scene(tmp_path / "whole.tif").read_bytes()
    (tmp_path / "cut.tif").write_bytes(whole[: len(whole) // 2])
    write_raster(tmp_path / "plain.tif", paint(BOXES, 200, 150))
    status, _, errors = command(
        "predict", tmp_path, "gone.tif", "-o", tmp_path / "a.gpkg", "--model", blobs[0]["model"]
    )
    assert status == 1 and pyogrio.read_info(tmp_path / "a.gpkg")["features"] == 3
    for cause in ("cut.tif: cannot read", "plain.tif: has no georeference", "gone.tif: no such file", "1 of 4 images"):
        assert cause in errors
    with pytest.raises(Rsd2Error, match=r"cut\.tif"):
        rsd2.predict(tmp_path, tmp_path / "a.csv", **blobs[0])
    labels = {row["label"] for row in csv.DictReader((tmp_path / "a.csv").read_text().splitlines())}
    assert labels <= {"'=even", "odd"} and labels


@pytest.mark.parametrize("change", [None, "model", "input", "setting", "damage"])
def test_after_a_full_disk_only_the_same_run_skips_its_tiles(tmp_path, blobs, monkeypatch, change):
    (settings, seen), path, output = blobs, scene(tmp_path / "a.tif"), tmp_path / "a.csv"
    OutputFile(output, DETECTIONS).write_text("earlier")

    def full(detections):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(Rsd2Error, match=r"a\.csv: cannot be written: No space left"):
        patch.setattr(ImageDetections, "rows", full)
        rsd2.predict(path, output, **settings)
    assert output.read_text() == "earlier" and len(seen) == 6
    if change == "model":
        settings["model"].write_text("another")
    elif change == "input":
        os.utime(path, ns=(1, 1))
    elif change == "setting":
        settings["score_threshold"] = 0.4
    elif change == "damage":
        (tmp_path / ".a.csv.progress").write_text("not a database" * 100)
    (result,) = rsd2.predict(path, output, **settings)
    assert len(seen) == (12 if change else 6)
    assert sorted(map(tuple, result.found.boxes.tolist())) == BOXES


@pytest.fixture(scope="module")
def mosaic(synthetic, tmp_path_factory):
    chips = [Raster(path).read() for path in sorted(synthetic.rglob("train/*.png"))]
    pixels = np.vstack([np.hstack(chips[row::4]) for row in range(4)]).transpose(2, 0, 1)
    return write_raster(
        tmp_path_factory.mktemp("mosaic") / "a.tif", np.tile(pixels, (2, 1)), crs="EPSG:32633", transform=UTM
    )


def test_tiles_side_by_side_give_what_one_thread_does(mosaic):
    threads, results = torch.get_num_threads(), []
    try:
        for count in (1, 2, 4):
            torch.set_num_threads(count)
            results.append(rsd2.predict(mosaic, model=TINY_MODEL, tile=320, overlap=40)[0].found)
    finally:
        torch.set_num_threads(threads)
    assert len(results[0].scores) > 50
    np.testing.assert_equal([tuple(found) for found in results[1:]], [tuple(results[0])] * 2)


def finished_tiles(path):
    try:
        return sqlite3.connect(f"file:{path}?mode=ro", uri=True).execute("SELECT count(*) FROM tiles").fetchone()[0]
    except sqlite3.Error:
        return 0


def test_a_killed_command_carries_on_to_the_same_file(mosaic, tmp_path, command, caplog):
    words = ["predict", mosaic, "--model", TINY_MODEL, "--tile", 128, "--overlap", 40, "-o"]
    assert command(*words, tmp_path / "unbroken.csv")[0] == 0
    with subprocess.Popen([sys.executable, "-m", "rsd2", *map(str, words), tmp_path / "a.csv"]) as process:
        while process.poll() is None and finished_tiles(tmp_path / ".a.csv.progress") < 5:
            time.sleep(0.002)
        process.kill()
    assert process.returncode == -signal.SIGKILL and not (tmp_path / "a.csv").exists()
    assert command(*words, tmp_path / "a.csv")[0] == 0 and "Carrying on" in caplog.text
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "unbroken.csv").read_text()
    assert len((tmp_path / "a.csv").read_text().splitlines()) > 50 and not list(tmp_path.glob(".*.*"))


def test_ray_gives_one_processs_output_though_a_worker_dies(mosaic, tmp_path, monkeypatch):
    for name in ("RAY_USAGE_STATS_ENABLED", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"):  # the second keeps it on loopback
        monkeypatch.setenv(name, "0")
    ray, psutil = pytest.importorskip("ray"), pytest.importorskip("psutil")
    settings = {"model": TINY_MODEL, "tile": 160, "overlap": 40}
    (alone,) = rsd2.predict(mosaic, **settings)

    def kill_a_busy_worker(predicting):
        while not predicting.done():
            for child in psutil.Process().children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    if "_run_task" in " ".join(child.cmdline()):
                        child.kill()
                        return True
            time.sleep(0.02)
        return False

    ray.init(
        "local",
        num_cpus=2,
        num_gpus=0,
        include_dashboard=False,
        object_store_memory=10**8,
        _node_ip_address="127.0.0.1",
    )
    try:
        with ThreadPoolExecutor() as pool:
            predicting = pool.submit(rsd2.predict, mosaic, ray="auto", **settings)
            killed = kill_a_busy_worker(predicting)
        (shared,) = predicting.result()
    finally:
        ray.shutdown()
    assert killed and len(alone.found.scores) > 50
    for ours, theirs in zip(shared.found, alone.found, strict=True):
        np.testing.assert_array_equal(ours, theirs)
