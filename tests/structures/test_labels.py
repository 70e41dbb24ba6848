import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from shapely import affinity

from rsd2.structures.labels import box_label, ellipse_label, polygon_label

BOX = (20, 34, 80, 46)


@given(degrees=st.floats(1, 359))
def test_a_box_turns_as_shapely_turns_it(degrees):
    label = box_label("a", BOX, degrees)
    expected = affinity.rotate(shapely.box(*BOX), degrees)  # anticlockwise with y up, so clockwise in an image
    assert shapely.Polygon(np.reshape(label.corners, (4, 2))).hausdorff_distance(expected) < 1e-9
    assert label.box == pytest.approx(expected.bounds)


@given(degrees=st.floats(0, 360))
def test_the_box_of_an_ellipse_is_exact(degrees):
    ellipse = affinity.rotate(affinity.scale(shapely.Point(50, 40).buffer(1, quad_segs=256), 30, 6), degrees)
    assert ellipse_label("a", BOX, degrees).box == pytest.approx(ellipse.bounds, abs=1e-3)


def test_only_a_leaning_quadrilateral_is_rotated():
    assert box_label("a", BOX, 30).is_rotated
    assert polygon_label("a", [5, 0, 9, 5, 5, 9, 0, 5, 5, 0]).corners == [5, 0, 9, 5, 5, 9, 0, 5]
    others = box_label("a", BOX), box_label("a", BOX, 90), ellipse_label("a", BOX, 30)
    assert not any(label.is_rotated for label in others)
