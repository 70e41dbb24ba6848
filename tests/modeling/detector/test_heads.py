import numpy as np
import pytest
import torch
from torch.testing import assert_close

from rsd2.modeling.anchors import DenseGrid
from rsd2.modeling.detector.heads import SHAPE_HEADS
from rsd2.modeling.nms import Suppression
from rsd2.ops import rotated_iou
from rsd2.structures.oriented import OrientedBoxes

HEAD = SHAPE_HEADS["oriented"]


def outputs_for(shapes):
    """What a perfect network gives, from the covariance of each box's corners."""
    corners = OrientedBoxes.from_rectangles(shapes.double().numpy()).corners
    moments = torch.tensor(np.array([np.cov(points.T, bias=True) for points in corners])).float()
    halves = moments.diagonal(dim1=1, dim2=2).sqrt()
    slant = (moments[:, 0, 1] / halves.prod(dim=1) / 0.9995).atanh()
    quarters = 4 * shapes[:, 4].deg2rad()
    boxes = torch.cat([shapes[:, :2] - halves, shapes[:, :2] + halves], dim=1)
    return boxes, torch.stack([slant, quarters.cos(), quarters.sin()], dim=1)


def at_every_angle(width, height):
    return torch.tensor([[50, 60, width, height, degrees] for degrees in np.arange(-180, 181, 7.5)]).float()


@pytest.mark.parametrize("sides", [(40, 40), (40, 38), (20, 40), (200, 8)])
def test_perfect_outputs_give_the_box_at_no_loss(sides):
    shapes = at_every_angle(*sides)
    decoded = HEAD.decode(*outputs_for(shapes))
    loss, iou = HEAD.compare(*outputs_for(shapes), shapes)
    assert iou.min() > 0.999 and loss.max() < 0.006
    assert (decoded[:, 2] >= decoded[:, 3]).all() and decoded[:, 4].abs().max() <= 90
    assert_close(
        HEAD.bounds(decoded).double().numpy(),
        OrientedBoxes.from_rectangles(decoded.double().numpy()).bounds,
        atol=1e-3,
        rtol=0,
    )


@pytest.mark.parametrize("sides", [(40, 40), (60, 20)])
def test_the_loss_depends_on_the_angles_only_through_their_difference(sides):
    shapes = at_every_angle(*sides)
    near, far = (HEAD.compare(*outputs_for(shapes + torch.tensor([0, 0, 0, 0, turn])), shapes)[0] for turn in (5, 30))
    assert near.max() - near.min() < 1e-3 and far.min() > 2 * near.max()  # a square's angle is learnt too
    other_way = shapes[:, [0, 1, 3, 2, 4]] + torch.tensor([0, 0, 0, 0, 90])
    assert_close(
        HEAD.compare(*outputs_for(other_way + torch.tensor([0, 0, 0, 0, 5])), shapes)[0], near, atol=1e-3, rtol=0
    )


def test_a_circle_of_no_known_angle_and_shapes_of_no_size_stay_finite():
    boxes = torch.tensor([[0, 0, 30, 30.0], [5, 5, 5, 5], [0, 0, 900, 900]], requires_grad=True)
    extras = torch.tensor([[0, 0, 0.0], [0, 0, 0], [99, 0, 0]], requires_grad=True)
    assert HEAD.decode(boxes, extras)[0].tolist() == pytest.approx([15, 15, 30, 30, 0])
    loss, iou = HEAD.compare(
        boxes, extras, torch.tensor([[15, 15, 30, 30, 0.0], [5, 5, 0, 0, 45], [9, 9, 900, 0, -45]])
    )
    loss.sum().backward()
    assert all(values.isfinite().all() for values in (loss, iou, boxes.grad, extras.grad))


def test_an_object_takes_the_cells_along_its_own_axis_and_never_none():
    grid = DenseGrid.build(torch.tensor([[36.0, 36]]), [(16, 16)], [8])
    owners = HEAD.assign(grid, torch.tensor([[60, 60, 90, 10, 45.0], [16, 16, 4, 4, 45]]))
    assert sorted(grid.centers[owners == 0].tolist()) == [[52, 68], [60, 60], [68, 52]]
    assert (owners == 1).any()


def test_votes_across_the_wrap_around_do_not_cancel():
    shapes = torch.tensor([[20, 20, 40, 10, 88.0], [20, 20, 40, 10, -86], [80, 80, 21, 20, 10], [80, 80, 21, 20, -76]])
    suppress = Suppression(method="hard", vote_iou=0.6, head=HEAD)
    instances, _ = suppress(shapes[:, None], torch.full((4, 1), 0.5), (99, 99))
    wanted = torch.tensor([[20, 20, 40, 10, -89.0], [80, 80, 20.5, 20.5, 12]])
    assert rotated_iou(instances.pred_boxes.tensor, wanted, paired=True).min() > 0.9999


def test_a_point_at_the_edge_stays_where_it_is():
    head = SHAPE_HEADS["point"]
    boxes = torch.tensor([[-10, 2, 14, 22.0], [30, 30, 60, 60]])
    instances, _ = Suppression(head=head)(boxes[:, None], torch.tensor([[0.9], [0.8]]), (50, 40))
    assert head.resize(instances, 100, 120).pred_points.tolist() == [[6, 24], [120, 90]]
