"""Join the detections of overlapping tiles, so that each object comes out once and whole.

Two tiles can only agree about the pixels that they share. So shapes are compared within that strip, where the pieces
of an object that is cut, or wider than the overlap, look alike.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rsd2.scene.tiles.grouping import group, likeliest_first, rank
from rsd2.scene.tiles.tiling import Tiling
from rsd2.structures.detections import Detections
from rsd2.structures.geometry import Geometry
from rsd2.structures.polygons import Polygons
from rsd2.structures.upright import UprightBoxes

_SAME_IOU = 0.5
_EDGE_SHARE = 1 / 16  # of the overlap: a shape this near to the edge of its tile may be cut
_TOUCHING = 2.0  # pixels. With no overlap, shapes that end this near to a seam meet across it


class _Parts(NamedTuple):
    """The parts of shapes that lie within the strips along seams."""

    rows: np.ndarray  # of the detections
    seams: np.ndarray
    shapes: Geometry


def merge_tiles(tiling: Tiling, parts: Sequence[Detections], is_disjoint: bool = False) -> Detections:
    """`parts` has each tile's detections, in the scene's frame. The result is best first.

    Outlines that are disjoint within each tile are made so across the seams too.
    """
    detections = Detections.concatenate(parts)
    tiles = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    if len(parts) == 1 or not len(tiles):
        return detections.best_first()
    margin = tiling.overlap * _EDGE_SHARE or _TOUCHING
    bodies = detections.with_shapes(detections.shapes.bodies)
    clearance = _clearance(tiling, bodies.boxes, tiles)
    nearest = clearance.min(axis=0)
    is_cut = nearest <= margin

    # A shape at an edge that lies well within the tile beyond is a fragment: that tile sees the same and more.
    gaps = clearance[:, is_cut]
    sides = np.tile((bodies.boxes[is_cut, 2:] - bodies.boxes[is_cut, :2]).T, (2, 1))
    is_kept = np.ones(len(tiles), bool)
    is_kept[is_cut] = ~((gaps <= margin) & (gaps + sides < tiling.overlap - margin)).any(axis=0)

    at_seams = np.flatnonzero(is_kept & (nearest <= tiling.overlap + _TOUCHING))
    matches, nested = _matches(tiling, bodies, tiles, at_seams)
    rows, objects = group(tiles, matches, nested[is_cut[nested].all(axis=1) & detections.shapes.is_outline])
    rows, starts = rank(rows, objects, is_cut, -detections.scores)
    best = rows[starts]
    is_kept[rows] = False
    is_kept[best] = True
    # An object is its best whole shape or, where every tile cuts it, the shape around its pieces.
    values = detections.shapes.values.copy()
    if is_cut[best].any():
        lengths = np.diff(starts, append=len(rows))
        pieces = detections.shapes[rows[is_cut[best].repeat(lengths)]]
        lengths = lengths[is_cut[best]]
        values[best[is_cut[best]]] = pieces.enclose(lengths.cumsum() - lengths).values
    shapes = type(detections.shapes)(values)
    if is_disjoint and isinstance(shapes, Polygons):
        shapes = shapes.apart(detections.scores, at_seams[is_kept[at_seams]])
        is_kept[at_seams] &= shapes[at_seams].areas > 0
    return detections.with_shapes(shapes)[is_kept].best_first()


def _clearance(tiling: Tiling, boxes: np.ndarray, tiles: np.ndarray) -> np.ndarray:
    """Return the distance (4, N) from each side of a box to that of its tile; infinite at the scene's own border, which
    cuts nothing.
    """
    border = tiling.bounds == (0, 0, tiling.width, tiling.height)
    edges = np.where(border, (-np.inf, -np.inf, np.inf, np.inf), tiling.bounds)
    return np.array([(boxes[:, side] - edges[tiles, side]) * sign for side, sign in enumerate((1, 1, -1, -1))])


def _matches(
    tiling: Tiling, detections: Detections, tiles: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs (N, 2) among `rows` that may be one object, likeliest first.

    Also those (M, 2) of which, along their seam, either lies mostly within the other.
    """
    numbers = np.arange(len(tiling))
    pairs = []
    overlaps = []
    nested = []
    for down, right in ((0, 1), (1, 0), (1, 1), (1, -1)) if tiling.overlap else ((0, 1), (1, 0)):
        column = numbers % tiling.columns + right
        beyond = numbers + down * tiling.columns + right
        has_seam = (column >= 0) & (column < tiling.columns) & (beyond < len(tiling))
        sides = numbers[has_seam], beyond[has_seam]
        bounds = tiling.bounds[sides[0]], tiling.bounds[sides[1]]
        strips = np.hstack([np.maximum(*bounds)[:, :2], np.minimum(*bounds)[:, 2:]]).astype(float)
        pieces = []
        for towards, owners in zip((1, -1), sides, strict=True):
            seam_of_tile = np.full(len(tiling), -1)
            seam_of_tile[owners] = np.arange(len(owners))
            own = rows[seam_of_tile[tiles[rows]] >= 0]
            seams = seam_of_tile[tiles[own]]
            shapes = detections.shapes[own]
            limits = strips[seams]
            if not tiling.overlap:  # there is no strip, so they are pushed into a thin one
                shapes = shapes.shift(towards * right * _TOUCHING, towards * down * _TOUCHING)
                limits = limits + np.array([-right, -down, right, down]) * 1e-3
                shapes = UprightBoxes(shapes.clip(limits).bounds)  # all that counts is their span along the seam
            shapes = shapes.clip(limits)
            is_inside = shapes.areas > 0
            pieces.append(_Parts(own[is_inside], seams[is_inside], shapes[is_inside]))
        first, second = pieces
        ours, theirs = _near(first, second, axis=0 if down else 1)
        if detections.shapes.is_outline:  # either may be much the smaller
            ours, theirs = np.unique(np.hstack([[ours, theirs], _near(second, first, 0 if down else 1)[::-1]]), axis=1)
        areas = first.shapes.areas[ours], second.shapes.areas[theirs]
        shared = first.shapes[ours].overlap(second.shapes[theirs])
        iou = shared / (areas[0] + areas[1] - shared)
        near = np.column_stack([first.rows[ours], second.rows[theirs]])
        pairs.append(near[iou >= _SAME_IOU])
        overlaps.append(iou[iou >= _SAME_IOU])
        nested.append(near[2 * shared >= np.minimum(*areas)])
    return likeliest_first(detections, np.concatenate(pairs), np.concatenate(overlaps)), np.concatenate(nested)


def _near(first: _Parts, second: _Parts, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs on one seam where the first's span along it holds the second's centre, as it must at an IoU of
    1/2.
    """
    spans = first.shapes.bounds[:, [axis, axis + 2]]
    pitch = 2 * max(abs(spans).max(initial=0), abs(second.shapes.bounds).max(initial=0)) + 1  # lays the seams apart
    centers = second.seams * pitch + second.shapes.centers[:, axis]
    order = np.argsort(centers)
    low = np.searchsorted(centers[order], first.seams * pitch + spans[:, 0])
    counts = np.searchsorted(centers[order], first.seams * pitch + spans[:, 1], "right") - low
    ours = np.repeat(np.arange(len(counts)), counts)
    return ours, order[np.arange(len(ours)) - (np.cumsum(counts) - counts - low)[ours]]
