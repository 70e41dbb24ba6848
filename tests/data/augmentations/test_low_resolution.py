import os

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from rsd2 import Rsd2Error
from rsd2.data.augmentations.low_resolution import LowResolution, downscale
from rsd2.data.benchmarks.halved import halve
from rsd2.data.dataset import read_dataset
from rsd2.data.sampling.crops import CropSampler
from rsd2.structures.labels import Label, point_label
from rsd2.structures.pyramid import Pyramid
from tests.data.sampling.test_crops import record
from tests.helpers import contents, write_files

PIXELS = np.random.default_rng(0).integers(0, 256, (96, 120, 3), np.uint8)


def matlab_weights(length, factor):
    """Keys' cubic with a = -0.5, stretched by the factor, on a mirrored signal."""
    weights = np.zeros((length // factor, length))
    for row in range(len(weights)):
        center = (row + 0.5) * factor - 0.5
        for tap in range(int(center) - 2 * factor, int(center) + 2 * factor + 1):
            x = abs(tap - center) / factor
            folded = tap % (2 * length)
            value = 1.5 * x**3 - 2.5 * x**2 + 1 if x <= 1 else -0.5 * x**3 + 2.5 * x**2 - 4 * x + 2 if x <= 2 else 0
            weights[row, min(folded, 2 * length - 1 - folded)] += value / factor
    return weights


@given(height=st.integers(4, 40), width=st.integers(4, 40), factor=st.sampled_from([2, 4]))
def test_downscaling_is_matlabs(height, width, factor):
    pixels = PIXELS[: height // factor * factor, : width // factor * factor]
    rows, columns = (matlab_weights(side, factor) for side in pixels.shape[:2])
    expected = np.einsum("yi,ijc,xj->yxc", rows, pixels, columns).clip(0, 255)
    np.testing.assert_allclose(downscale(PIXELS[:height, :width], factor), expected, atol=0.501)


@pytest.mark.parametrize("setting", [{"blur": 4.0}, {"noise": 20.0}, {"jpeg_quality": 10}])
@pytest.mark.parametrize("bands", [1, 3, 5])
def test_each_degradation_changes_the_image_by_its_seed(setting, bands):
    pixels = np.tile(PIXELS, 2)[..., :bands]
    first, again = (LowResolution(4, **setting).make(pixels, np.random.default_rng(1)) for _ in range(2))
    np.testing.assert_array_equal(first, again)
    assert 0.5 < np.abs(first.astype(int) - downscale(pixels, 4)).mean() < 20


@pytest.mark.parametrize("paired", [False, True])
def test_training_pairs_line_up_and_the_truth_is_not_resampled(tmp_path, paired):
    (tmp_path / "low").mkdir()
    Image.fromarray(PIXELS).save(tmp_path / "a.png")
    Image.fromarray(255 - downscale(PIXELS, 4)).save(tmp_path / "low/A.tif")
    low_res = LowResolution(4, str(tmp_path / "low") if paired else "")
    sampler = CropSampler(
        [record(tmp_path / "a.png", {"bbox": [50, 40, 66, 56]})], size=64, flip=True, rotation_step=90, low_res=low_res
    )
    for sample in map(sampler.__getitem__, range(8)):
        truth = sample["hr_image"].permute(1, 2, 0).numpy()
        assert set(map(bytes, truth.reshape(-1, 3))) <= set(map(bytes, PIXELS.reshape(-1, 3)))
        expected = torch.from_numpy(downscale(truth, 4)).permute(2, 0, 1)
        difference = sample["image"].int() - (255 - expected if paired else expected)
        assert difference[:, 2:-2, 2:-2].abs().max() <= 1
        assert sample["instances"].gt_boxes.area().tolist() == pytest.approx([16])


@pytest.mark.parametrize("scale", [0.7, 1.64, 3.0])
def test_under_a_scale_the_truth_keeps_the_images_own_pixels_and_its_boxes(tmp_path, scale):
    pixels = np.random.default_rng(0).integers(0, 100, (600, 600, 3), np.uint8)
    pixels[290:302, 300:316] = 255
    Image.fromarray(pixels).save(tmp_path / "a.png")
    records = [record(tmp_path / "a.png", {"bbox": [300, 290, 316, 302]})]
    settings = {"scale_jitter": 1.2, "flip": True, "rotation_step": 90, "low_res": LowResolution(4), "enlarges": True}
    sampler = CropSampler(records, size=96, scale=scale, **settings)
    colours = set(map(bytes, pixels.reshape(-1, 3)))
    for sample in map(sampler.__getitem__, range(8)):
        truth = sample["hr_image"].permute(1, 2, 0).numpy()
        assert set(map(bytes, truth.reshape(-1, 3))) <= colours
        assert sample["detector_side"] == 96 and 1 / 1.4 < 96 / len(truth) / scale < 1.4
        assert np.array_equal(sample["image"].permute(1, 2, 0), downscale(truth, 4))
        rows, columns = np.nonzero(truth[..., 0] == 255)
        (box,) = (4 * sample["instances"].gt_boxes.tensor).tolist()
        assert box == pytest.approx([columns.min(), rows.min(), columns.max() + 1, rows.max() + 1], abs=1e-3)


def test_a_model_that_does_not_enlarge_gets_crops_at_its_scale(tmp_path):
    Image.fromarray(PIXELS).save(tmp_path / "a.png")
    records = [record(tmp_path / "a.png", {"bbox": [50, 40, 66, 56]})]
    sample = CropSampler(records, size=128, scale=2, low_res=LowResolution(4))[0]
    assert sample["image"].shape == (3, 32, 32) and sample["instances"].gt_boxes.area().tolist() == [64]


def test_a_level_that_is_as_coarse_as_the_input_needs_no_generator(tmp_path):
    Image.fromarray(PIXELS).save(tmp_path / "a.png")
    sampler = CropSampler(
        [record(tmp_path / "a.png")],
        size=48,
        scale=2,
        pyramid=Pyramid(3),
        low_res=LowResolution(4),
        enlarges=True,
        background=1,
    )
    seen = {(item["level"], item["image"].shape[1], "hr_image" in item) for item in map(sampler.__getitem__, range(30))}
    assert seen == {(0, 6, True), (1, 18, True), (2, 48, False)}


def test_a_missing_or_misfit_partner_is_named(tmp_path):
    low_res = LowResolution(4, str(write_files(tmp_path, {"a.png": (10, 10)})))
    with pytest.raises(Rsd2Error, match="no low-resolution image named b"):
        low_res.partner("b.jpg", 40, 40)
    with pytest.raises(Rsd2Error, match=r"is 10 x 10 px.* 20 x 20"):
        low_res.partner("a.jpg", 80, 80)


def test_a_partner_that_has_changed_is_checked_again(tmp_path):
    low_res = LowResolution(4, str(write_files(tmp_path, {"a.png": (10, 10)})))
    assert low_res.partner("a.jpg", 40, 40) == tmp_path / "a.png"
    os.utime(write_files(tmp_path, {"a.png": (30, 30)}) / "a.png", (1, 1))
    with pytest.raises(Rsd2Error, match="is 30 x 30 px"):
        low_res.partner("a.jpg", 40, 40)


def test_a_halved_set_lives_in_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    whole = read_dataset(write_files(tmp_path / "data", {"a.jpg": (103, 50), "a.txt": "car 10 20 100 41"}))
    whole.images[0].add([point_label("car", 30, 8), Label("", (2, 4, 6, 8), kind="ignored")])
    dataset = halve(whole)
    assert [label.box for label in dataset.images[0].points + dataset.images[0].ignored] == [
        (15, 4, 15, 4),
        (1, 2, 3, 4),
    ]
    assert contents(dataset) == {"a.png": [("car", 5, 10, 48, 20.5)]}
    with Image.open(next((tmp_path / "cache").rglob("a.png"))) as image:
        assert image.size == (48, 24)
