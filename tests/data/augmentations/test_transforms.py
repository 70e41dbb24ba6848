import numpy as np
import pytest

from rsd2.data.augmentations.transforms import AffineTransform

NOISE = np.random.default_rng(0).integers(0, 256, (96, 96, 5), np.uint8)


@pytest.mark.parametrize(("across", "down"), [(8, 8), (8, 1), (1, 8), (3, 1), (4, 8)])
@pytest.mark.parametrize("turned", [False, True])
def test_each_axis_is_averaged_by_its_own_scale(across, down, turned):
    matrix = np.array([[1 / across, 0, 0], [0, 1 / down, 0]])
    means = NOISE.reshape(96 // down, down, 96 // across, across, 5).mean(axis=(1, 3))[:12, :12]
    if turned:  # a quarter, clockwise
        matrix = np.array([[0, -1], [1, 0]]) @ matrix + [[0, 0, 12], [0, 0, 0]]
        means = np.rot90(means, -1)
    np.testing.assert_allclose(AffineTransform(matrix, 12).apply_image(NOISE), means, atol=1)  # each axis rounds


def test_a_turned_box_is_the_bounds_of_its_ellipse():
    turn = AffineTransform(np.array([[0.6, -0.8, 10], [0.8, 0.6, 20]]), 64)
    half_width = np.hypot(0.6 * 5, 0.8 * 2)
    half_height = np.hypot(0.8 * 5, 0.6 * 2)
    expected = [[10 - half_width, 20 - half_height, 10 + half_width, 20 + half_height]]
    np.testing.assert_allclose(turn.apply_box(np.array([[-5, -2, 5, 2]])), expected)
    assert turn.apply_box(np.zeros((0, 4))).shape == (0, 4)
