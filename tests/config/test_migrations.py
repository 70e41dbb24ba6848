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
    (optimizer,) = torch.load(tmp_path / "run/model_0000200.pth", weights_only=True)["trainer"]["optimizers"]
    assert {int(state["step"]) for state in optimizer["state"].values()} == {201}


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
