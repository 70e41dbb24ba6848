"""The count's estimator, over simulated draws from made-up ground."""

import numpy as np
import pytest

from benchmarks.counting import HABITS, Person, designed, simulate
from rsd2.survey.counting import design


def ground(recall, false, seed=0):
    """Groups of objects in 30 x 20 cells, and a model that finds some and makes up others."""
    truth = np.random.default_rng(0).negative_binomial(0.6, 0.2, 600)
    rng = np.random.default_rng(seed)
    cells = np.arange(600).repeat(rng.binomial(truth, recall) + rng.poisson(false, 600))
    return designed([np.ones((30, 20), bool)], truth, cells, rng.uniform(1, 2, len(cells)), np.arange(600) // 100)


def test_draws_have_the_probabilities_that_they_state():
    sizes = np.array([0.5, 0.3, 0, 0.15, 0.05])
    rng = np.random.default_rng(0)
    cells, left = map(np.array, zip(*(design.draw(sizes, 2, rng) for _ in range(6000)), strict=True))
    assert np.bincount(cells[:, 0]) / 6000 == pytest.approx(sizes, abs=0.02)
    assert np.bincount(cells[cells[:, 0] == 0, 1]) / (cells[:, 0] == 0).sum() == pytest.approx(
        [0, 0.6, 0, 0.3, 0.1], abs=0.03
    )
    assert left == pytest.approx(np.column_stack([np.ones(6000), 1 - sizes[cells[:, 0]]]))


def test_all_ground_has_a_chance_and_doubt_has_more():
    grid = np.ones((9, 9), bool)
    grid[0] = False
    odds = np.array([1.0, 3.0])
    sizes, _ = design.sizes_of([grid], np.array([20, 60]), design.Doubt.of(odds, odds >= 1))
    assert sizes.sum() == pytest.approx(1) and ((sizes > 0) == grid.ravel()).all()
    assert sizes[20] > sizes[60] > sizes[61] > sizes[80]


@pytest.mark.parametrize(("recall", "false"), [(0.9, 0.1), (0.5, 3)])
def test_the_estimate_is_unbiased_and_its_interval_holds_with_every_habit(recall, false):
    cells, other = ground(recall, false), ground(0.3, 0.5, 1)
    rng = np.random.default_rng(0)
    counts = [Person(cells, rng).draw(other, 10).draw(cells, 30).count().middle[-1] for _ in range(400)]
    assert abs(np.mean(counts) - cells.truth.sum()) < 3 * np.std(counts) / np.sqrt(400)
    *coverage, _, width, discounts = simulate(cells, other, 200)
    assert {habit: share for habit, share in zip(HABITS, coverage, strict=True) if share < 90} == {}
    assert width < 1.2 * discounts
