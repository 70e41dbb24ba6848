import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from rsd2.evaluation.image_quality import psnr, ssim


@given(shape=st.tuples(st.integers(1, 4), st.integers(11, 40), st.integers(11, 40)), noise=st.integers(1, 100))
def test_psnr_and_ssim_are_scikit_images(shape, noise):
    random = np.random.default_rng(noise)
    truth = random.integers(0, 256, shape, np.uint8)
    image = (truth + random.normal(0, noise, shape)).clip(0, 255).astype(np.uint8)
    theirs = structural_similarity(image, truth, channel_axis=0, gaussian_weights=True, use_sample_covariance=False)
    assert (psnr(image, truth), ssim(image, truth)) == pytest.approx((peak_signal_noise_ratio(truth, image), theirs))
