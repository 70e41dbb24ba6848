"""Join the detections of a survey's sheets, so that the map holds each object once and whole.

Sheets are compared as tiles are, within the ground that both see. But they may differ in CRS, resolution and bearing,
and by a few pixels in where they put an object.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import shapely

from rsd2.io.rasters.georeference import Georeference
from rsd2.scene.sheets.margins import Surroundings
from rsd2.scene.tiles.grouping import group, likeliest_first, rank
from rsd2.structures.detections import Detections
from rsd2.structures.geometry import Geometry
from rsd2.structures.polygons import Polygons

_SAME_IOU = 0.5
_SAME_IOU_IN_CLASS = 0.3
_MOSTLY_WITHIN = 0.85  # a shape that lies this far within one of its class is a piece of it, if it is much smaller
_EDGE_SHARE = 1 / 8  # of the margin: a shape this near to the edge of a sheet's view may be cut


class Sheet(NamedTuple):
    """A sheet, with all that was found in it and in its margins, in its own pixels."""

    place: Georeference
    surroundings: Surroundings
    detections: Detections


class _Seen(NamedTuple):
    """Those of one sheet's shapes that another sheet's view takes in."""

    rows: np.ndarray
    here: Geometry  # in the own sheet's pixels
    there: Geometry  # in the other's
    shares: np.ndarray  # how much of each lies in the other's view


def merge_sheets(sheets: Sequence[Sheet], is_disjoint: bool = False) -> list[Detections]:
    """Return each sheet's share of the objects, best first. One that lies across an edge reaches beyond its sheet.

    Outlines that are disjoint within each sheet are made so across the edges too.
    """
    sheets = [sheet._replace(detections=_on_own_ground(sheet)) for sheet in sheets]
    detections = Detections.concatenate([sheet.detections for sheet in sheets])
    counts = [len(sheet.detections) for sheet in sheets]
    owners = np.repeat(np.arange(len(sheets)), counts)
    firsts = np.cumsum([0, *counts])
    is_at_edge = np.concatenate([_is_cut(sheet) for sheet in sheets])
    is_cut = is_at_edge.copy()
    is_abroad = np.concatenate([_is_centred_outside(sheet) for sheet in sheets])

    pairs = [np.zeros((0, 2), int)]
    overlaps = [np.zeros(0)]
    nested = [np.zeros((0, 2), int)]
    adjacent = {(own, other.number) for own, sheet in enumerate(sheets) for other in sheet.surroundings.neighbours}
    edges = sorted({(min(pair), max(pair)) for pair in adjacent})
    for first, second in edges:
        if counts[first] and counts[second]:
            rows, iou, is_piece, within = _matches(sheets[first], sheets[second])
            pairs.append(rows + firsts[[first, second]])
            overlaps.append(iou)
            nested.append(within + firsts[[first, second]])
            is_cut[pairs[-1][is_piece]] = True
    matches = likeliest_first(detections, np.concatenate(pairs), np.concatenate(overlaps))
    pieces = np.concatenate(nested)
    rows, objects = group(owners, matches, pieces[is_at_edge[pieces].all(axis=1) & detections.shapes.is_outline])
    rows, starts = rank(rows, objects, is_cut, is_abroad, -detections.scores)

    values = detections.shapes.values.copy()
    is_kept = np.ones(len(owners), bool)
    for best, *others in np.split(rows, starts)[1:]:
        is_kept[others] = False
        if is_cut[best] and others:  # every sheet cuts it, so it is the shape around its pieces
            target = sheets[owners[best]].place
            parts = [_carry(detections.shapes[[row]], sheets[owners[row]].place, target) for row in (best, *others)]
            values[best] = Geometry.concatenate(parts).enclose(np.zeros(1, int)).values[0]
    detections = detections.with_shapes(type(detections.shapes)(values))
    shares = [detections[first + np.flatnonzero(is_kept[first:end])] for first, end in pairwise(firsts)]
    for first, second in edges if is_disjoint else ():
        shares[second] = _given_way(shares[second], sheets[second].place, shares[first], sheets[first].place)
    return shares


def _given_way(own: Detections, place: Georeference, others: Detections, their_place: Georeference) -> Detections:
    """Return a sheet's outlines, less the ground that those of another sheet have."""
    if not (len(own) and len(others)):
        return own
    around = shapely.box(*own.boxes[:, :2].min(axis=0), *own.boxes[:, 2:].max(axis=0)).segmentize(512)
    around = shapely.transform(around, lambda points: place.to_other(points, their_place)).envelope
    if not len(near := others[shapely.intersects(others.shapes.polygons, around)]):
        return own
    both = Geometry.concatenate([own.shapes, _carry(near.shapes, their_place, place)])
    assert isinstance(both, Polygons)
    touched = np.unique(shapely.STRtree(both.polygons).query(both[len(own) :].polygons)[1])
    shapes = both.apart(np.repeat([0, 1], [len(own), len(near)]), touched)[: len(own)]
    return own.with_shapes(shapes)[shapes.areas > 0]


