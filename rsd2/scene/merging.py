"""Join the detections of overlapping tiles, so that each object comes out once and whole.

Two tiles can only agree about the pixels that they share. So boxes are compared within that strip, where the pieces
of an object that is cut, or wider than the overlap, look alike. An object has at most one box from each tile, which
keeps close neighbours apart.
"""

from collections.abc import Sequence

import numpy as np

from rsd2.detections import Detections
from rsd2.scene.tiling import Tiling

_SAME_IOU = 0.5
_EDGE_SHARE = 1 / 16  # of the overlap: a box this near to the edge of its tile may be cut


def merge_tiles(tiling: Tiling, parts: Sequence[Detections]) -> Detections:
    """`parts` has each tile's detections, in the scene's frame. The result is best first."""
    found = Detections(*map(np.concatenate, zip(*parts, strict=True)))
    tiles = np.repeat(np.arange(len(parts)), [len(part.scores) for part in parts])
    if len(parts) > 1 and len(tiles):
        margin = tiling.overlap * _EDGE_SHARE
        kept = ~_is_fragment(tiling, found.boxes, tiles, margin)
        found, tiles = found.select(kept), tiles[kept]
        groups = _group(tiles, *_matches(tiling, found, tiles))
        found = _combine(found, groups, _clearance(tiling, found.boxes, tiles).min(axis=1) <= margin)
    return found.select(np.argsort(-found.scores, kind="stable"))


def _clearance(tiling: Tiling, boxes: np.ndarray, tiles: np.ndarray) -> np.ndarray:
    """(N, 4) from each side of a box to that of its tile; infinite at the scene's own border, which cuts nothing."""
    border = tiling.bounds == (0, 0, tiling.width, tiling.height)
    return (boxes - np.where(border, (-np.inf, -np.inf, np.inf, np.inf), tiling.bounds)[tiles]) * (1, 1, -1, -1)


def _is_fragment(tiling: Tiling, boxes: np.ndarray, tiles: np.ndarray, margin: float) -> np.ndarray:
    """Boxes at an edge that lie well within the tile beyond it, which sees the same and more."""
    clearance = _clearance(tiling, boxes, tiles)
    depth = clearance + np.tile(boxes[:, 2:] - boxes[:, :2], 2)
    return ((clearance <= margin) & (depth < tiling.overlap - margin)).any(axis=1)


def _matches(tiling: Tiling, found: Detections, tiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of boxes that may be one object, likeliest first."""
    numbers, pairs = np.arange(len(tiling)), []
    inner = np.flatnonzero(_clearance(tiling, found.boxes, tiles).min(axis=1) <= tiling.overlap + 1)
    for down, right in ((0, 1), (1, 0), (1, 1), (1, -1)):
        column, others = numbers % tiling.columns + right, numbers + down * tiling.columns + right
        seams = numbers[(column >= 0) & (column < tiling.columns) & (others < len(tiling))]
        ends = tiling.bounds[seams], tiling.bounds[others[seams]]
        strips = np.hstack([np.maximum(*ends)[:, :2], np.minimum(*ends)[:, 2:]])
        (first, seam_a, a), (second, seam_b, b) = (
            _within_strips(found.boxes, inner, tiles, owners, strips, len(tiling)) for owners in (seams, others[seams])
        )
        i, j = _near(a, seam_a, b, seam_b, axis=0 if down else 1)
        shared = (np.minimum(a[i, 2:], b[j, 2:]) - np.maximum(a[i, :2], b[j, :2])).clip(0).prod(axis=1)
        iou = shared / (_areas(a)[i] + _areas(b)[j] - shared)
        pairs.append([values[iou >= _SAME_IOU] for values in (first[i], second[j], iou)])
    first, second, iou = map(np.concatenate, zip(*pairs, strict=True))
    # Sure boxes choose first, or a faint echo of one could take its partner and leave it as a duplicate.
    likelihood = (
        iou
        * np.minimum(found.scores[first], found.scores[second])
        * (1 + (found.classes[first] == found.classes[second]))
    )
    order = np.argsort(-likelihood, kind="stable")
    return first[order], second[order]


def _within_strips(
    boxes: np.ndarray, rows: np.ndarray, tiles: np.ndarray, owners: np.ndarray, strips: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of `rows`, those that reach into their tile's strip: the row, the strip's number, and the part within it."""
    strip_of = np.full(count, -1)
    strip_of[owners] = np.arange(len(owners))
    rows = rows[strip_of[tiles[rows]] >= 0]
    seams = strip_of[tiles[rows]]
    parts = np.hstack([np.maximum(boxes[rows, :2], strips[seams, :2]), np.minimum(boxes[rows, 2:], strips[seams, 2:])])
    inside = (parts[:, 2] > parts[:, 0]) & (parts[:, 3] > parts[:, 1])
    return rows[inside], seams[inside], parts[inside]


def _near(
    a: np.ndarray, seam_a: np.ndarray, b: np.ndarray, seam_b: np.ndarray, axis: int
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs on one seam where a's span along it holds b's centre, as it must at an IoU of a half."""
    pitch = max(a.max(initial=0), b.max(initial=0)) + 1
    centers = seam_b * pitch + (b[:, axis] + b[:, axis + 2]) / 2
    order = np.argsort(centers)
    low = np.searchsorted(centers[order], seam_a * pitch + a[:, axis])
    counts = np.searchsorted(centers[order], seam_a * pitch + a[:, axis + 2], "right") - low
    i = np.repeat(np.arange(len(a)), counts)
    return i, order[np.arange(len(i)) - (np.cumsum(counts) - counts - low)[i]]


def _areas(boxes: np.ndarray) -> np.ndarray:
    return (boxes[:, 2] - boxes[:, 0]) * (boxes[:, 3] - boxes[:, 1])


def _group(tiles: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each box the number of its object. Pairs are joined in order, unless a tile would then count twice."""
    groups, tile_of = list(range(len(tiles))), tiles.tolist()
    members: dict[int, dict[int, int]] = {}  # for each object of several boxes, its box in each tile
    for i, j in zip(first.tolist(), second.tolist(), strict=True):
        i, j = groups[i], groups[j]
        ours, theirs = members.get(i) or {tile_of[i]: i}, members.get(j) or {tile_of[j]: j}
        if ours.keys().isdisjoint(theirs):
            for box in theirs.values():
                groups[box] = i
            members[i] = ours | theirs
    return np.array(groups, np.int64)


def _combine(found: Detections, groups: np.ndarray, cut: np.ndarray) -> Detections:
    """An object is its best whole box or, where every tile cuts it, its best piece grown around them all."""
    order = np.lexsort((-found.scores, cut, groups))
    starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    best, boxes = found.select(order[starts]), found.boxes[order]
    if not len(starts):
        return best
    around = np.hstack([np.minimum.reduceat(boxes[:, :2], starts), np.maximum.reduceat(boxes[:, 2:], starts)])
    return best._replace(boxes=np.where(cut[order[starts], None], around, best.boxes))
