import pytest
from hypothesis import given
from hypothesis import strategies as st

from rsd2 import Rsd2Error
from rsd2.structures.pyramid import Pyramid


@given(side=st.floats(0, 1e5), levels=st.integers(1, 5), step=st.integers(2, 3))
def test_some_level_answers_for_every_size(side, levels, step):
    assert Pyramid(levels, step, (30, 100)).levels_for(side)


@pytest.mark.parametrize(("side", "levels"), [(2, [0]), (95, [0, 1]), (101, [1]), (280, [1, 2]), (5000, [2])])
def test_levels_by_size(side, levels):
    assert Pyramid(3, 3, (30, 100)).levels_for(side) == levels


@pytest.mark.parametrize("settings", [(0, 3, (30, 100)), (2, 1, (30, 100)), (2, 3, (30, 80)), (2, 3, (30,))])
def test_a_pyramid_with_gaps_is_refused(settings):
    with pytest.raises(Rsd2Error, match=r"INPUT\.PYRAMID"):
        Pyramid(*settings)