def _on_own_ground(sheet: Sheet) -> Detections:
    if not sheet.surroundings.neighbours:
        return sheet.detections
    inside = sheet.detections.shapes.bodies.clip((0, 0, sheet.place.width, sheet.place.height))
    return sheet.detections[inside.areas > 0]


def _is_cut(sheet: Sheet) -> np.ndarray:
    margins = np.array(sheet.surroundings.margins)
    clearance = (sheet.detections.shapes.bodies.bounds - sheet.surroundings.view(sheet.place)) * (1, 1, -1, -1)
    return np.asarray(((clearance <= margins * _EDGE_SHARE) & (margins > 0)).any(axis=1))


def _is_centred_outside(sheet: Sheet) -> np.ndarray:
    centers = sheet.detections.shapes.centers
    return np.asarray(((centers < 0) | (centers >= (sheet.place.width, sheet.place.height))).any(axis=1))


def _matches(first: Sheet, second: Sheet) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the pairs of rows (N, 2) that may be one object; their IoU; which of each pair is a piece of the other;
    and the pairs (M, 2) of which, on the ground that both sheets see, either lies mostly within the other.
    """
    ours = _seen_from(first, second)
    theirs = _seen_from(second, first)
    own, other = shapely.STRtree(theirs.there.polygons).query(ours.here.polygons)
    rows = np.column_stack([ours.rows[own], theirs.rows[other]])
    shares = np.column_stack([ours.shares[own], theirs.shares[other]])
    # An upright box fits a slanting object loosely, so it is given the benefit of both sheets' bearings.
    iou = np.zeros(len(rows))
    within = np.zeros((len(rows), 2))
    for one, another in ((ours.here[own], theirs.there[other]), (ours.there[own], theirs.here[other])):
        shared = one.overlap(another)
        areas = np.column_stack([one.areas, another.areas])
        iou = np.maximum(iou, shared / np.maximum((areas * shares).sum(axis=1) - shared, 1e-12))
        within = np.maximum(within, shared[:, None] / np.maximum(areas, 1e-12))
    is_same_class = first.detections.classes[rows[:, 0]] == second.detections.classes[rows[:, 1]]
    is_piece = (within >= _MOSTLY_WITHIN) & (within[:, ::-1] < _MOSTLY_WITHIN)
    is_same = (iou >= _SAME_IOU) | (is_same_class & ((iou >= _SAME_IOU_IN_CLASS) | is_piece.any(axis=1)))
    return rows[is_same], iou[is_same], is_piece[is_same], rows[(2 * within >= shares).any(axis=1)]


def _seen_from(sheet: Sheet, other: Sheet) -> _Seen:
    view = other.surroundings.view(other.place)
    sizes = other.place.width, other.place.height
    edge = other.place.to_other(view[:2] + other.place.outline() / sizes * (view[2:] - view[:2]), sheet.place)
    shapes = sheet.detections.shapes.bodies
    rows = np.flatnonzero(shapes.clip([*edge.min(axis=0), *edge.max(axis=0)]).areas > 0)
    there = _carry(shapes[rows], sheet.place, other.place)
    shares = there.clip(view).areas / np.maximum(there.areas, 1e-12)
    is_seen = shares > 0
    return _Seen(rows[is_seen], shapes[rows[is_seen]], there[is_seen], shares[is_seen])


def _carry(shapes: Geometry, source: Georeference, target: Georeference) -> Geometry:
    """Return shapes in another sheet's pixels. Across one shape, the map between two sheets is as good as affine."""
    step = 16
    centers = shapes.centers
    points = centers[:, None] + np.array([[0, 0], [step, 0], [0, step]])
    moved = source.to_other(points.reshape(-1, 2), target).reshape(-1, 3, 2)
    linear = (moved[:, 1:] - moved[:, :1]).swapaxes(1, 2) / step
    shift = moved[:, 0, :, None] - linear @ centers[..., None]
    return shapes.transform(np.concatenate([linear, shift], axis=2))
