"""Anchors on a grid: box coding (equations 1 to 4 of Zhuang et al.), assignment, and fitting by k-means."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torchvision.ops import box_convert

from rsd2.errors import Rsd2Error

_MAX_LOG_SCALE = math.log(1000 / 16)  # Detectron2's guard against overflow in exp
_MIDDLE = 0.6  # an object's middle is this share of each side,
_MOST_CELLS = 4  # and from one to so many cells
_FEWEST_CELLS = 3  # a coarse scale leaves objects narrower than this to the finer ones


def shape_iou(first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
    """IoU (N, M) of sizes (N, 2) and (M, 2), as boxes about one centre."""
    overlap = torch.minimum(first[:, None], second[None]).prod(dim=2)
    return overlap / (first.prod(dim=1)[:, None] + second.prod(dim=1)[None] - overlap)


@dataclass(frozen=True)
class AnchorGrid:
    """Every anchor of every cell, ordered by scale, row, column and anchor, with the paper's coding and assignment."""

    shapes: torch.Tensor  # (A, 2) width and height
    shape_index: torch.Tensor  # (N,) into `shapes`
    centers: torch.Tensor  # (N, 2) of the cells
    strides: torch.Tensor  # (N, 1)

    @classmethod
    def build(cls, shapes: torch.Tensor, map_sizes: Sequence[Sequence[int]], strides: Sequence[int]) -> "AnchorGrid":
        """`shapes` (A, 2) are shared out evenly among the maps, whose heights and widths are `map_sizes`."""
        per_cell = len(shapes) // len(strides)
        shape_indices = []
        centers = []
        cell_sides = []
        for level, ((height, width), stride) in enumerate(zip(map_sizes, strides, strict=True)):
            ranges = (torch.arange(count, device=shapes.device) for count in (height, width, per_cell))
            y, x, anchor = (grid.flatten() for grid in torch.meshgrid(*ranges, indexing="ij"))
            shape_indices.append(anchor + level * per_cell)
            centers.append((torch.stack([x, y], dim=1) + 0.5) * stride)
            cell_sides.append(torch.full_like(centers[-1][:, :1], stride))
        return cls(shapes, torch.cat(shape_indices), torch.cat(centers), torch.cat(cell_sides))

    def decode(self, offsets: torch.Tensor) -> torch.Tensor:
        """Boxes (..., N, 4) as x1, y1, x2, y2, from raw outputs (..., N, 4)."""
        centers = self.centers + (offsets[..., :2].sigmoid() - 0.5) * self.strides
        sizes = self.shapes[self.shape_index] * offsets[..., 2:].clamp(max=_MAX_LOG_SCALE).exp()
        return torch.cat([centers - sizes / 2, centers + sizes / 2], dim=-1)

    def encode(self, boxes: torch.Tensor, anchors: torch.Tensor) -> torch.Tensor:
        """What sigmoid(tx), sigmoid(ty), tw and th must be, for each of `anchors` (M,) to give its box (M, 4)."""
        centers, sizes = box_convert(boxes, "xyxy", "cxcywh").split(2, dim=1)
        shift = (centers - self.centers[anchors]) / self.strides[anchors] + 0.5
        return torch.cat([shift, (sizes / self.shapes[self.shape_index[anchors]]).log()], dim=1)

    def assign(self, boxes: torch.Tensor, radians: torch.Tensor | None = None) -> torch.Tensor:
        """For each anchor the index of its object among `boxes` (M, 4), or -1. The nearer of two objects wins.

        `radians` (M,) turn the boxes counter-clockwise about their centres.
        """
        if not len(boxes):
            return torch.full_like(self.shape_index, -1)
        centers, sizes = box_convert(boxes, "xyxy", "cxcywh").split(2, dim=1)
        shift = centers[:, None] - self.centers  # (M, N, 2)
        if radians is None:
            claims = self._claims(shift, sizes)
        else:  # a turned middle can slip between the cells' centres, so the cell that holds its own centre counts too
            holds_center = (shift.abs() <= self.strides / 2).all(dim=2) & (self.strides[0] == self.strides.T)
            shift = torch.view_as_real(torch.view_as_complex(shift) * torch.exp(1j * radians[:, None]))
            claims = self._claims(shift, sizes) | holds_center
        nearest, owner = (shift / sizes[:, None]).norm(dim=2).where(claims, math.inf).min(dim=0)
        return owner.where(nearest < math.inf, -1)

    def _claims(self, shift: torch.Tensor, sizes: torch.Tensor) -> torch.Tensor:
        """(M, N): an object takes the anchor of most alike shape, in the cell that holds its centre."""
        in_cell = ((shift >= -self.strides / 2) & (shift < self.strides / 2)).all(dim=2)
        return in_cell & (self.shape_index == shape_iou(sizes, self.shapes).argmax(dim=1, keepdim=True))


class DenseGrid(AnchorGrid):
    """Every cell in the middle of an object learns its distances to the edges, at each scale fine enough.

    In a short run the paper's one anchor for each object is too few.
    """

    def decode(self, offsets: torch.Tensor) -> torch.Tensor:
        """Boxes (..., N, 4), from raw outputs that give the distances to the left, top, right and bottom edges."""
        # Less half a cell, so that a cell can give a small box that misses the cell's centre.
        halves = (self.shapes[self.shape_index] + self.strides).repeat(1, 2) / 2
        distances = halves * offsets.clamp(max=_MAX_LOG_SCALE).exp() - self.strides / 2
        first = self.centers - distances[..., :2]
        second = self.centers + distances[..., 2:]
        return torch.cat([torch.minimum(first, second), torch.maximum(first, second)], dim=-1)

    def _claims(self, shift: torch.Tensor, sizes: torch.Tensor) -> torch.Tensor:
        radius = (_MIDDLE / 2 * sizes[:, None]).clamp(self.strides / 2, self.strides * _MOST_CELLS / 2)
        large_enough = sizes.prod(dim=1, keepdim=True).sqrt() >= _FEWEST_CELLS * self.strides.T
        finest = self.strides[0] == self.strides.T
        return (shift.abs() <= radius).all(dim=2) & (large_enough | finest)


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
