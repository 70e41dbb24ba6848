import runpy
import sys

import pytest
import torch
import torchvision
from detectron2.modeling import build_model
from PIL import Image
from torch.testing import assert_close

import rsd2
from rsd2 import Rsd2Error
from tests.helpers import ROOT
from tests.modeling.tiny import TINY_BACKBONE, parts_changed, sample, start_training, tiny_model

PHASES = {
    "base": {"backbone", "extras", "branch", "predictors"},
    "fusion": {"fusion"},
    "all": {"backbone", "extras", "branch", "fusion"},
}


def millions(*modules):
    return round(sum(p.numel() for module in modules for p in module.parameters()) / 1e6, 1)


def test_the_parameter_counts_are_those_in_the_readme():
    with torch.device("meta"):
        model = build_model(rsd2.load_config("RECNN/nwpu.yaml", ["MODEL.DEVICE", "meta"]))
    counts = millions(model.backbone, model.extras), millions(model.branch), millions(model.fusion, model.predictors)
    assert counts == (19.3, 14.7, 50.5)


def test_the_second_phase_changes_the_fusion_module_alone(synthetic):
    trainer, _ = start_training("RECNN/cpu.yaml", synthetic, *TINY_BACKBONE, "INPUT.MASKS.SOURCE", "boxes")
    assert parts_changed(trainer) == PHASES


@pytest.mark.parametrize(("name", "parts"), [("a", set()), ("b", {"fusion"}), ("c", {"branch"})])
def test_the_ablated_networks_train(synthetic, name, parts):
    trainer, _ = start_training(f"RECNN/cpu_{name}.yaml", synthetic, *TINY_BACKBONE)
    held = {key.split(".")[0] for key in trainer.model.state_dict()}
    assert held == set().union(*parts_changed(trainer).values()) == {"backbone", "extras", "predictors"} | parts


def test_the_branch_runs_only_when_asked_and_changes_no_box():
    model = tiny_model("RECNN/cpu.yaml", "MODEL.ROI_HEADS.SCORE_THRESH_TEST", 0.001).eval()
    calls = []
    inputs = [{"image": torch.rand(3, 70, 95) * 255}]
    model.branch.register_forward_hook(lambda *_: calls.append(1))
    (plain,) = model(inputs)
    assert not calls and "sem_seg" not in plain and len(plain["instances"])
    model.return_saliency = True
    (result,) = model(inputs)
    assert result["sem_seg"].shape == (2, 70, 95)
    assert_close(result["instances"].pred_boxes.tensor, plain["instances"].pred_boxes.tensor)


def test_the_branch_needs_targets():
    with pytest.raises(Rsd2Error, match=r"INPUT\.MASKS\.SOURCE"):
        tiny_model("RECNN/cpu.yaml")([sample()] * 2)


def test_the_full_size_recipe_loads_vgg16_and_steps_in_each_phase(synthetic, tmp_path):
    features = torchvision.models.vgg.make_layers(torchvision.models.vgg.cfgs["D"]).state_dict(prefix="features.")
    torch.save(features | {"classifier.6.bias": torch.ones(9)}, tmp_path / "vgg16.pth")
    opts = ["MODEL.BACKBONE.WEIGHTS", tmp_path / "vgg16.pth", "SOLVER.MOMENTUM", 0, "INPUT.SAMPLER.SIZE", 32]
    trainer, (logged,) = start_training("RECNN/nwpu.yaml", synthetic, *opts)
    assert logged.startswith("Loaded all 26 backbone tensors") and logged.endswith("Unused: classifier.6.bias")
    assert_close(trainer.model.backbone.state_dict(), features)
    assert parts_changed(trainer) == PHASES


def test_the_tool_draws_four_panels(synthetic, tmp_path, monkeypatch):
    model = ROOT / "tests/stored/version_1/models/RECNN.pth"
    image = next(synthetic.rglob("*.png"))
    monkeypatch.setattr(sys, "argv", ["tool", str(image), "--model", str(model), "-o", str(tmp_path / "out.png")])
    runpy.run_path(str(ROOT / "tools/draw_saliency.py"))["main"]()
    assert Image.open(tmp_path / "out.png").width == 4 * 164
