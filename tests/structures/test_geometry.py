"""What every geometry must do, with shapely as the reference."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import shapely
import torch
from shapely import affinity

from rsd2.modeling.detector.heads import SHAPE_HEADS
from rsd2.structures.detections import Detections
from rsd2.structures.oriented import OrientedBoxes
from rsd2.structures.upright import UprightBoxes


def upright(random, count):
    corners = random.integers(0, 12, (count, 2))  # whole numbers, so that some touch, coincide or have no area
    return UprightBoxes(np.hstack([corners, corners + random.integers(0, 8, (count, 2))]).astype(float))


def oriented(random, count):
    degrees = np.where(random.random(count) < 0.5, 0, random.uniform(-180, 180, count))
    sides = random.integers(0, 5, (count, 2)) * 2
    return OrientedBoxes.from_rectangles(np.column_stack([random.integers(0, 12, (count, 2)), sides, degrees]))


@pytest.fixture(params=[upright, oriented])
def shapes(request):
    return request.param(np.random.default_rng(0), 60)


def test_measures(shapes):
    np.testing.assert_allclose(shapes.areas, shapely.area(shapes.polygons), atol=1e-9)
    np.testing.assert_allclose(shapes.bounds, shapely.bounds(shapes.polygons))
    np.testing.assert_allclose(shapes.centers, shapes.corners.mean(axis=1))
    assert shapely.is_ccw(shapely.get_exterior_ring(shapes.polygons[shapes.areas > 0])).all()  # with y up


def test_overlap_by_row_and_each_with_each(shapes):
    polygons = shapely.make_valid(shapes.polygons)
    column = polygons[:, None].copy()  # shapely 2.1 cannot take an array beside a view of it
    shared = shapely.area(shapely.intersection(column, polygons))
    union = shapely.area(shapely.union(column, polygons))
    np.testing.assert_allclose(shapes[:, None].overlap(shapes), shared, atol=1e-9)
    np.testing.assert_allclose(shapes[:, None].iou(shapes), shared / np.where(union > 1e-9, union, 1), atol=1e-9)
    np.testing.assert_allclose(shapes.overlap(shapes[::-1]), np.fliplr(shared).diagonal(), atol=1e-9)


@pytest.mark.parametrize("matrix", [[[2, 0, 3], [0, 0.5, -1]], [[0, -1, 9], [1, 0, 0]], [[-1, 0, 0], [0, 1, 4]]])
def test_scales_quarter_turns_and_flips_are_exact(shapes, matrix):
    (a, b, x), (d, e, y) = matrix
    moved = [affinity.affine_transform(polygon, [a, b, d, e, x, y]) for polygon in shapes.polygons]
    np.testing.assert_allclose(shapes.transform(np.array(matrix)).bounds, shapely.bounds(moved))
    np.testing.assert_allclose(shapes.transform(np.array([matrix] * len(shapes))).bounds, shapely.bounds(moved))
    np.testing.assert_allclose(shapes.shift(x, y).corners, shapes.corners + np.array([x, y]))


def test_clipping_and_enclosing_lose_no_ground(shapes):
    shapes = shapes[shapes.areas > 0]
    inside = shapely.intersection(shapes.polygons, shapely.box(3, 4, 9, 11))
    clipped = shapes.clip((3, 4, 9, 11))
    is_seen = shapely.area(inside) > 0
    assert (is_seen == (clipped.areas > 0)).all()
    assert shapely.covers(shapely.buffer(clipped.polygons, 1e-9), inside)[is_seen].all()
    assert shapely.covers(shapely.buffer(shapes.polygons, 1e-9), clipped.polygons)[is_seen].all()
    around = shapes.enclose(np.array([0, 1, 20]))
    assert shapely.covers(
        shapely.buffer(around.polygons, 1e-9).repeat([1, 19, len(shapes) - 20]), shapes.polygons
    ).all()


def test_upright_boxes_are_clipped_and_enclosed_exactly():
    shapes = upright(np.random.default_rng(0), 60)
    inside = shapely.intersection(shapely.make_valid(shapes.polygons), shapely.box(3, 4, 9, 11))
    np.testing.assert_allclose(shapes.clip((3, 4, 9, 11)).areas, shapely.area(inside))
    around = shapes.enclose(np.array([0, 1, 20]))
    wanted = [shapely.total_bounds(run) for run in np.split(shapes.polygons, [1, 20])]
    np.testing.assert_allclose(around.bounds, wanted)


def test_detectron2s_instances_mean_the_same(shapes):
    shapes = shapes[shapes.areas > 0]
    instances = Detections(shapes, np.ones(len(shapes)), np.zeros(len(shapes), int)).to_instances((20, 20))
    np.testing.assert_allclose(instances.pred_boxes.area(), shapes.areas, rtol=1e-6)
    np.testing.assert_allclose(Detections.from_instances(instances).shapes.iou(shapes), 1, atol=1e-5)


def test_the_models_suppression_measures_the_same_overlap(shapes):
    shapes = shapes[shapes.areas > 0]
    values, scores = shapes.to_detectron2().tensor, torch.linspace(0.9, 0.5, len(shapes))
    classes = torch.zeros(len(shapes)).long()
    kept, _ = SHAPE_HEADS[shapes.name].soft_nms(values, scores, classes, method="hard", iou_threshold=0.31)
    wanted = []
    for row in range(len(shapes)):
        wanted += [row] if (shapes[wanted].iou(shapes[row]) < 0.31).all() else []
    assert kept.tolist() == wanted


def test_a_turned_upright_box_follows_its_ellipse():
    half = 0.5**0.5
    turned = UprightBoxes(np.array([[-4.0, -3, 4, 3]])).transform(np.array([[half, -half, 0], [half, half, 0]]))
    np.testing.assert_allclose(turned.values, np.array([[-5, -5, 5, 5]]) * half)


def test_detections_keep_their_shapes_and_check_their_lengths(shapes):
    detections = Detections(shapes, np.arange(60) / 60, np.arange(60))
    for copy in (pickle.loads(pickle.dumps(detections)), replace(detections, classes=np.arange(60))):
        np.testing.assert_array_equal(copy.best_first().shapes.values, shapes.values[::-1])
    with pytest.raises(ValueError, match="60 shapes, 2 scores"):
        Detections(shapes, np.zeros(2), np.arange(60))
    with pytest.raises(ValueError, match="4 columns"):
        Detections(UprightBoxes(np.zeros((1, 5))), np.zeros(1), np.zeros(1))
