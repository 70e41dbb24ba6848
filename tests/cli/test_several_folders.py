"""`rsd2 train A B`, where each folder shows all three classes but labels only some."""

import json

import pytest

import rsd2
from rsd2.data.benchmarks.synthetic import write_synthetic
from tests.helpers import TINY

ONE_STEP = [*TINY, "SOLVER.MAX_ITER", 1]


def partly_labelled(folder, names, seed, images=2):
    """`names` maps the classes that keep their labels to what this folder calls them."""
    write_synthetic(folder, {"train": images, "val": 1 + images // 4}, side=160, seed=seed)
    for path in folder.glob("*/labels.json"):
        labels = json.loads(path.read_text())
        kept = {item["id"]: names[item["name"]] for item in labels["categories"] if item["name"] in names}
        labels["categories"] = [{"id": number, "name": name} for number, name in kept.items()]
        labels["annotations"] = [item for item in labels["annotations"] if item["category_id"] in kept]
        path.write_text(json.dumps(labels))
    return folder


@pytest.fixture
def folders(tmp_path):
    partly_labelled(tmp_path / "A", {"car": "0"}, seed=1, images=4)
    partly_labelled(tmp_path / "DOTA", {"plane": "0", "tank": "tank"}, seed=2, images=4)
    return "A", "DOTA", "--rename", "A:0", "car", "--rename", "0", "plane"


def test_unlabelled_objects_are_not_learnt_as_background(synthetic, tmp_path):
    """The same images are given three times, so without the rule two labels in three would say "nothing here"."""
    data = [partly_labelled(tmp_path / name, {name: name}, seed=3, images=16) for name in ("car", "plane", "tank")]
    opts = [*TINY, "SOLVER.MAX_ITER", 150, "SOLVER.IMS_PER_BATCH", 4, "INPUT.SAMPLER.SIZE", 96, "INPUT.SCALE", 0.9]
    run = rsd2.train(data, tmp_path / "run", opts=opts)
    assert run.scores["voc_mAP"] > 70
    scores = rsd2.evaluate(synthetic, run.model, split="all", opts=["MODEL.THRESHOLDS", [0.6] * 3])
    assert scores["recall"] > 75 and scores["precision"] > 85  # as background, they bring the recall down to about 60


def test_the_command_takes_folders_then_overrides_and_resumes(command, folders, tmp_path):
    status, output, said = command("train", *folders, "-o", "run", *ONE_STEP)
    assert status == 0 and "DOTA is labelled for plane, tank" in output + said
    cfg = rsd2.load_config(tmp_path / "run/model_final.pth")
    assert cfg.MODEL.CLASS_NAMES == ["car", "plane", "tank"] and cfg.SOLVER.MAX_ITER == 1
    assert "DOTA" not in cfg.dump()  # a model file's paths are never followed

    assert "holds a run on 2 folder(s)" in command("train", "A", "-o", "run", "--resume")[2]
    (tmp_path / "DOTA").rename(tmp_path / "moved")
    assert command("train", "A", "moved", "-o", "run", "--resume", "SOLVER.MAX_ITER", 2)[0] == 0
    assert rsd2.load_config(tmp_path / "run/model_final.pth").SOLVER.MAX_ITER == 2

    # Tuning takes the weights, but not the other run's folders or their names.
    assert command("train", "moved", "-o", "tuned", "--start-from", "run/model_final.pth", *ONE_STEP)[0] == 0
    assert rsd2.load_config(tmp_path / "tuned/model_final.pth").MODEL.CLASS_NAMES == ["0", "tank"]


def test_a_model_that_would_learn_them_as_background_is_refused(command, folders):
    status, _, said = command("train", *folders, "-o", "run", "--config-file", "DeformableRCNN/cpu.yaml", *ONE_STEP)
    assert status == 1 and "not labelled for every class" in said


def test_no_file_of_any_folder_is_replaced(command, folders, tmp_path):
    (tmp_path / "DOTA/report.html").write_text("mine")
    assert command("train", *folders, "-o", "DOTA", *ONE_STEP)[0] == 1
    assert (tmp_path / "DOTA/report.html").read_text() == "mine"


def test_a_missing_folder_is_named(command, folders):
    status, _, said = command("train", "A", "harbour", "-o", "run")
    assert status == 1 and "harbour" in said
    with pytest.raises(rsd2.Rsd2Error, match="at least one path"):
        rsd2.train([], "run")
