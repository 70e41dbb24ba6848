"""A run's files, and what its model remembers of its images."""

import errno
import logging
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from rasterio import Affine

import rsd2
from rsd2 import Rsd2Error
from rsd2.data.dataset import read_dataset
from rsd2.io.labels.options import ReadOptions
from rsd2.io.outputs import locked
from tests.helpers import ROOT, TINY, UTM, write_files, write_raster
from tests.modeling.tiny import TINY_BACKBONE

BRIEF = [*TINY, *TINY_BACKBONE, "SOLVER.MAX_ITER", 1]


def write_sites(folder, numbers, name="car"):
    for number in numbers:
        pixels = np.random.default_rng(number).integers(0, 255, (3, 64, 64), np.uint8)
        place = Affine.translation(1000 * number, 0) @ UTM["transform"]
        write_raster(f"{folder}/site{number}.tif", pixels, crs=UTM["crs"], transform=place)
        write_files(Path(folder), {f"site{number}.txt": f"{name} 10 10 40 40"})


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_sites("data", range(10))


@pytest.mark.parametrize("name", ["config.yaml", "report.html", "metrics.json", "inference/folder_val/scores.json"])
def test_a_users_file_of_a_runs_name_is_refused(tmp_path, name):
    write_files(tmp_path / "project", {name: "mine"})
    with pytest.raises(Rsd2Error, match=f"{Path(name).name}.*--overwrite"):
        rsd2.train("data", "project", opts=BRIEF)
    assert [path.read_text() for path in Path("project").rglob("*") if path.is_file()] == ["mine"]


def test_only_the_same_command_replaces_a_run_unasked_and_overwrite_spares_other_files(tmp_path):
    others = dict.fromkeys(["model_from_colleague.pth", "model_final_v1.pth", "notes.txt"], "mine")
    write_files(tmp_path / "run", others)
    for _ in range(2):
        run = rsd2.train("data", "run", opts=[*BRIEF, "SOLVER.MAX_ITER", 2])
    run.report.write_text("my notes")
    with pytest.raises(Rsd2Error, match=r"report\.html.*changed since"):
        rsd2.train("data", "run", opts=[*BRIEF, "SOLVER.MAX_ITER", 2])
    with pytest.raises(Rsd2Error, match="earlier run"):
        rsd2.train("data", "run", opts=BRIEF)
    others["model_0000500.pth"] = "mine"
    write_files(tmp_path / "run", others)
    rsd2.train("data", "run", opts=BRIEF, overwrite=True)
    assert {name: Path("run", name).read_text() for name in others} == others
    assert not Path("run/model_0000001.pth").exists() and "<html" in run.report.read_text()


def test_a_folder_that_another_run_holds_is_refused():
    line = [sys.executable, "-m", "rsd2", "train", "data", "-o", "run", "--overwrite", *map(str, BRIEF)]
    with locked(Path("run"), is_folder=True):
        done = subprocess.run(line, capture_output=True, text=True)
    assert done.returncode == 1 and "in use by another" in done.stderr and not Path("run").exists()


@pytest.mark.parametrize("name", ["model_final", "log.txt", "metrics.json"])
@pytest.mark.skipif(sys.platform != "linux", reason="needs a device that is always full")
def test_a_full_disk_names_the_file(command, monkeypatch, name):
    write = Path.write_bytes
    if name == "model_final":
        monkeypatch.setattr(
            Path, "write_bytes", lambda path, data: write(Path("/dev/full") if name in path.name else path, data)
        )
    else:
        Path("run").mkdir()
        Path("run", name).symlink_to("/dev/full")
        monkeypatch.setattr("rsd2.evaluation.report.Report.add_losses", lambda *_: None)
    status, _, errors = command("train", "data", "-o", "run", *BRIEF)
    assert status == 1 and name in errors and os.strerror(errno.ENOSPC) in errors and "Traceback" not in errors


