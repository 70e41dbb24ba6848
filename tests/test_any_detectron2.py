"""Configs and models pass between Detectron2s. Each is stood in for by changing the installed one's defaults."""

import re
from pathlib import Path

import pytest
import torch
import yaml
from detectron2.config import CfgNode, defaults, get_cfg

import rsd2
from rsd2 import Rsd2Error
from rsd2.config.detectron2_keys import COMMON_KEYS, LATER_KEYS
from rsd2.config.dotted import flatten, locate, remove
from rsd2.config.loading import default_config
from rsd2.config.text import dump_config
from rsd2.engine import run
from rsd2.engine.solver import LearningRate
from rsd2.engine.stages import build_stages
from tests.helpers import ROOT, TINY
from tests.stock_models import write_stock_model

SIGMOID = "MODEL.ROI_BOX_HEAD.USE_SIGMOID_CE"
FEDERATED = "MODEL.ROI_BOX_HEAD.USE_FED_LOSS"


@pytest.fixture
def switch_to(monkeypatch):
    def switch(version):
        cfg = get_cfg()
        for key in flatten(cfg).keys() - COMMON_KEYS:
            remove(cfg, key)
        for key, default in LATER_KEYS.items() if version != "0.6" else ():
            node, name = locate(cfg, key)
            node[name] = default
        if version == "future":
            cfg.MODEL.WINGS = CfgNode({"COUNT": 2})
        monkeypatch.setattr(defaults, "_C", cfg)

    return switch


def test_the_lists_of_keys_agree_with_the_installed_detectron2():
    installed = flatten(get_cfg())
    assert installed.keys() >= COMMON_KEYS
    assert all(installed.get(key, default) == default for key, default in LATER_KEYS.items())


@pytest.mark.parametrize(("first", "second"), [("future", "0.6"), ("0.6", "main")])
def test_a_run_resumes_and_predicts_under_another(switch_to, first, second, synthetic, tmp_path):
    switch_to(first)
    rsd2.train(synthetic, tmp_path, opts=[*TINY, "SOLVER.MAX_ITER", 2, "SOLVER.CHECKPOINT_PERIOD", 1])
    image = synthetic / "test/test001.png"
    before = rsd2.predict(image, model=tmp_path / "model_final.pth", score_threshold=0, runtime="torch")[0]
    switch_to(second)
    after = rsd2.predict(image, model=tmp_path / "model_final.pth", score_threshold=0, runtime="torch")[0]
    assert after.found.boxes.tolist() == before.found.boxes.tolist() != []
    own = get_cfg()
    rsd2.add_rsd2_config(own)
    own.merge_from_file(str(tmp_path / "config.yaml"))
    rsd2.train(synthetic, tmp_path, resume=True, opts=["SOLVER.MAX_ITER", 3])
    assert "Resuming from" in (tmp_path / "log.txt").read_text()


@pytest.mark.parametrize("path", [*sorted(ROOT.glob("[pr]*/*/*.pth")), ROOT / "tests/stored/version_1/config.yaml"])
def test_the_releases_files_open_under_0_6_with_no_key_that_it_lacks(switch_to, path):
    switch_to("0.6")
    assert flatten(rsd2.load_config(path)).keys().isdisjoint(LATER_KEYS)


def test_a_whole_config_of_main_opens(switch_to, tmp_path):
    (tmp_path / "a.yaml").write_text(default_config().dump())
    assert "FLOAT32_PRECISION" in (tmp_path / "a.yaml").read_text()
    switch_to("0.6")
    assert "FLOAT32_PRECISION" not in rsd2.load_config(tmp_path / "a.yaml")


