import numpy as np
import pytest

from rsd2.data.augmentations.markings import Markings


@pytest.mark.parametrize("bands", [1, 3, 4])
def test_the_given_share_of_crops_is_painted_but_no_object(bands):
    pixels = np.full((96, 96, bands), 100, np.uint8)
    np.random.seed(0)
    transforms = (Markings(0.5).get_transform(pixels, np.array([[30.0, 40, 60, 55]])) for _ in range(200))
    changed = np.array([(transform.apply_image(pixels) != pixels).any(axis=2) for transform in transforms])
    assert changed.any(axis=(1, 2)).mean() == pytest.approx(0.5, abs=0.1)
    assert not changed[:, 40:55, 30:60].any()
