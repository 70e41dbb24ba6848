import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from pycocotools import mask as coco_mask

from rsd2.data.shapes import objects_of
from rsd2.structures.masks import mask_edge
from rsd2.structures.oriented import OrientedBoxes, is_convex


def from_outline(*points):
    return OrientedBoxes.from_labels(np.zeros((1, 4)), [np.array(points, float)])


def test_angles_are_counter_clockwise_as_seen_in_the_image():
    box = OrientedBoxes.from_rectangles(np.array([5.0, 3, 4, 2, 90]))  # the example of Detectron2's docs
    np.testing.assert_allclose(box.corners, [[4, 5], [4, 1], [6, 1], [6, 5]], atol=1e-12)
    rising = from_outline((0, 9), (9, 0), (10, 1), (1, 10))
    np.testing.assert_allclose(rising.rectangles, [[5, 5, 9 * 2**0.5, 2**0.5, 45]])


def test_a_quadrilateral_stays_as_drawn_in_whatever_order():
    a, b, c, d = (0, 0), (20, 1), (18, 9), (1, 7)
    for order in ((a, b, c, d), (d, c, b, a), (a, c, b, d), (a, b, d, c)):
        box = from_outline(*order)
        assert box.polygons[0].equals(shapely.Polygon([a, b, c, d])) and box.areas > 0


@given(points=st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6)), min_size=3, max_size=7))
def test_any_outline_becomes_a_sound_and_tight_box(points):
    box = from_outline(*points)
    hull = shapely.MultiPoint(points).convex_hull
    assert is_convex(box.corners).all() and np.isfinite(box.rectangles).all()
    assert box.polygons[0].buffer(1e-9).covers(hull)
    if hull.area:
        assert box.areas <= shapely.oriented_envelope(hull).area + 1e-9
    else:
        assert box.rectangles[0, 3] == pytest.approx(1)


def test_a_cut_box_keeps_its_bearing_and_width():
    ship = OrientedBoxes.from_rectangles(np.array([[0.0, 50, 100, 10, 45]]))
    np.testing.assert_allclose(ship.clip((0, 0, 100, 100)).rectangles[0, 2:], [55, 10, 45])


@given(seed=st.integers(0, 10**6))
def test_a_masks_edge_has_its_hull(seed):
    random = np.random.default_rng(seed)
    pixels = (random.random((6, 9)) < random.random()).repeat(random.integers(1, 30), axis=0)
    encoded = coco_mask.encode(np.asfortranarray(pixels, np.uint8))
    centers = np.argwhere(pixels)[:, ::-1] + 0.5
    sides = centers[:, None] + np.array([[-0.5, 0], [0.5, 0], [0, -0.5], [0, 0.5]])
    runs = np.diff(np.flatnonzero(np.diff(pixels.T.ravel(), prepend=False)), prepend=0, append=pixels.size)
    for counts in (encoded["counts"], encoded["counts"].decode(), runs.tolist()):
        edge = mask_edge(encoded | {"counts": counts})
        assert shapely.MultiPoint(edge).convex_hull.equals(shapely.MultiPoint(sides.reshape(-1, 2)).convex_hull)


def test_every_kind_of_annotation_gives_its_oriented_box():
    wanted = OrientedBoxes.from_rectangles(np.array([100.0, 80, 120, 40, 30]))
    ring = wanted.values.tolist()
    upright = {"bbox": wanted.bounds.tolist(), "bbox_mode": 0}
    annotations = [
        upright | {"corners": ring},
        upright | {"segmentation": [[*ring[:6], 100, 80], [100, 80, *ring[4:]]]},
        upright | {"segmentation": coco_mask.frPyObjects([ring], 200, 200)[0]},
        {"bbox": [100, 80, 120, 40, 30], "bbox_mode": 4},
        upright,
    ]
    shapes, _ = objects_of({"annotations": annotations}, OrientedBoxes)
    assert (shapes[:4].iou(wanted) > [0.999, 0.999, 0.95, 0.999]).all()
    np.testing.assert_allclose(shapes.bounds[4], wanted.bounds)