def test_a_lacking_key_is_refused_only_where_it_matters(switch_to, caplog, tmp_path):
    switch_to("0.6")
    with pytest.raises(Rsd2Error, match=f"{SIGMOID} is True, but this Detectron2 lacks"):
        rsd2.load_config("DeformableRCNN/cpu.yaml", [SIGMOID, True])
    with pytest.raises(Rsd2Error, match=SIGMOID):
        rsd2.load_config("EESRGAN/cpu.yaml", [SIGMOID, True])
    (tmp_path / "a.yaml").write_text("MODEL: {META_ARCHITECTURE: FusionDetector, ROI_BOX_HEAD: {USE_SIGMOID_CE: True}}")
    rsd2.load_config(tmp_path / "a.yaml")  # which has no box head
    cfg = rsd2.load_config("DeformableRCNN/cpu.yaml", [FEDERATED, True])  # a loss, so prediction is the same
    assert f"sets {FEDERATED}" in caplog.text
    with pytest.raises(Rsd2Error, match=FEDERATED):
        run.train(cfg)
    assert flatten(yaml.safe_load(dump_config(cfg)))[FEDERATED] is True


def test_an_unknown_key_that_was_set_is_named(switch_to, tmp_path):
    switch_to("future")
    (tmp_path / "a.yaml").write_text(dump_config(rsd2.load_config("Fusion/cpu.yaml", ["MODEL.WINGS.COUNT", 3])))
    switch_to("main")
    with pytest.raises(Rsd2Error, match=r"MODEL\.WINGS.*newer Detectron2"):
        rsd2.load_config(tmp_path / "a.yaml")


def test_the_last_learning_rate_holds_under_0_6(switch_to):
    switch_to("0.6")
    cfg = rsd2.load_config("Fusion/cpu.yaml", ["SOLVER.BASE_LR_END", 0.001])
    assert LearningRate(cfg).at(cfg.SOLVER.MAX_ITER - 1, build_stages(cfg)[0]) == pytest.approx(0.001, rel=1e-3)


@pytest.mark.parametrize("code", ["[__import__('os').getpid()]", "[().__class__]", "[x for x in open('a')]"])
def test_a_config_runs_nothing_but_arithmetic(code, tmp_path):
    (tmp_path / "a.yaml").write_text(f'MODEL: {{PIXEL_MEAN: !!python/object/apply:eval ["{code}"]}}')
    with pytest.raises(Rsd2Error, match="Python code"):
        rsd2.load_config(tmp_path / "a.yaml")


def test_the_docs_script_trains_with_default_trainer_and_the_command_agrees(synthetic, tmp_path, command):
    write_stock_model(tmp_path, "faster")
    Path("my_data").symlink_to(synthetic)
    Path("their.yaml").write_text(
        """_BASE_: base.yaml
MODEL:
  DEVICE: cpu
  RESNETS: {DEPTH: 18, STEM_OUT_CHANNELS: 16, RES2_OUT_CHANNELS: 64, OUT_FEATURES: [res3], NORM: BN}
  BACKBONE: {NAME: build_resnet_backbone}
  ANCHOR_GENERATOR: {SIZES: [[20, 32]], ASPECT_RATIOS: [[1.0]]}
  RPN: {IN_FEATURES: [res3], PRE_NMS_TOPK_TRAIN: 100, POST_NMS_TOPK_TRAIN: 30, IOU_THRESHOLDS: [0.3, 0.5]}
  ROI_HEADS: {IN_FEATURES: [res3], BATCH_SIZE_PER_IMAGE: 16, POSITIVE_FRACTION: 0.5}
INPUT: {MIN_SIZE_TRAIN: [128]}
DATALOADER: {NUM_WORKERS: 0}
SOLVER: {MAX_ITER: 80, IMS_PER_BATCH: 2, BASE_LR: 0.02, WARMUP_ITERS: 10, STEPS: []}
"""
    )
    page = (ROOT / "docs/detectron2.md").read_text(encoding="utf-8")
    (script,) = (text for text in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "DefaultTrainer" in text)
    torch.manual_seed(0)
    exec(script, names := {"__name__": "script"})
    theirs = names["scores"]["bbox"]
    ours = rsd2.evaluate("my_data", "output/model_final.pth", config_file="output/config.yaml", split="val")
    assert theirs["voc_mAP"] > 1
    assert (ours["voc_mAP"], ours["AP"]) == pytest.approx((theirs["voc_mAP"], theirs["AP"]), abs=0.01)
