"""From training to a count, with no options."""

import json
import re

import pytest

import rsd2
from tests.helpers import ROOT, TINY, UTM, rows_of, write_files, write_raster
from tests.modeling.tiny import TINY_BACKBONE
from tests.scene.stand_in import paint

RELEASED = ROOT / "tests/stored/version_1"


def predicted(command, tmp_path, *words):
    """Each detection's class and score, and what the command said."""
    status, _, said = command("predict", *words, "-o", "found.csv", "--runtime", "torch")
    assert status == 0
    return [(row[5], float(row[6])) for row in rows_of(tmp_path / "found.csv")[1:]], said


def test_predict_and_evaluate_count_alike_at_the_stored_thresholds(command, synthetic, trained, tmp_path):
    thresholds = [0.7, 0.2, 0.45]
    words = "--model", trained, "--set", "MODEL.THRESHOLDS", thresholds
    everything, _ = predicted(command, tmp_path, synthetic / "test", *words, "--score-threshold", 0.1)
    kept, said = predicted(command, tmp_path, synthetic / "test", *words)
    of_class = dict(zip(["car", "plane", "tank"], thresholds, strict=True))
    assert kept == [(name, score) for name, score in everything if score >= of_class[name]] != everything
    scores = json.loads(command("evaluate", synthetic, *words, "--json")[1])
    for name, counts in scores["per_class"].items():
        assert counts["threshold"] == of_class[name]
        assert f"{name}: {counts['detections']}" in said.splitlines()[-1]
    assert scores["count_error"] == pytest.approx(100 * (len(kept) / scores["objects"] - 1))
    assert "at the model&#39;s thresholds" in (tmp_path / "rsd2-report.html").read_text()

    lowered = "--set", "MODEL.ROI_HEADS.SCORE_THRESH_TEST", 0.1
    assert predicted(command, tmp_path, synthetic / "test", *words, *lowered)[0] == everything
    assert "each of 3 classes" in command("predict", synthetic, "-o", "a.csv", *words[:-1], "[0.5]")[2]


def test_training_stores_thresholds_from_val_and_never_from_test(synthetic, trained, tmp_path):
    def thresholds(*sets):
        unmoved = ["SOLVER.MAX_ITER", 1, "SOLVER.BASE_LR", 0, "SOLVER.FIXED_NORM_SHARE", 1, "INPUT.SCALE", 0.9]
        run = rsd2.train(synthetic, tmp_path, start_from=trained, overwrite=True, opts=[*TINY, *unmoved, *sets])
        model = rsd2.load_config(run.model).MODEL
        return model.INT8.THRESHOLDS or model.THRESHOLDS  # those of the precision that it predicts in

    stored = thresholds("DATASETS.VAL", ["folder_train"])
    counts = rsd2.evaluate(synthetic, tmp_path / "model_final.pth", split="train")
    assert [values["threshold"] for values in counts["per_class"].values()] == stored
    assert abs(counts["count_error"]) < 10 and counts["F1"] > counts["best_threshold"]["F1"] - 5
    assert thresholds("DATASETS.VAL", [], "DATASETS.TEST", ["folder_train"]) == []
    assert "No score thresholds were chosen" in (tmp_path / "log.txt").read_text()


def test_a_released_model_keeps_its_threshold(command, tmp_path):
    words = RELEASED / "scene.png", "--model", RELEASED / "model_final.pth"
    kept, _ = predicted(command, tmp_path, *words)
    assert kept and kept == predicted(command, tmp_path, *words, "--score-threshold", 0.3)[0]


def test_minutes_end_with_the_speed_on_the_ground(command, tmp_path):
    write_raster(tmp_path / "data/a.tif", paint([[20, 20, 50, 50]], 200, 200), **UTM)
    write_files(tmp_path, {"data/a.csv": "image,x1,y1,x2,y2,label\na.tif,20,20,50,50,hut"})
    said = command("train", "data", "-o", "run", "--minutes", 0.001, *TINY, *TINY_BACKBONE)[1]
    speeds = re.search(r"([\d.,]+) megapixels a second, or ([\d.,]+) km² an hour", said).groups()
    megapixels, ground = (float(text.replace(",", "")) for text in speeds)
    assert ground == pytest.approx(megapixels * 0.5**2 * 3600, rel=0.11)  # each has two digits
