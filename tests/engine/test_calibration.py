import json
from types import SimpleNamespace

import onnx
import pytest

import rsd2
from rsd2.config.model_files import write_model_file
from rsd2.engine import calibration
from rsd2.evaluation import thresholds
from rsd2.modeling import contract
from rsd2.modeling.contract import thresholds_of
from rsd2.runtime.model import ModelFile
from tests.modeling.tiny import recipe

RANGES = [["map", -1.0, 2.0]]


@pytest.fixture(autouse=True)
def int8_is_quicker(monkeypatch):
    monkeypatch.setattr(contract, "has_int8", lambda device: True)


@pytest.mark.parametrize(
    ("scores", "opts", "ranges", "threshold"),
    [
        ([80, 79.6], [], RANGES, 0.2),
        ([80, 79.4, 80], [], [["map", -1.3, 2.6]], 0.3),
        ([80, 79.5, 70], [], [], 0.1),
        ([80], ["MODEL.INT8.ENABLED", False], [], 0.1),
        ([80], ["MODEL.META_ARCHITECTURE", "FusionDetector"], [], 0.1),
    ],
)
def test_int8_is_kept_only_if_it_costs_under_half_a_point(monkeypatch, scores, opts, ranges, threshold):
    monkeypatch.setattr(calibration, "_measure", lambda *_: RANGES)
    cfg = recipe("CoarseToFine/cpu.yaml", "MODEL.ROI_HEADS.NUM_CLASSES", 1, *opts)
    passes = [
        SimpleNamespace(mean_ap=lambda score=score: score, choose_thresholds=lambda number=number: [number / 10])
        for number, score in enumerate(scores, 1)
    ]
    chosen = calibration.calibrate(cfg, None, None, iter(passes).__next__)
    assert (ranges, [0.1]) == (cfg.MODEL.INT8.RANGES, cfg.MODEL.THRESHOLDS)
    assert thresholds_of(cfg) == chosen.choose_thresholds() == [threshold]


@pytest.fixture
def in_int8(tmp_path):
    """The shipped model, with thresholds that tell which precision is in use."""
    opts = "MODEL.THRESHOLDS", [0.3] * 10, "MODEL.INT8.THRESHOLDS", [0.6] * 10
    model = ModelFile(rsd2.SHIPPED_MODEL).build(opts)
    write_model_file(tmp_path / "a.pth", model.module, model.cfg)
    return tmp_path / "a.pth"


def test_each_precision_has_its_own_thresholds_and_a_users_hold_in_both(in_int8, monkeypatch):
    def loaded(*opts, onnx=True):
        model = ModelFile(in_int8).for_prediction(None, opts, onnx)
        return model.thresholds[0], bool(model.module.runtime and model.module.runtime.takes_pixels)

    assert loaded() == (0.6, True)
    assert loaded("MODEL.THRESHOLDS", [0.9] * 10) == (0.9, True)
    assert loaded(onnx=False) == (0.3, False)
    monkeypatch.setattr(contract, "has_int8", lambda device: False)
    assert loaded() == (0.3, False)


def test_an_export_is_in_float32_with_its_thresholds(in_int8, tmp_path):
    graph = onnx.load(rsd2.export(in_int8, tmp_path / "a.onnx"))
    assert json.loads(graph.metadata_props[0].value)["thresholds"] == [0.3] * 10
    assert not any("Quantize" in node.op_type for node in graph.graph.node)


def test_further_training_forgets_the_ranges(in_int8, synthetic, tmp_path):
    opts = ["SOLVER.MAX_ITER", 1, "INPUT.SAMPLER.SIZE", 64, "DATASETS.VAL", (), "DATASETS.TEST", ()]
    cfg = rsd2.load_config(rsd2.train(synthetic, tmp_path / "run", start_from=in_int8, opts=opts).model)
    assert not (cfg.MODEL.INT8.RANGES or cfg.MODEL.INT8.THRESHOLDS)


def test_training_scoring_and_prediction_agree_in_int8(trained, synthetic, tmp_path, monkeypatch):
    monkeypatch.setattr(calibration, "_MOST_COST", 100)
    monkeypatch.setattr(thresholds, "FEWEST_OBJECTS", 5)
    opts = ["SOLVER.MAX_ITER", 1, "SOLVER.BASE_LR", 0, "SOLVER.FIXED_NORM_SHARE", 1]
    opts += ["INPUT.SCALE", rsd2.load_config(trained).INPUT.SCALE]
    own = rsd2.train(synthetic, tmp_path / "run", start_from=trained, opts=opts)
    assert rsd2.load_config(own.model).MODEL.INT8.RANGES
    assert own.scores["AP50"] == pytest.approx(
        rsd2.evaluate(synthetic, own.model, split="val", report=None, opts=["MODEL.INT8.ENABLED", False])["AP50"], abs=5
    )
    scores = rsd2.evaluate(synthetic, own.model, split="val", report=None)
    assert (scores["AP"], scores["F1"]) == (own.scores["AP"], own.scores["F1"])
    assert sum(len(result.found) for result in rsd2.predict(synthetic / "val", model=own.model)) == scores["detections"]
