"""rsd2 replaces only what it wrote, and what nobody has changed since. These tests need no torch."""

import errno
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import geopandas
import numpy as np
import pytest
import shapely

import rsd2
from rsd2 import Rsd2Error
from rsd2.data.dataset import read_dataset
from rsd2.io.outputs import OutputFile
from rsd2.io.provenance import DETECTIONS, record_path
from tests.helpers import ROOT, UTM, names_in, write_files, write_raster

TABLE = "image_path,xmin,ymin,xmax,ymax,label\na.tif,5,5,25,25,car\n"
COMMANDS = {
    "out.csv": "convert data -o out.csv",
    "out.json": "convert data -o out.json",
    "out.geojson": "convert data -o out.geojson",
    "out/labels/a.txt": "convert data -o out --to yolo",
    "out/images/a.tif": "convert data -o out --to dota",
    "out.png": "inspect data --sheet out.png",
    "out.html": "evaluate data --detections data/labels.csv --report out.html",
}


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_raster("data/a.tif", np.random.default_rng(0).integers(0, 255, (3, 64, 64), np.uint8), **UTM)
    write_files(tmp_path, {"data/labels.csv": TABLE})


@pytest.mark.parametrize(("name", "line"), COMMANDS.items(), ids=COMMANDS)
def test_a_command_repeats_over_its_own_output_and_not_over_a_changed_one(command, name, line):
    output = Path(name)
    assert command(*line.split())[0] == 0
    os.utime(output, (1, 1))
    assert command(*line.split())[0] == 0

    times = output.stat()
    output.write_bytes(changed := output.read_bytes()[:-1] + b"?")
    os.utime(output, ns=(times.st_atime_ns, times.st_mtime_ns))  # neither its size nor its time tells
    status, _, errors = command(*line.split())
    assert (status, output.read_bytes()) == (1, changed) and output.name in errors and "--overwrite" in errors

    beside = write_files(output.parent, {"notes.docx": "mine"}) / "notes.docx"
    assert command(*line.split(), "--overwrite")[0] == 0
    assert output.read_bytes() != changed and beside.read_text() == "mine"


@pytest.mark.parametrize(("name", "line"), COMMANDS.items(), ids=COMMANDS)
def test_a_users_file_is_refused_before_the_work(command, tmp_path, name, line):
    write_files(tmp_path, {name: "mine"})
    Path("data/a.tif").write_text("not an image, which the work would find out")
    status, _, errors = command(*line.split())
    assert (status, Path(name).read_text()) == (1, "mine") and "--overwrite" in errors


def test_a_folder_loses_the_files_of_images_that_are_gone(tmp_path):
    shutil.copy("data/a.tif", "data/b.tif")
    write_files(tmp_path, {"data/labels.csv": TABLE + "b.tif,5,5,25,25,car"})
    rsd2.convert("data", "out", to="dota")
    shutil.copytree("out", "moved")
    write_files(tmp_path, {"data/labels.csv": TABLE})
    rsd2.convert("data", "moved", to="dota")
    assert names_in("moved/images") + names_in("moved/labelTxt") == ["a.tif", "a.txt"]


def test_a_change_during_the_work_is_kept():
    (output := OutputFile(Path("a.txt"))).write_text("first")
    with pytest.raises(Rsd2Error, match="changed since"), output.claimed(), output.writing() as scratch:
        scratch.write_text("second")
        output.path.write_text("corrected")
    assert output.path.read_text() == "corrected" and names_in(".") == ["a.txt", "data"]


def test_a_kill_between_the_record_and_the_file_leaves_the_file_its_own(monkeypatch):
    (output := OutputFile(Path("a.txt"))).write_text("first")
    replace = Path.replace

    def die(scratch, path):
        if path == output.path:
            raise KeyboardInterrupt
        replace(scratch, path)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", die)
        output.write_text("second")
    assert output.path.read_text() == "first" and output.is_own


@pytest.mark.parametrize("record", ["", "[]", '{"version": 2}', '{"digests": 5}'])
def test_an_output_with_a_damaged_record_counts_as_the_users(record):
    (output := OutputFile(Path("a.txt"))).write_text("first")
    record_path(output.path).write_text(record)
    assert not output.is_own


def test_an_output_in_use_is_refused_to_other_threads_and_processes():
    errors = []

    def convert():
        with pytest.raises(Rsd2Error) as caught:
            rsd2.convert("data", "out.csv")
        errors.append(str(caught.value))

    line = [sys.executable, "-m", "rsd2", "convert", "data", "-o", "out.csv"]
    with OutputFile(Path("out.csv")).claimed():
        (thread := threading.Thread(target=convert)).start()
        thread.join()
        errors.append(
            subprocess.run(
                line, input="", capture_output=True, text=True, env=os.environ | {"PYTHONPATH": str(ROOT)}
            ).stderr
        )
        rsd2.convert("data", "other.csv")
    assert ["in use by another" in error for error in errors] == [True, True]
    assert rsd2.convert("data", "out.csv").is_file()


@pytest.mark.parametrize(("name", "line"), COMMANDS.items(), ids=COMMANDS)
def test_a_full_disk_names_the_output_and_fails(command, monkeypatch, name, line):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    status, _, errors = command(*line.split())
    assert status == 1 and "No space left" in errors and "out" in errors and not Path(name).exists()


def test_the_record_and_not_the_header_tells_detections_from_labels(tmp_path):
    scored = TABLE.replace("label\n", "label,score\n").replace("car", "car,0.9")
    Path("data/labels.csv").unlink()
    OutputFile(Path("data/found.csv"), DETECTIONS).write_text(scored)
    with pytest.raises(Rsd2Error, match=r"found\.csv was written by rsd2"):
        read_dataset("data")
    write_files(tmp_path, {"data/theirs.csv": scored + "a.tif,30,30,50,50,car,0.8"})
    assert rsd2.inspect("data")["objects"] == 2


def test_what_the_release_wrote_into_a_data_folder_is_still_no_label(command):
    shutil.copytree(ROOT / "tests/stored/outputs_2", "data", dirs_exist_ok=True)
    summary = rsd2.inspect("data")
    assert (summary["format"], summary["images"], summary["objects"]) == ("csv", 1, 1)
    assert rsd2.inspect("data/found.gpkg")["objects"] == len(geopandas.read_file("data/found.gpkg")) > 1
    assert "--overwrite" in command("convert", "data", "-o", "data/converted.csv")[2]


@pytest.mark.parametrize("folder", ["Site #3", "wow! 100%", "a;b"])
@pytest.mark.parametrize("suffix", [".gpkg", ".shp"])
def test_any_name_that_windows_allows_needs_no_link(monkeypatch, folder, suffix):
    Path("data/labels.csv").unlink()
    box = shapely.box(500_002, 4_999_980, 500_010, 4_999_990)
    geopandas.GeoDataFrame({"label": ["car"]}, geometry=[box], crs=UTM["crs"]).to_file(f"data/labels{suffix}")
    for file in list(Path("data").iterdir()):
        file.rename(file.with_stem(folder + file.stem))
    Path("data").rename(folder)
    monkeypatch.delattr(os, "symlink")
    assert rsd2.inspect(folder)["classes"] == {"car": 1}
