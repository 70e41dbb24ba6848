import json
import re

import pytest
import torch
import yaml

import rsd2
from rsd2.io.pretrained import hub_name
from tests.helpers import rows_of

CARD = rsd2.SHIPPED_MODEL.with_name("README.md")


def test_it_is_small_and_was_trained_by_the_packaged_recipe():
    assert rsd2.SHIPPED_MODEL.stat().st_size <= 15e6
    stored, recipe = rsd2.load_config(rsd2.SHIPPED_MODEL), rsd2.load_config("shipped.yaml")
    recipe.MODEL.CLASS_NAMES, recipe.MODEL.WEIGHTS = stored.MODEL.CLASS_NAMES, stored.MODEL.WEIGHTS
    stored.MODEL.BACKBONE.WEIGHTS = hub_name(stored.MODEL.BACKBONE.WEIGHTS)
    for key in ("MODEL", "INPUT", "SOLVER"):
        assert yaml.safe_load(stored[key].dump()) == yaml.safe_load(recipe[key].dump())
    assert re.findall(r"^\| ([a-z ]+) \| \d+ \|", CARD.read_text(encoding="utf-8"), re.M) == stored.MODEL.CLASS_NAMES


def test_it_is_the_default_and_finds_real_objects(command, real_data, tmp_path):
    nwpu = real_data / "NWPU VHR-10 dataset"
    image = nwpu / "positive image set/001.jpg"  # one airplane
    assert command("predict", image, "-o", "found.csv")[0] == 0
    ((_, *box, label, _),) = [row for row in rows_of(tmp_path / "found.csv")[1:] if float(row[6]) > 0.5]
    assert (label, [*map(float, box)]) == ("airplane", pytest.approx([563, 478, 630, 573], abs=10))
    assert rsd2.predict(image)[0].found.boxes[0].tolist() == pytest.approx([*map(float, box)], abs=0.01)


def test_evaluate_and_training_take_it_too(command, synthetic):
    scores = json.loads(command("evaluate", synthetic, "--rename", "plane", "airplane", "--json")[1])
    assert list(scores["per_class"])[-1] == "vehicle"
    unmoved = "SOLVER.MAX_ITER", 1, "SOLVER.BASE_LR", 0, "INPUT.SAMPLER.SIZE", 64, "DATASETS.TEST", "()"
    assert command("train", synthetic, "-o", "run", "--start-from", "shipped", *unmoved)[0] == 0
    old, new = (torch.load(path, weights_only=True)["model"] for path in (rsd2.SHIPPED_MODEL, "run/model_final.pth"))
    assert torch.equal(new["head.towers.0.0.weight"], old["head.towers.0.0.weight"])
    assert rsd2.load_config("run/model_final.pth").MODEL.CLASS_NAMES == ["car", "plane", "tank"]
