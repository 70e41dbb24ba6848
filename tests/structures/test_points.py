import numpy as np
import pytest

from rsd2 import Rsd2Error
from rsd2.structures.detections import Detections
from rsd2.structures.points import Points, typical_side
from rsd2.structures.radius import Radius


def points(places):
    return Points.from_labels(np.tile(np.array(places, float), 2))


def test_a_point_has_a_body_but_no_area():
    shapes = Points(np.array([[3.0, 4, 0, 0], [10, 20, 2, 8]])).with_size((6, 6))
    assert shapes.bounds.tolist() == [[3, 4, 3, 4], [10, 20, 10, 20]] and not shapes.areas.any()
    assert shapes.bodies.values.tolist() == [[0, 1, 6, 7], [9, 16, 11, 24]]
    assert shapes.transform(np.array([[0, -2, 1], [2, 0, 0]])).values.tolist() == [[-7, 6, 12, 12], [-39, 20, 16, 4]]
    assert [shape.wkt for shape in shapes.polygons] == ["POINT (3 4)", "POINT (10 20)"]
    instances = Detections(shapes, np.ones(2), np.zeros(2, int)).to_instances((30, 30))
    assert Detections.from_instances(instances).shapes.values.tolist() == shapes.values.tolist()


def test_spacing_tells_the_size_only_of_crowded_or_regular_objects():
    grid = np.indices((10, 10)).reshape(2, -1).T
    assert typical_side([points(grid * 11), points(grid[:1])]) == 11
    assert typical_side([points(np.vstack([grid, grid]) * 200)]) == 200  # a plantation, clicked twice
    assert typical_side([points(np.random.default_rng(0).uniform(0, 5000, (100, 2)))]) == 24
    assert typical_side([points([[5, 5]])]) == 24
    assert typical_side([Points(np.array([[0, 0, 40.0, 90]])), points(grid)]) == 60


@pytest.mark.parametrize(
    ("text", "shown"), [(10, "10 px"), ("2.5px", "2.5 px"), ("6m", "6 m"), (" 6 M", "6 m"), ("10ft", "3.048 m")]
)
def test_a_radius_is_pixels_unless_it_has_a_unit(text, shown):
    assert str(Radius.parse(text)) == shown


@pytest.mark.parametrize("text", [0, -1, "m", "6 miles", "nan", float("inf"), True, [6]])
def test_a_bad_radius_is_shown(text):
    with pytest.raises(Rsd2Error, match="the radius must be above 0"):
        Radius.parse(text)
