"""Anchors on a grid: box coding (equations 1 to 4 of Zhuang et al.), assignment, and fitting by k-means."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torchvision.ops import box_convert

from rsd2.errors import Rsd2Error

_MAX_LOG_SCALE = math.log(1000 / 16)  # Detectron2's guard against overflow in exp


def shape_iou(first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
    """IoU (N, M) of sizes (N, 2) and (M, 2), as boxes about one centre."""
    overlap = torch.minimum(first[:, None], second[None]).prod(dim=2)
    return overlap / (first.prod(dim=1)[:, None] + second.prod(dim=1)[None] - overlap)


@dataclass(frozen=True)
class AnchorGrid:
    """Every anchor of every cell, ordered by scale, row, column and anchor."""

    shapes: torch.Tensor  # (A, 2) width and height
    shape_index: torch.Tensor  # (N,) into `shapes`
    centers: torch.Tensor  # (N, 2) of the cells
    reach: torch.Tensor  # (N, 1) side of the square that box centres can reach; the paper's is one cell

    @classmethod
    def build(
        cls, shapes: torch.Tensor, map_sizes: Sequence[Sequence[int]], strides: Sequence[int], center_range: float
    ) -> "AnchorGrid":
        per_cell = len(shapes) // len(strides)
        indices, centers, reach = [], [], []
        for level, ((height, width), stride) in enumerate(zip(map_sizes, strides, strict=True)):
            y, x, anchor = torch.cartesian_prod(
                *(torch.arange(n, device=shapes.device) for n in (height, width, per_cell))
            ).T
            indices.append(anchor + level * per_cell)
            centers.append((torch.stack([x, y], dim=1) + 0.5) * stride)
            reach.append(shapes.new_full((len(x), 1), stride * center_range))
        return cls(shapes, torch.cat(indices), torch.cat(centers), torch.cat(reach))

    def decode(self, offsets: torch.Tensor) -> torch.Tensor:
        """Boxes (..., N, 4) as x1, y1, x2, y2, from raw outputs (..., N, 4)."""
        centers = self.centers + (offsets[..., :2].sigmoid() - 0.5) * self.reach
        sizes = self.shapes[self.shape_index] * offsets[..., 2:].clamp(max=_MAX_LOG_SCALE).exp()
        return torch.cat([centers - sizes / 2, centers + sizes / 2], dim=-1)

    def encode(self, boxes: torch.Tensor, anchors: torch.Tensor) -> torch.Tensor:
        """What sigmoid(tx), sigmoid(ty), tw and th must be, for each of `anchors` (M,) to give its box (M, 4)."""
        centers, sizes = box_convert(boxes, "xyxy", "cxcywh").split(2, dim=1)
        shift = (centers - self.centers[anchors]) / self.reach[anchors] + 0.5
        return torch.cat([shift, (sizes / self.shapes[self.shape_index[anchors]]).log()], dim=1)

    def assign(self, boxes: torch.Tensor, shape_threshold: float) -> torch.Tensor:
        """For each anchor the index of its object among `boxes` (M, 4), or -1.

        An object takes the shape that fits it best, and any whose IoU with it is above `shape_threshold`,
        in every cell that can reach its centre.
        """
        if not len(boxes):
            return torch.full_like(self.shape_index, -1)
        centers, sizes = box_convert(boxes, "xyxy", "cxcywh").split(2, dim=1)
        fit = shape_iou(sizes, self.shapes)
        chosen = (fit > shape_threshold).scatter_(1, fit.argmax(dim=1, keepdim=True), True)
        shift = (centers[:, None] - self.centers) / self.reach  # (M, N, 2)
        eligible = chosen[:, self.shape_index] & ((shift >= -0.5) & (shift < 0.5)).all(dim=2)
        # An anchor that several objects want goes to the one that is near and alike in shape.
        claim = torch.where(eligible, fit[:, self.shape_index] * (1 - shift.norm(dim=2)), -1)
        best, owner = claim.max(dim=0)
        return torch.where(best >= 0, owner, -1)


def fit_anchors(sizes: torch.Tensor, count: int = 9, seed: int = 0) -> torch.Tensor:
    """Anchors (count, 2) in order of area, by k-means on box sizes (N, 2) with 1 - IoU as the distance."""
    if not len(sizes):
        raise Rsd2Error("there are no boxes to fit anchors to")
    generator = torch.Generator().manual_seed(seed)
    sizes = sizes.float()
    sample = sizes[torch.randperm(len(sizes), generator=generator)[:10_000]]
    starts = [_kmeans(sample, count, generator) for _ in range(5)]
    best = max(starts, key=lambda anchors: mean_iou(sample, anchors))
    return best[best.prod(dim=1).argsort()]


def mean_iou(sizes: torch.Tensor, anchors: torch.Tensor) -> float:
    """Of each box with its best anchor."""
    return shape_iou(sizes, anchors).amax(dim=1).mean().item()


def _kmeans(sizes: torch.Tensor, count: int, generator: torch.Generator) -> torch.Tensor:
    anchors = sizes[torch.randint(len(sizes), (1,), generator=generator)]
    while len(anchors) < count:  # k-means++; the floor lets it go on when every box is alike
        distance = 1 - shape_iou(sizes, anchors).amax(dim=1)
        anchors = torch.cat([anchors, sizes[torch.multinomial(distance**2 + 1e-9, 1, generator=generator)]])
    for _ in range(100):
        nearest = shape_iou(sizes, anchors).argmax(dim=1)
        members = nearest.bincount(minlength=count)[:, None]
        moved = torch.where(members > 0, torch.zeros_like(anchors).index_add_(0, nearest, sizes) / members, anchors)
        if torch.equal(moved, anchors):
            break
        anchors = moved
    return anchors
