"""Decide what each anchor learns: an object, the background, or nothing."""

from typing import Any, NamedTuple

import torch
from torch.nn import functional as F

from rsd2.modeling.anchors import AnchorGrid
from rsd2.modeling.dense import in_ignored_regions
from rsd2.modeling.detector.heads.upright import UprightHead
from rsd2.structures.pyramid import Pyramid


class Targets(NamedTuple):
    """Which anchors learn an object and which the background, and what the M positive ones learn."""

    positive: torch.Tensor  # (B, N) bool, true in M places
    negative: torch.Tensor  # (B, N) from 0 to 1: how much each anchor counts as background
    boxes: torch.Tensor  # (M, columns)
    classes: torch.Tensor  # (M,)
    weights: torch.Tensor  # (M,) with a mean of 1


def assign_targets(
    grid: AnchorGrid,
    predicted_boxes: torch.Tensor,
    inputs: list[dict[str, Any]],
    head: UprightHead,
    cell_count_power: float,
) -> Targets:
    """Match the anchors, whose `predicted_boxes` are (B, N, 4), to the samples' "instances".

    Args:
        cell_count_power: an object's cells are weighted by their number to this power. At -1, objects weigh the same.
    """
    positives = []
    negatives = []
    boxes = []
    classes = []
    anchor_counts = []  # for each positive, how many its object has
    for item, predicted in zip(inputs, predicted_boxes.detach(), strict=True):
        objects = item["instances"].to(predicted.device)
        owner = head.assign(grid, objects.gt_boxes.tensor)
        positive = owner >= 0
        positives.append(positive)
        negatives.append(~positive & ~in_ignored_regions(item, predicted) & ~_centred_on_unlabelled(item, predicted))
        boxes.append(objects.gt_boxes.tensor[owner[positive]])
        classes.append(objects.gt_classes[owner[positive]])
        anchor_counts.append(owner[positive].bincount()[owner[positive]])
    weights = torch.cat(anchor_counts).float() ** cell_count_power
    return Targets(
        positive=torch.stack(positives),
        negative=torch.stack(negatives),
        boxes=torch.cat(boxes),
        classes=torch.cat(classes),
        weights=weights / weights.mean(),
    )


def _centred_on_unlabelled(item: dict[str, Any], boxes: torch.Tensor) -> torch.Tensor:
    """Tell which of the boxes (N, 4) have their centre on one of the sample's "unlabelled_pixels"."""
    if (pixels := item.get("unlabelled_pixels")) is None:
        return boxes.new_zeros(len(boxes), dtype=torch.bool)
    x, y = ((boxes[:, :2] + boxes[:, 2:]) / 2).nan_to_num().clamp(0, len(pixels) - 1).long().T
    return pixels.to(boxes.device)[y, x]


def labelled_cells(like: torch.Tensor, inputs: list[dict[str, Any]], stride: int) -> torch.Tensor:
    """Return 1 for the cells (B, rows, columns) that touch none of their sample's "unlabelled_pixels", and else 0."""
    cells = torch.ones_like(like)
    for own, item in zip(cells, inputs, strict=True):
        if (pixels := item.get("unlabelled_pixels")) is not None:
            outside = F.max_pool2d(pixels[None].to(like), stride, ceil_mode=True)[0]
            own[: len(outside), : len(outside)] -= outside
    return cells


def discount_unlabelled(
    targets: Targets, boxes: torch.Tensor, logits: torch.Tensor, inputs: list[dict[str, Any]], least_weight: float
) -> Targets:
    """Count a negative less where it looks like a class that its sample has no labels for.

    `boxes` (B, N, 4) and the classes' `logits` (B, N, K) are the anchors' predictions.
    """
    if not any("unlabelled_classes" in item for item in inputs):
        return targets
    sides = (boxes[..., 2:] - boxes[..., :2]).detach().prod(dim=-1).sqrt()
    shares = labelled_share(logits, inputs, sides).clamp(min=least_weight)
    return targets._replace(negative=targets.negative * shares)


def labelled_share(
    logits: torch.Tensor, inputs: list[dict[str, Any]], sides: torch.Tensor | None = None
) -> torch.Tensor:
    """Return the probability (B, ...) that an object there would have a label, from the classes' logits (B, ..., K).

    A place with no label is background only so far. It has no gradient, or the model could escape the blame for
    a false positive by calling it one of the sample's "unlabelled_classes". Those may have labels from some size
    up, which the objects' `sides` (B, ...) are held against. Without these, all count as small.
    """
    shares = logits.new_ones(logits.shape[:-1], dtype=torch.float32)
    for number, item in enumerate(inputs):
        if unlabelled := item.get("unlabelled_classes"):
            probabilities = logits[number].detach().float().softmax(dim=-1)[..., list(unlabelled)]
            if sides is not None:
                probabilities *= sides[number, ..., None] < probabilities.new_tensor(list(unlabelled.values()))
            shares[number] -= probabilities.sum(dim=-1)
    return shares.clamp(min=0)


def small_object_cells(like: torch.Tensor, item: dict[str, Any], pyramid: Pyramid, stride: int) -> torch.Tensor:
    """Mark the cells (rows, columns) of a crop of level 1 that touch an object which the finest level must find."""
    is_small = item["visible_sides"] * pyramid.step <= pyramid.limits(0)[1] * pyramid.tolerance
    return touched_cells(like, item["visible_boxes"].tensor[is_small] / stride)


def touched_cells(like: torch.Tensor, boxes: torch.Tensor) -> torch.Tensor:
    """Tell which cells of a map (rows, columns) the boxes (M, 4) touch. They are in cells."""
    y, x = (torch.arange(count, device=like.device) for count in like.shape)
    x1, y1, x2, y2 = boxes.to(like.device).split(1, dim=1)
    in_rows = (y1 < y + 1) & (y2 > y)  # (M, rows)
    in_columns = (x1 < x + 1) & (x2 > x)
    return in_rows.T.float() @ in_columns.float() > 0