def test_evaluate_scores_only_what_the_model_has_not_trained_on():
    run = rsd2.train("data", "run", opts=BRIEF)
    held_out = run.scores["images"]
    assert [rsd2.evaluate("data", run.model)[key] for key in ("split", "images")] == ["val", held_out]
    assert rsd2.evaluate("data", run.model, split="all")["images"] == 10

    shutil.copytree("data", "renamed")
    for path in list(Path("renamed").iterdir()):
        path.rename(path.with_stem(f"new_{path.stem}_b"))
    write_sites("renamed", [20, 21, 22])
    assert rsd2.evaluate("renamed", run.model)["images"] == held_out + 3

    write_sites("other", range(30, 35))
    tuned = rsd2.train("other", "tuned", start_from=run.model, opts=BRIEF)
    assert [rsd2.evaluate("other", run.model)[key] for key in ("split", "images")] == ["all", 5]
    assert rsd2.evaluate("data", tuned.model)["images"] == held_out

    write_sites("one", [int(read_dataset("data").splits["train"][0].path.stem[4:])])
    with pytest.raises(Rsd2Error, match="--split all"):
        rsd2.evaluate("one", run.model)


def test_one_scene_is_scored_on_its_held_out_blocks(tmp_path):
    write_raster("scene/a.tif", np.zeros((1, 1500, 1500), np.uint8), compress="deflate", **UTM)
    rows = (f"car {x} {y} {x + 30} {y + 30}\n" for x in range(40, 1400, 150) for y in range(40, 1400, 150))
    write_files(tmp_path, {"scene/a.txt": "".join(rows)})
    run = rsd2.train("scene", "run", opts=[*BRIEF, "INPUT.SCALE", 0.25])
    assert rsd2.evaluate("scene", run.model)["objects"] == run.scores["objects"] < 30


def test_a_model_of_the_release_keeps_the_split_that_it_had(tmp_path):
    rsd2.train("data", "run", opts=BRIEF)
    shutil.rmtree("run/.rsd2")
    for path in Path("run").glob("model_*.pth"):
        content = torch.load(path)
        del content["rsd2"]["trained_on"]
        content["rsd2"]["format_version"] = 2
        torch.save(content, path)
    val = read_dataset("data", ReadOptions(split="names")).splits["val"]
    assert {image.path for image in val} != {image.path for image in read_dataset("data").splits["val"]}
    for image in val:
        image.path.with_suffix(".txt").write_text("".join(f"car {x} 5 {x + 8} 15\n" for x in range(0, 50, 10)))
    assert rsd2.evaluate("data", "run/model_final.pth")["objects"] == 5 * len(val)
    assert rsd2.evaluate("data", "run/model_final.pth", split="val")["objects"] == 5 * len(val)
    assert rsd2.train("data", "run", resume=True, opts=["SOLVER.MAX_ITER", 2]).scores["objects"] == 5 * len(val)


def test_tuning_says_which_classes_are_lost_and_keeps_one_of_another_case(capsys):
    write_sites("planes", range(5), "Plane")
    rsd2.train("planes", "run", start_from=ROOT / "tests/stored/version_1/model_final.pth", opts=TINY + BRIEF[-2:])
    assert "labels have none of them: car, tank\n" in capsys.readouterr().out


def test_a_model_knows_how_coarse_a_scene_its_classes_allow(caplog):
    run = rsd2.train("data", "run", opts=BRIEF)  # cars of 15 m, which are ten pixels of 1.5 m
    for metres, names in ((1.5, []), (2, ["car"])):
        write_raster(
            "a.tif",
            np.ones((3, 16, 16), np.uint8),
            crs=UTM["crs"],
            transform=UTM["transform"] @ Affine.scale(2 * metres),
        )
        with caplog.at_level(logging.WARNING):
            assert list(rsd2.predict("a.tif", model=run.model, runtime="torch")[0].not_counted) == names
    assert "`car` is not counted: the pixels are 2 m, and the model needs 1.5 m" in caplog.text
