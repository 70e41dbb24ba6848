import json
import re
import shutil

import pytest
import torch
import yaml
from PIL import Image
from torchvision.ops import box_iou

import rsd2
from rsd2.data.benchmarks.general import read_general
from rsd2.data.dataset import read_dataset
from rsd2.io.pretrained import hub_name
from tests.helpers import ROOT, rows_of

CARD = rsd2.SHIPPED_MODEL.with_name("README.md")
FIRST_MODEL = ROOT / "projects/Fusion/nwpu.pth"


def settings(cfg):
    return [yaml.safe_load(cfg[key].dump()) for key in ("MODEL", "INPUT", "SOLVER")]


@pytest.mark.parametrize(("model", "recipe"), [(rsd2.SHIPPED_MODEL, "general.yaml"), (FIRST_MODEL, "shipped.yaml")])
def test_it_is_small_and_was_trained_by_the_packaged_recipe(model, recipe):
    assert model.stat().st_size <= 15e6
    stored, recipe = rsd2.load_config(model), rsd2.load_config(recipe)
    for key in ("CLASS_NAMES", "WEIGHTS", "THRESHOLDS"):
        recipe.MODEL[key] = stored.MODEL[key]
    recipe.MODEL.INT8 = stored.MODEL.INT8
    stored.MODEL.BACKBONE.WEIGHTS = hub_name(stored.MODEL.BACKBONE.WEIGHTS)
    assert settings(stored) == settings(recipe)


def test_it_keeps_the_first_models_classes_and_the_card_has_its_thresholds():
    cfg = rsd2.load_config(rsd2.SHIPPED_MODEL)
    assert cfg.MODEL.CLASS_NAMES == rsd2.load_config(FIRST_MODEL).MODEL.CLASS_NAMES
    rows = re.findall(r"^\| \d \| ([a-z ]+) \| (0\.\d+) \|", CARD.read_text(encoding="utf-8"), re.M)
    assert [(name, float(value)) for name, value in rows] == [
        *zip(cfg.MODEL.CLASS_NAMES, cfg.MODEL.INT8.THRESHOLDS, strict=True)
    ]


def test_its_data_has_no_test_image_and_its_thresholds_no_image_that_it_learnt(real_data, monkeypatch):
    monkeypatch.setenv("DETECTRON2_DATASETS", str(real_data))
    train, val = ({image.path for image in images} for images in map(read_general().split, ("train", "val")))
    folders = [real_data / "suite" / name for name in ("cars", "tanks", "mixed", "vehicles")]
    nwpu, *suite = map(read_dataset, [real_data / "NWPU VHR-10 dataset", *folders])
    assert train | val == {image.path for data in (nwpu, *suite) for image in data.split("trainval")}
    assert val and not val & (train | {image.path for image in nwpu.images})  # the first model learnt NWPU's val


@pytest.mark.parametrize(("zoom", "mode"), [(1, "RGB"), (2, "RGB"), (0.6, "RGB"), (1, "L")])
def test_it_counts_cars_with_no_option(real_data, tmp_path, zoom, mode):
    image = max(read_dataset(real_data / "suite/cars").split("val")[::2], key=lambda image: len(image.labels))
    size = round(image.width * zoom), round(image.height * zoom)
    Image.open(image.path).convert(mode).resize(size, Image.Resampling.LANCZOS).save(tmp_path / "a.jpg")
    (result,) = rsd2.predict(tmp_path / "a.jpg")
    count = (result.found.classes == result.classes.index("vehicle")).sum()
    assert count == pytest.approx(len(image.labels), rel=0.3)


def test_the_first_model_still_finds_what_it_found(real_data):
    (result,) = rsd2.predict(real_data / "NWPU VHR-10 dataset/positive image set/001.jpg", model=FIRST_MODEL)
    assert result.found.boxes[0].tolist() == pytest.approx([563, 478, 630, 573], abs=10)


def test_it_is_the_default_and_finds_real_objects(command, real_data, tmp_path):
    nwpu = real_data / "NWPU VHR-10 dataset"
    image = nwpu / "positive image set/001.jpg"  # one airplane
    assert command("predict", image, "-o", "found.csv")[0] == 0
    (box,) = [[*map(float, row[1:5])] for row in rows_of(tmp_path / "found.csv") if row[5] == "airplane"]
    assert box_iou(torch.tensor([box]), torch.tensor([[563, 478, 630, 573]])) > 0.7
    assert rsd2.predict(image)[0].found.boxes[0].tolist() == pytest.approx(box, abs=0.01)


def test_evaluate_and_training_take_it_too(command, synthetic):
    scores = json.loads(command("evaluate", synthetic, "--rename", "plane", "airplane", "--json")[1])
    assert list(scores["per_class"])[-1] == "vehicle"
    unmoved = "SOLVER.MAX_ITER", 1, "SOLVER.BASE_LR", 0, "INPUT.SAMPLER.SIZE", 64, "DATASETS.TEST", "()"
    assert command("train", synthetic, "-o", "run", "--start-from", "shipped", *unmoved)[0] == 0
    old, new = (torch.load(path, weights_only=True)["model"] for path in (rsd2.SHIPPED_MODEL, "run/model_final.pth"))
    assert torch.equal(new["head.towers.0.0.weight"], old["head.towers.0.0.weight"])
    cfg = rsd2.load_config("run/model_final.pth")
    assert cfg.MODEL.CLASS_NAMES == ["car", "plane", "tank"]
    assert not (cfg.MODEL.GROUND_SIDES or cfg.INPUT.FINEST_PIXEL_SIZE or cfg.INPUT.DAMAGE.GREY)


@pytest.mark.parametrize("geometry", ["oriented", "point"])
def test_it_starts_a_model_of_any_geometry(synthetic, tmp_path, geometry):
    opts = ["SOLVER.MAX_ITER", 1, "INPUT.SAMPLER.SIZE", 64, "DATASETS.VAL", (), "DATASETS.TEST", ()]
    run = rsd2.train(synthetic, tmp_path, start_from="shipped", geometry=geometry, opts=opts)
    assert geometry == rsd2.load_config(run.model).MODEL.GEOMETRY


def test_a_copy_of_it_starts_a_model_of_other_classes_without_its_limits(synthetic, tmp_path):
    opts = ["SOLVER.MAX_ITER", 1, "INPUT.SAMPLER.SIZE", 64, "DATASETS.VAL", (), "DATASETS.TEST", ()]
    run = rsd2.train(synthetic, tmp_path / "run", start_from=shutil.copy(rsd2.SHIPPED_MODEL, tmp_path), opts=opts)
    assert rsd2.load_config(run.model).MODEL.GROUND_SIDES == []
