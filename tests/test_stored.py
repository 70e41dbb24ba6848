"""What a release stored opens in every later one. The files in tests/stored are never made anew."""

import shutil

import numpy as np
import pytest
import torch

from tests.helpers import ROOT, rows_of

pytestmark = pytest.mark.parametrize("stored", sorted(ROOT.glob("tests/stored/version_*")), ids=lambda path: path.name)


@pytest.mark.parametrize("model", ["model_final.pth", "model_0000199.pth"])
def test_a_stored_model_finds_what_it_found(command, stored, model, tmp_path):
    words = "predict", stored / "scene.png", "-o", "found.csv", "--model", stored / model, "--score-threshold", 0.2
    assert command(*words)[0] == 0
    now, then = (np.array(rows_of(folder / "found.csv")[1:]) for folder in (tmp_path, stored))
    assert now[:, 5].tolist() == then[:, 5].tolist()
    np.testing.assert_allclose(*(rows[:, [1, 2, 3, 4, 6]].astype(float) for rows in (now, then)), atol=5e-3)


def test_a_stored_run_resumes_with_its_config_and_optimizer(command, stored, synthetic, tmp_path):
    shutil.copytree(stored, tmp_path / "run")
    assert command("train", synthetic, "-o", "run", "--resume", "SOLVER.MAX_ITER", 201)[0] == 0
    (optimizer,) = torch.load(tmp_path / "run/model_0000200.pth", weights_only=True)["trainer"]["optimizers"]
    assert {int(state["step"]) for state in optimizer["state"].values()} == {201}
