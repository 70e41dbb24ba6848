import runpy
import sys
from itertools import pairwise

import pytest
import torch
import torchvision
from detectron2.modeling import build_model
from PIL import Image
from torch.testing import assert_close

import rsd2
from rsd2 import Rsd2Error
from rsd2.engine import run
from rsd2.modeling.deconvolution import Decoder
from tests.helpers import ROOT, folder_opts


def millions(*modules):
    return round(sum(p.numel() for module in modules for p in module.parameters()) / 1e6, 1)


def train(folder, output, *opts, config="RECNN/cpu.yaml"):
    run.train(rsd2.load_config(config, folder_opts(folder, output, *opts)))
    return output / "model_final.pth"


def test_the_parameter_counts_are_those_in_the_readme():
    with torch.device("meta"):
        model = build_model(rsd2.load_config("RECNN/nwpu.yaml", ["MODEL.DEVICE", "meta"]))
    counts = millions(model.backbone, model.extras), millions(model.branch), millions(model.fusion, model.predictors)
    assert counts == (19.3, 14.7, 50.5)


def test_unpooling_puts_values_where_the_encoder_found_its_maxima():
    decoder = Decoder(1, [[1]])
    x = torch.tensor([[[[1.0, 5.0], [2.0, 3.0]]]])
    decoder.stages[0] = torch.nn.Identity()
    decoder.classifier = torch.nn.Identity()
    assert decoder(x, [torch.zeros(1, 1, 2, 2, dtype=torch.int64)]).tolist() == [[[[0, 5], [0, 0]]]]


def test_the_second_phase_changes_the_fusion_module_alone(synthetic, tmp_path, monkeypatch):
    states = []
    enter = run.Trainer._enter

    def remember(trainer, stage):
        states.append({name: value.clone() for name, value in trainer.model.state_dict().items()})
        enter(trainer, stage)

    monkeypatch.setattr(run.Trainer, "_enter", remember)
    states.append(torch.load(train(synthetic, tmp_path, "SOLVER.MAX_ITER", 14))["model"])
    changed = [
        {name.split(".")[0] for name in before if not torch.equal(before[name], after[name])}
        for before, after in pairwise(states)
    ]
    shared = {"backbone", "extras", "branch"}
    assert changed == [shared | {"predictors"}, {"fusion"}, shared | {"fusion"}]


@pytest.mark.parametrize(("name", "parts"), [("a", set()), ("b", {"fusion"}), ("c", {"branch"})])
def test_the_ablated_networks_train(synthetic, tmp_path, name, parts):
    state = torch.load(train(synthetic, tmp_path, "SOLVER.MAX_ITER", 7, config=f"RECNN/cpu_{name}.yaml"))["model"]
    assert {key.split(".")[0] for key in state} == {"backbone", "extras", "predictors"} | parts


def test_the_branch_runs_only_when_asked_and_changes_no_box():
    model = build_model(rsd2.load_config("RECNN/cpu.yaml", ["MODEL.ROI_HEADS.SCORE_THRESH_TEST", 0.001])).eval()
    calls = []
    inputs = [{"image": torch.rand(3, 70, 95) * 255}]
    model.branch.register_forward_hook(lambda *_: calls.append(1))
    (plain,) = model(inputs)
    assert not calls and "sem_seg" not in plain and len(plain["instances"])
    model.return_saliency = True
    (result,) = model(inputs)
    assert result["sem_seg"].shape == (2, 70, 95)
    assert_close(result["instances"].pred_boxes.tensor, plain["instances"].pred_boxes.tensor)


def test_the_branch_needs_targets(synthetic, tmp_path):
    with pytest.raises(Rsd2Error, match=r"INPUT\.MASKS\.SOURCE"):
        train(synthetic, tmp_path, "INPUT.MASKS.SOURCE", "none")


def test_the_full_size_recipe_loads_vgg16_and_steps_in_each_phase(synthetic, tmp_path):
    features = torchvision.models.vgg.make_layers(torchvision.models.vgg.cfgs["D"]).state_dict()
    tensors = {f"features.{name}": value for name, value in features.items()} | {"classifier.6.bias": torch.ones(9)}
    torch.save(tensors, tmp_path / "vgg16.pth")
    opts = ["MODEL.BACKBONE.WEIGHTS", tmp_path / "vgg16.pth", "SOLVER.MAX_ITER", 4, "SOLVER.MOMENTUM", 0]
    state = torch.load(train(synthetic, tmp_path, *opts, config="RECNN/nwpu.yaml"))["model"]
    assert_close(state["backbone.features.28.weight"], features["28.weight"], atol=1e-3, rtol=0)
    log = (tmp_path / "log.txt").read_text()
    assert "Loaded all 26 backbone tensors" in log and "Unused: classifier.6.bias\n" in log
    assert all(f"Stage {name}:" in log for name in ("base", "fusion", "all"))


def test_the_tool_draws_four_panels(synthetic, tmp_path, monkeypatch):
    model = train(synthetic, tmp_path, "SOLVER.MAX_ITER", 2)
    image = next(synthetic.rglob("*.png"))
    monkeypatch.setattr(sys, "argv", ["tool", str(image), "--model", str(model), "-o", str(tmp_path / "out.png")])
    runpy.run_path(str(ROOT / "tools/draw_saliency.py"))["main"]()
    assert Image.open(tmp_path / "out.png").width == 4 * 164
