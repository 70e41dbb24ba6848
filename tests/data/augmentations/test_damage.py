import numpy as np
import pytest
from PIL import Image

from rsd2 import Rsd2Error
from rsd2.data.augmentations.damage import Damage
from rsd2.data.sampling.crops import CropSampler
from tests.modeling.tiny import recipe


def damaged(pixels, seed=0, **settings):
    np.random.seed(seed)
    return Damage(**settings).get_transform(pixels).apply_image(pixels)


def noise(bands):
    return np.random.default_rng(0).integers(0, 256, (48, 60, bands), np.uint8)


@pytest.mark.parametrize("bands", [1, 3, 4])
def test_grey_has_the_mean_in_every_band(bands):
    grey = damaged(noise(bands), grey=1)
    assert grey.shape == (48, 60, bands) and grey.dtype == np.uint8
    assert abs(grey - noise(bands).mean(axis=2, keepdims=True)).max() <= 0.5


@pytest.mark.parametrize("bands", [1, 3, 4])
def test_coarse_pixels_lose_detail_but_move_nothing(bands):
    assert np.std([damaged(noise(bands), seed, coarse=1) for seed in range(8)]) < 0.7 * noise(bands).std()
    spot = np.zeros((48, 60, bands), np.uint8)
    spot[8:18, 40:52] = 255
    for seed in range(8):
        result = damaged(spot, seed, coarse=1, jpeg_quality=30)
        assert result.shape == spot.shape
        np.testing.assert_allclose(np.argwhere(result[..., 0] > 127).mean(axis=0), (12.5, 45.5), atol=0.6)


def test_jpeg_alone_changes_the_pixels():
    assert (damaged(noise(3), coarse=1, coarsest=1) == noise(3)).all()
    assert (damaged(noise(3), coarse=1, coarsest=1, jpeg_quality=10) != noise(3)).mean() > 0.5


def test_the_config_gives_the_share_of_grey_crops(tmp_path):
    Image.fromarray(noise(3)).save(tmp_path / "a.png")
    record = {"file_name": str(tmp_path / "a.png"), "width": 60, "height": 48, "annotations": []}
    crops = CropSampler(recipe("Fusion/cpu.yaml", "INPUT.DAMAGE.GREY", 0.25, "INPUT.SAMPLER.SIZE", 32), [record])
    images = [crops[index]["image"] for index in range(200)]
    assert sum(bool((image == image[0]).all()) for image in images) == pytest.approx(50, abs=15)


@pytest.mark.parametrize("settings", [{"grey": 2}, {"coarse": -1}, {"coarsest": 0.5}, {"jpeg_quality": 0}])
def test_a_setting_out_of_range_is_refused(settings):
    with pytest.raises(Rsd2Error, match=r"INPUT\.DAMAGE needs"):
        Damage(**settings)
