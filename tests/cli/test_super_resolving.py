import json
import runpy
import sys

import cv2
import numpy as np
import pytest
from detectron2.engine import DefaultPredictor
from PIL import Image

import rsd2
from rsd2 import cli
from rsd2.data.augmentations.low_resolution import downscale
from rsd2.evaluation.image_quality import psnr
from tests.helpers import ROOT, TINY


@pytest.fixture(scope="module")
def model(synthetic, tmp_path_factory):
    folder = tmp_path_factory.mktemp("super_resolution")
    words = ["train", synthetic, "-o", folder, "--config-file", "EESRGAN/cpu_fusion.yaml", *TINY, "SOLVER.MAX_ITER", 20]
    assert cli.main([str(word) for word in words]) == 0
    return folder / "model_final.pth"


def test_labelled_images_are_reduced_for_scoring_and_predict_takes_them_as_they_are(
    command, synthetic, model, tmp_path
):
    floor = ["MODEL.ROI_HEADS.SCORE_THRESH_TEST", 0.001]
    predictor, ratios = DefaultPredictor(rsd2.load_config(model, floor)), []
    for path in sorted((synthetic / "test").glob("*.png")):
        truth = cv2.imread(str(path))
        cv2.imwrite(str(tmp_path / path.name), small := downscale(truth, 4))
        output = predictor(small)
        ratios.append(psnr(output["sr_image"].round().cpu().numpy(), truth.transpose(2, 0, 1)[::-1]))
    made, paired = (
        json.loads(command("evaluate", synthetic, "--model", model, "--json", *more)[1])
        for more in ([], ["--set", "INPUT.LOW_RES.FOLDER", tmp_path])
    )
    assert made["PSNR"] == pytest.approx(np.mean(ratios))
    assert made == paired

    command("predict", tmp_path / path.name, "-o", tmp_path / "found.json", "--model", model, "--set", *floor)
    found = json.loads((tmp_path / "found.json").read_text())
    assert found["images"][0]["width"] == 40
    corners = [item["bbox"][:2] for item in found["annotations"]]
    wanted = output["instances"].pred_boxes.tensor[:, :2].cpu()
    # Sorted, since this model's scores are so close that the runtime's rounding changes their order.
    np.testing.assert_allclose(np.sort(corners, axis=0), np.sort(wanted, axis=0), atol=2e-3)
    assert np.abs(np.array(corners)[:, None] - wanted.numpy()).max(axis=2).min(axis=1).max() <= 2e-3  # x with its y


def test_the_panels_show_the_input_and_its_enlargement(synthetic, model, tmp_path, monkeypatch):
    image = synthetic / "test/test001.png"
    monkeypatch.setattr(
        sys, "argv", ["draw", str(image), "--downscale", "--model", str(model), "-o", str(tmp_path / "a.png")]
    )
    runpy.run_path(str(ROOT / "tools/draw_super_resolution.py"))["main"]()
    sheet, truth = (np.asarray(Image.open(path)) for path in (tmp_path / "a.png", image))
    panels = [sheet[20:, 2 + 164 * number :][:, :160] for number in range(5)]
    np.testing.assert_array_equal(panels[0][::4, ::4], downscale(truth, 4))
    assert psnr(panels[3], truth) > psnr(panels[0], truth)
