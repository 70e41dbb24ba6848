import subprocess
import sys

import numpy as np
import pytest
import torch
from detectron2.data.detection_utils import read_image
from detectron2.engine import DefaultPredictor
from PIL import Image
from torchvision.ops import box_iou

import rsd2
from rsd2.config.model_files import read_model_file
from rsd2.data.augmentations.low_resolution import downscale
from rsd2.data.catalog import load_registered
from rsd2.recipe.experiments import Project
from tests.helpers import ROOT

PROJECTS = ROOT / "projects"
TINY_MODEL = ROOT / "tests/stored/version_1/models/SSD.pth"
DETECTORS = ["Fusion", "RECNN", "DeformableRCNN", "EESRGAN"]


@pytest.fixture
def airfield(real_data, monkeypatch):
    """Gives a data set's test image that has nearest to ten airplanes and nothing else, as BGR, and their boxes."""
    monkeypatch.setenv("DETECTRON2_DATASETS", str(real_data))

    def read(name):
        records = [r for r in load_registered(name)[0] if {a["category_id"] for a in r["annotations"]} == {0}]
        record = min(records, key=lambda record: abs(len(record["annotations"]) - 10))
        return read_image(record["file_name"], "BGR"), torch.tensor([a["bbox"] for a in record["annotations"]])

    return read


@pytest.mark.parametrize("project", [*DETECTORS, "S2Net"])
def test_each_is_small_and_runs_from_the_command_line(project, command, tmp_path):
    model = PROJECTS / project / "nwpu.pth"
    assert model.stat().st_size < 15e6
    assert {t.dtype for t in read_model_file(model)["model"].values() if t.ndim == 4} == {torch.float16}
    Image.fromarray(np.full((64, 64, 3), 90, np.uint8)).save(tmp_path / "a.png")
    output = tmp_path / ("large.tif" if project == "S2Net" else "found.csv")
    assert command("predict", tmp_path / "a.png", "-o", output, "--model", model)[0] == 0
    assert output.is_file()


@pytest.mark.parametrize("project", DETECTORS)
def test_with_detectron2s_predictor_each_detector_finds_airplanes(project, airfield, request):
    cfg = rsd2.load_config(PROJECTS / project / "nwpu.pth", ["MODEL.ROI_HEADS.SCORE_THRESH_TEST", 0.5])
    image, truth = airfield(cfg.DATASETS.TEST[0])
    factor = cfg.INPUT.LOW_RES.FACTOR
    found = DefaultPredictor(cfg)(downscale(image, factor))["instances"]
    best = found[found.scores.argsort(descending=True)[: len(truth)]]
    hits = box_iou(truth, factor * best.pred_boxes.tensor[best.pred_classes == 0]) > 0.5
    assert hits.any(dim=1).float().mean() >= 0.8
    if project == "EESRGAN":
        request.applymarker(pytest.mark.xfail(strict=True, reason="it has 18 detections over 0.5 for 10 airplanes"))
    assert len(found) <= 1.5 * len(truth)


def test_s2net_is_nearer_to_the_truth_than_bicubic(airfield):
    cfg = rsd2.load_config(PROJECTS / "S2Net/nwpu.pth")  # which also registers the data sets
    image = airfield("nwpu_vhr10_test")[0][:400, :400]
    small = downscale(image, 4)
    ours = DefaultPredictor(cfg)(small)["sr_image"].permute(1, 2, 0).numpy()
    bicubic = np.asarray(Image.fromarray(small).resize((400, 400), Image.Resampling.BICUBIC), float)
    assert ((ours[..., ::-1] - image) ** 2).mean() < 0.9 * ((bicubic - image) ** 2).mean()


@pytest.mark.parametrize("results", sorted(PROJECTS.glob("**/results/*")), ids=lambda path: path.name)
def test_stored_results_are_of_their_lists_present_settings(results, tmp_path):
    project = Project(results.parents[1] / f"{results.name}.yaml", tmp_path)
    assert [run.name for run in results.iterdir() if not project.stored_result(run.name)] == []


def test_halving_rounds_the_filters_alone_and_spares_its_input(tmp_path):
    def halve(source, output):
        return subprocess.run([sys.executable, ROOT / "tools/halve_model.py", source, "-o", output]).returncode

    assert halve(TINY_MODEL, tmp_path / "half.pth") == 0
    whole, half = map(read_model_file, (TINY_MODEL, tmp_path / "half.pth"))
    assert half["rsd2"] == whole["rsd2"] and half["model"].keys() == whole["model"].keys()
    for name, tensor in whole["model"].items():
        torch.testing.assert_close(half["model"][name], tensor.half() if tensor.ndim == 4 else tensor, rtol=0, atol=0)
    assert halve(tmp_path / "half.pth", tmp_path / "half.pth") != 0
