import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rsd2.modeling.detector.windows import CellMask

LENGTHS = {"block": 200, "margin": 5, "reach": 30, "multiple": 9.5}


@given(
    seed=st.integers(0, 10**6),
    size=st.tuples(st.integers(1, 700), st.integers(1, 700)),
    cell=st.floats(8, 40),
    count=st.sampled_from([0, 1, 20, 300, 5000]),
)
def test_each_marked_point_is_owned_by_a_window_that_shows_its_surroundings(seed, size, cell, count):
    extent = np.array(size[::-1])
    points = np.random.default_rng(seed).uniform(0, extent, (count, 2))
    mask = CellMask(size, cell, False)
    mask.mark(points)
    windows = mask.cover(**LENGTHS)
    low, high = windows.bounds[:, :2], windows.bounds[:, 2:]
    assert (low >= 0).all() and (high > low).all() and (high <= extent).all()
    assert (high - low <= 200 + cell + 2 * 30 + 9.5).all()
    assert ((windows.owners >= 0) == mask.marked).all()
    owners = windows.owners[tuple((points // cell).astype(int).T[::-1])]
    slack = 1.5  # windows are of whole pixels
    assert (low[owners] <= (points - 5 + slack).clip(min=slack)).all()
    assert (high[owners] >= np.minimum(points + 5, extent) - slack).all()
    assert all(windows.owns(number, points[owners == number]).all() for number in set(owners))


def cover(*points):
    mask = CellMask((180, 180), 10, False)
    mask.mark(np.array(points))
    return mask.cover(**LENGTHS | {"multiple": 1})


def test_far_patches_get_a_window_each_and_near_ones_share():
    assert cover((25, 25), (155, 95)).bounds.tolist() == [[15, 15, 35, 35], [145, 85, 165, 105]]
    column = [(x, y) for x in (25, 45) for y in (25, 35)]
    mask = CellMask((180, 180), 10, False)
    mask.mark(np.array(column))
    assert mask.cover(**LENGTHS | {"margin": 8, "multiple": 1}).bounds.tolist() == [[12, 12, 58, 48]]


def test_a_window_does_not_answer_for_what_lies_in_its_margin():
    assert cover((25, 25)).owns(0, np.array([[25, 25], [31, 25], [34, 25]])).tolist() == [True, True, False]


def test_windows_overlap_by_the_reach_where_they_cut_a_patch():
    windows = CellMask((100, 400), 10, True).cover(**LENGTHS | {"multiple": 1})
    assert windows.bounds.tolist() == [[0, 0, 230, 100], [170, 0, 400, 100]]
