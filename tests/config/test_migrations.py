"""What a release stored opens in every later one. The files in tests/stored are never made anew."""

import json
import shutil

import cv2
import numpy as np
import pytest
import torch
from detectron2.engine import DefaultPredictor

import rsd2
from tests.helpers import ROOT, rows_of

VERSION_1 = ROOT / "tests/stored/version_1"
VERSION_2 = ROOT / "tests/stored/version_2"
each_version = pytest.mark.parametrize(
    "stored", sorted(ROOT.glob("tests/stored/version_*")), ids=lambda path: path.name
)


@each_version
@pytest.mark.parametrize("model", ["model_final.pth", "model_0000199.pth"])
def test_a_stored_model_finds_what_it_found(command, stored, model, tmp_path):
    words = "predict", stored / "scene.png", "-o", "found.csv", "--model", stored / model, "--score-threshold", 0.2
    assert command(*words)[0] == 0
    now, then = (np.array(rows_of(folder / "found.csv")[1:]) for folder in (tmp_path, stored))
    assert now[:, 5].tolist() == then[:, 5].tolist()
    np.testing.assert_allclose(*(rows[:, [1, 2, 3, 4, 6]].astype(float) for rows in (now, then)), atol=5e-3)


@each_version
def test_a_stored_run_resumes_with_its_config_and_optimizer(command, stored, synthetic, tmp_path):
    shutil.copytree(stored, tmp_path / "run")
    assert command("train", synthetic, "-o", "run", "--resume", "SOLVER.MAX_ITER", 201)[0] == 0
    optimizers = torch.load(tmp_path / "run/model_0000200.pth", weights_only=True)["trainer"]["optimizers"]
    assert {int(state["step"]) for state in optimizers[0]["state"].values()} == {201}


@pytest.mark.parametrize("model", sorted(VERSION_1.glob("models/*.pth")), ids=lambda path: path.stem)
def test_each_meta_architecture_gives_what_it_gave(model, tmp_path):
    """Beside each model are its five best detections, and every 50th pixel of its images."""
    then, cfg = json.loads(model.with_suffix(".json").read_text()), rsd2.load_config(model, ["MODEL.DEVICE", "cpu"])
    step = cfg.INPUT.LOW_RES.FACTOR
    image = cv2.imread(str(VERSION_1 / "scene.png"))[::step, ::step].copy()
    now = DefaultPredictor(cfg)(image)
    for key in then.keys() - {"best"}:
        np.testing.assert_allclose(now[key][:, 5::50, 7::50], then[key], atol=0.02)
    if "best" in then:
        cv2.imwrite(str(tmp_path / "a.png"), image)
        (result,) = rsd2.predict(tmp_path / "a.png", model=model, score_threshold=0.01, runtime="torch")
        instances = now["instances"]
        for columns in (result.found, (instances.pred_boxes.tensor, instances.scores, instances.pred_classes)):
            best = np.column_stack(tuple(columns))[:5]
            assert np.abs(best[:, None] - then["best"]).max(axis=2).min(axis=0).max() < 5e-3  # ties may swap


@pytest.mark.parametrize("model", sorted(VERSION_2.glob("models/*.pth")), ids=lambda path: path.stem)
def test_each_kind_of_default_detector_gives_what_it_gave(model):
    (result,) = rsd2.predict(VERSION_2 / "scene.png", model=model, score_threshold=0.01, runtime="torch")
    then = json.loads(model.with_suffix(".json").read_text())["found"]
    np.testing.assert_allclose(np.column_stack(tuple(result.found[:5])), then, atol=5e-3)


def test_detectron2s_own_loader_finds_every_tensor_of_a_stored_default_detector():
    model = DefaultPredictor(rsd2.load_config(VERSION_2 / "model_final.pth", ["MODEL.DEVICE", "cpu"])).model
    stored = torch.load(VERSION_2 / "model_final.pth", weights_only=True)["model"]
    torch.testing.assert_close(dict(model.state_dict()), stored)


@pytest.mark.parametrize(("stored", "split"), [(VERSION_1, "names"), (VERSION_2, "names or blocks")])
def test_a_model_keeps_its_split_and_its_config_run_anew_gets_the_honest_one(stored, split):
    folder = rsd2.load_config(stored / "model_final.pth").DATASETS.FOLDER
    assert folder.LITERAL and split == folder.SPLIT
    cfg = rsd2.load_config(stored / "config.yaml")
    assert (cfg.RSD2_VERSION, cfg.DATASETS.FOLDER.SPLIT, cfg.DATASETS.FOLDER.LITERAL) == (2, "ground", False)


def test_a_users_own_config_and_overrides_are_migrated(tmp_path):
    text = f"_BASE_: {ROOT / 'configs/default.yaml'}\nMODEL: {{BACKBONE: {{WEIGHTS: efficientnet-lite0}}}}\n"
    (tmp_path / "own.yaml").write_text(text + "DATASETS: {FOLDER: {BLOCKS: False}}")
    opts = ["MODEL.BACKBONE.WEIGHTS", "efficientnet-lite0", "DATASETS.FOLDER.BLOCKS", "False"]
    for cfg in (rsd2.load_config(tmp_path / "own.yaml"), rsd2.load_config("Fusion/tuned.yaml", opts)):
        assert (cfg.SOLVER.OPTIMIZER, cfg.DATASETS.FOLDER.SPLIT) == ("Muon", "images")
        assert (cfg.MODEL.BACKBONE.WEIGHTS, cfg.MODEL.TIMM.NAME) == (
            "timm/tf_efficientnet_lite0.in1k",
            "tf_efficientnet_lite0",
        )
