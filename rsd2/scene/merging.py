"""Join the detections of overlapping tiles, so that each object comes out once and whole.

Two tiles can only agree about the pixels that they share. So boxes are compared within that strip, where the pieces
of an object that is cut, or wider than the overlap, look alike. An object has at most one box from each tile, which
keeps close neighbours apart.
"""

from collections.abc import Sequence

import numpy as np

from rsd2.scene.tiling import Tiling
from rsd2.structures.detections import Detections

_SAME_IOU = 0.5
_EDGE_SHARE = 1 / 16  # of the overlap: a box this near to the edge of its tile may be cut


def merge_tiles(tiling: Tiling, parts: Sequence[Detections]) -> Detections:
    """`parts` has each tile's detections, in the scene's frame. The result is best first."""
    found = Detections(*map(np.concatenate, zip(*parts, strict=True)))
    tiles = np.repeat(np.arange(len(parts)), [len(part.scores) for part in parts])
    rows = np.arange(len(tiles))
    if len(parts) > 1 and len(tiles):
        margin, clearance = tiling.overlap * _EDGE_SHARE, _clearance(tiling, found.boxes, tiles)
        nearest, kept = clearance.min(axis=0), np.ones(len(tiles), bool)
        cut = nearest <= margin
        # A box at an edge that lies well within the tile beyond is a fragment: that tile sees the same and more.
        gaps, sides = clearance[:, cut], np.tile((found.boxes[cut, 2:] - found.boxes[cut, :2]).T, (2, 1))
        kept[cut] = ~((gaps <= margin) & (gaps + sides < tiling.overlap - margin)).any(axis=0)
        pairs = _matches(tiling, found, tiles, rows[kept & (nearest <= tiling.overlap + 1)])
        members, groups = _group(tiles, *pairs)
        best, boxes = _combine(found.select(members), groups, cut[members])
        kept[members] = False
        kept[members[best]], found.boxes[members[best]] = True, boxes
        rows = rows[kept]
    return found.select(rows[np.argsort(-found.scores[rows], kind="stable")])


def _clearance(tiling: Tiling, boxes: np.ndarray, tiles: np.ndarray) -> np.ndarray:
    """(4, N) from each side of a box to that of its tile; infinite at the scene's own border, which cuts nothing."""
    border = tiling.bounds == (0, 0, tiling.width, tiling.height)
    edges = np.where(border, (-np.inf, -np.inf, np.inf, np.inf), tiling.bounds)
    return np.array([(boxes[:, side] - edges[tiles, side]) * sign for side, sign in enumerate((1, 1, -1, -1))])


def _matches(tiling: Tiling, found: Detections, tiles: np.ndarray, inner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of the `inner` rows that may be one object, likeliest first."""
    numbers, pairs = np.arange(len(tiling)), []
    columns = found.boxes[inner].T.copy()  # NumPy is slow on rows of four
    for down, right in ((0, 1), (1, 0), (1, 1), (1, -1)):
        column, others = numbers % tiling.columns + right, numbers + down * tiling.columns + right
        seams = numbers[(column >= 0) & (column < tiling.columns) & (others < len(tiling))]
        ends = tiling.bounds[seams], tiling.bounds[others[seams]]
        strips = np.hstack([np.maximum(*ends)[:, :2], np.minimum(*ends)[:, 2:]])
        (first, seam_a, a), (second, seam_b, b) = (
            _within_strips(columns, tiles[inner], owners, strips.T, len(tiling)) for owners in (seams, others[seams])
        )
        i, j = _near(a, seam_a, b, seam_b, axis=0 if down else 1)
        a, b = a.take(i, axis=1), b.take(j, axis=1)
        shared = (np.minimum(a[2:], b[2:]) - np.maximum(a[:2], b[:2])).clip(0).prod(axis=0)
        iou = shared / ((a[2:] - a[:2]).prod(axis=0) + (b[2:] - b[:2]).prod(axis=0) - shared)
        same = iou >= _SAME_IOU
        pairs.append([inner[first[i[same]]], inner[second[j[same]]], iou[same]])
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
    boxes: np.ndarray, tiles: np.ndarray, owners: np.ndarray, strips: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Those of `boxes` (4, N) that reach into their tile's strip: the index, the strip's, and the part within it."""
    strip_of = np.full(count, -1)
    strip_of[owners] = np.arange(len(owners))
    rows = np.flatnonzero(strip_of[tiles] >= 0)
    seams = strip_of[tiles[rows]]
    boxes, strips = boxes.take(rows, axis=1), strips.take(seams, axis=1)
    low, high = np.maximum(boxes[:2], strips[:2]), np.minimum(boxes[2:], strips[2:])
    inside = (high > low).all(axis=0)
    return rows[inside], seams[inside], np.vstack([low[:, inside], high[:, inside]])


def _near(
    a: np.ndarray, seam_a: np.ndarray, b: np.ndarray, seam_b: np.ndarray, axis: int
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs on one seam where a's span along it holds b's centre, as it must at an IoU of a half."""
    pitch = max(a.max(initial=0), b.max(initial=0)) + 1
    centers = seam_b * pitch + (b[axis] + b[axis + 2]) / 2
    order = np.argsort(centers)
    low = np.searchsorted(centers[order], seam_a * pitch + a[axis])
    counts = np.searchsorted(centers[order], seam_a * pitch + a[axis + 2], "right") - low
    i = np.repeat(np.arange(len(counts)), counts)
    return i, order[np.arange(len(i)) - (np.cumsum(counts) - counts - low)[i]]


def _group(tiles: np.ndarray, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The paired boxes, and the object of each. Pairs are joined in order, unless a tile would then count twice."""
    partners, groups = np.bincount(np.concatenate([first, second]), minlength=len(tiles)), np.arange(len(tiles))
    alone = (partners[first] == 1) & (partners[second] == 1)  # most pairs, and no other has a say in them
    groups[second[alone]] = first[alone]
    joined: dict[int, int] = {}
    members: dict[int, dict[int, int]] = {}  # for each object of several boxes, its box in each tile
    first, second = first[~alone], second[~alone]
    for i, j, tile_i, tile_j in np.column_stack([first, second, tiles[first], tiles[second]]).tolist():
        i, j = joined.get(i, i), joined.get(j, j)
        ours, theirs = members.get(i) or {tile_i: i}, members.get(j) or {tile_j: j}
        if ours.keys().isdisjoint(theirs):
            for box in theirs.values():
                joined[box] = i
            members[i] = ours | theirs
    groups[list(joined)] = list(joined.values())
    return np.flatnonzero(partners), groups[partners > 0]


def _combine(found: Detections, groups: np.ndarray, cut: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each object's best row, and its box: the best whole one or, where every tile cuts it, that around the pieces."""
    order = np.lexsort((-found.scores, cut, groups))
    starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    best, boxes = order[starts], found.boxes[order]
    if not len(starts):
        return best, boxes
    around = np.hstack([np.minimum.reduceat(boxes[:, :2], starts), np.maximum.reduceat(boxes[:, 2:], starts)])
    return best, np.where(cut[best, None], around, boxes[starts])
