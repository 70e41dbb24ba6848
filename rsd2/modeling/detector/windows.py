"""Cover the marked ground of an image with few and small windows. Lengths are in the image's pixels."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

# In cells. Two windows may each place an object's centre just on the other's side of the line between them.
_SLACK = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) / 4


class Windows(NamedTuple):
    """Windows overlap, so each marked cell has one that reports the objects that are centred in it."""

    bounds: np.ndarray  # (N, 4) x1, y1, x2, y2 in whole pixels, within the image
    owners: np.ndarray  # (rows, columns) the number of each cell's window, or -1
    cell: float

    def owns(self, numbers: np.ndarray | int, points: np.ndarray) -> np.ndarray:
        """Tell which of the x, y (M, 2) lie in the cells of the window of each one's number, or very near to them."""
        owners = self.owners[_cells_at(points[:, None] / self.cell + _SLACK, self.owners)]
        return (owners == np.reshape(numbers, (-1, 1))).any(axis=1)

    def strips(self, image_width: int, length: float) -> list[np.ndarray]:
        """Group the windows' numbers, so that each group is of one height, and at most `length` wide or one window.

        A small window by itself costs more in calls than in sums. One at the image's side stays alone, since an object
        that is cut there must have nothing beside it.
        """
        strips: list[list[int]] = []
        unfilled: dict[int, tuple[list[int], float]] = {}  # by height: a strip, and the room in it
        for number, (x1, y1, x2, y2) in enumerate(self.bounds.tolist()):
            is_inner = x1 > 0 and x2 < image_width
            strip, room = unfilled.get(y2 - y1, ([], 0)) if is_inner else ([], 0)
            if x2 - x1 > room:
                strip, room = [], length
                strips.append(strip)
            strip.append(number)
            if is_inner:
                unfilled[y2 - y1] = strip, room - (x2 - x1)
        return list(map(np.array, strips))


class CellMask:
    """Which of an image's square cells are marked."""

    def __init__(self, size: Sequence[int], cell: float, is_marked: bool) -> None:
        """`size` is the image's height and width, and `cell` the side of a cell."""
        self.extent = np.array(size[::-1])
        self.cell = cell
        self.marked = np.full([math.ceil(side / cell) for side in size], is_marked)
        self.values = np.zeros(self.marked.shape, np.float32)

    def mark(self, points: np.ndarray, values: np.ndarray | float = 1.0) -> None:
        """Mark the cells that hold the x, y (M, 2), or lie nearest to them. Each keeps the largest of its `values`."""
        cells = _cells_at(points / self.cell, self.marked)
        self.marked[cells] = True
        np.maximum.at(self.values, cells, values)

    def values_at(self, points: np.ndarray) -> np.ndarray:
        """Return the values (M,) of the cells that hold the x, y (M, 2), or lie nearest to them."""
        return self.values[_cells_at(points / self.cell, self.values)]

    def cover(self, *, block: float, margin: float, reach: float, multiple: float) -> Windows:
        """Windows that show each patch of marked cells with its surroundings.

        Args:
            block: patches are cut along a grid of at most this pitch, so that no window grows without bound.
            margin: what a window shows around its patches.
            reach: the same where a patch was cut, so that an object on the cut is whole on its centre's side.
            multiple: sides grow to a multiple of this, since the network would pad them to one anyway.
        """
        counts = np.array(self.marked.shape)
        pitch = np.ceil(counts / np.ceil(counts * self.cell / block)).astype(int)
        owners = np.full(counts, -1)
        boxes = np.zeros((0, 4))
        for top, left in product(*map(range, (0, 0), counts, pitch)):
            part = np.s_[top : top + pitch[0], left : left + pitch[1]]
            patches, _ = ndimage.label(self.marked[part], np.ones((3, 3)))
            cells = [[x.start, y.start, x.stop, y.stop] for y, x in ndimage.find_objects(patches)]
            cells = np.array(cells, int).reshape(-1, 4) + np.tile((left, top), 2)
            is_cut = (cells % np.tile(pitch[::-1], 2) == 0) & self._goes_on(cells)
            joined, numbers = _join(cells * self.cell + np.where(is_cut, reach, margin) * [-1, -1, 1, 1])
            owners[part] = np.append(-1, len(boxes) + numbers)[patches]
            boxes = np.vstack([boxes, joined])
        low = boxes[:, :2].clip(0, self.extent)
        high = boxes[:, 2:].clip(0, self.extent)
        sides = np.floor(np.ceil((high - low) / multiple) * multiple).clip(1, self.extent)
        low = ((low + high - sides) / 2).round().clip(0, self.extent - sides)
        return Windows(np.hstack([low, low + sides]).astype(int), owners, self.cell)

    def _goes_on(self, boxes: np.ndarray) -> np.ndarray:
        """Tell (N, 4) whether a marked cell lies just beyond each side of the boxes (N, 4), which are in cells."""
        padded = np.pad(self.marked, 1)
        frames = (padded[y1 : y2 + 2, x1 : x2 + 2] for x1, y1, x2, y2 in boxes)
        sides = [[frame[:, 0].any(), frame[0].any(), frame[:, -1].any(), frame[-1].any()] for frame in frames]
        return np.array(sides, bool).reshape(-1, 4)


def _cells_at(points: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of `grid` that hold the x, y (..., 2), which are in cells, or lie nearest to them."""
    cells = points.clip(0, np.array(grid.shape[::-1]) - 1).astype(int)
    return cells[..., 1], cells[..., 0]


def _join(boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replace two boxes by the one around them, for as long as that saves area. Also gives each box's new number."""
    numbers = np.arange(len(boxes))
    while len(boxes) > 1:
        low = np.minimum(boxes[:, None, :2], boxes[:, :2])
        high = np.maximum(boxes[:, None, 2:], boxes[:, 2:])
        around = (high - low).prod(axis=2)
        areas = around.diagonal()
        saving = np.triu(areas[:, None] + areas - around, 1)
        first, second = np.unravel_index(saving.argmax(), saving.shape)
        if saving[first, second] <= 0:
            break
        boxes[first] = *low[first, second], *high[first, second]
        boxes = np.delete(boxes, second, axis=0)
        numbers = np.where(numbers == second, first, numbers - (numbers > second))
    return boxes, numbers
