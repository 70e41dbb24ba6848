"""Lay all of a survey's images on one board, at their own resolution, so that one map pans over them all."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import shapely

from rsd2.io.survey.imagery import Sheet
from rsd2.structures.groups import connected
from rsd2.structures.polygons import mended

_GAP = 32  # pixels
_ASPECT = 1.5


class Board:
    """Sheets that touch on the ground touch here too. Each such block, and each photo, lies beside the last."""

    def __init__(self, sheets: Sequence[Sheet]) -> None:
        self.sheets = sheets
        sizes = np.array([(sheet.width, sheet.height) for sheet in sheets])
        # Each grid gets room of its own, or the photos of a large survey would all be compared.
        corners = np.array([(sheet.origin[0] + sheet.grid * 2**32, sheet.origin[1]) for sheet in sheets])
        boxes = shapely.box(*(corners - 1).T, *(corners + sizes).T)
        blocks = connected(len(sheets), shapely.STRtree(boxes).query(boxes).T)
        order = np.argsort(blocks, kind="stable")
        members = np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1)
        for rows in members:
            corners[rows] -= corners[rows].min(axis=0)
        extents = np.array([(corners[rows] + sizes[rows]).max(axis=0) + _GAP for rows in members])
        width = np.sqrt(_ASPECT * extents.prod(axis=1).sum())
        x = y = bottom = 0
        for rows, (across, down) in zip(members, extents.tolist(), strict=True):
            if x and x + across > width:
                x, y = 0, bottom
            corners[rows] += x, y
            x, bottom = x + across, max(bottom, y + down)
        self.size: list[int] = (corners + sizes).max(axis=0).tolist()
        self.corners: dict[str, np.ndarray] = {sheet.name: xy for sheet, xy in zip(sheets, corners, strict=True)}
        self._tree = shapely.STRtree(shapely.box(*corners.T, *(corners + sizes).T))

    def within(self, bounds: Sequence[float]) -> list[tuple[Sheet, shapely.Geometry]]:
        """Return the sheets that show within x1, y1, x2, y2 of the board, each with that part in its own pixels."""
        parts = []
        for number in sorted(self._tree.query(shapely.box(*bounds))):
            sheet = self.sheets[number]
            own = np.subtract(bounds, np.tile(self.corners[sheet.name], 2)).clip(0, (sheet.width, sheet.height) * 2)
            if (part := shapely.box(*own)).area:
                parts.append((sheet, part))
        return parts

    def drawn(self, sheet: Sheet, shapes: Sequence[shapely.Geometry] | np.ndarray) -> list[dict[str, Any]]:
        """Return each of a sheet's shapes as the page has it, in x, y on the board.

        Its "points" are its one point, or the corners of its first ring. Any other "rings" are its holes and parts.
        """
        parts, owners = shapely.get_parts(np.array(shapes, object), return_index=True)
        rings, numbers = shapely.get_rings(parts, return_index=True)
        is_point = shapely.get_dimensions(parts) < 2
        rings, owners = (
            np.append(rings, shapely.centroid(parts[is_point])),
            np.append(owners[numbers], owners[is_point]),
        )
        points = (shapely.get_coordinates(rings) + self.corners[sheet.name]).round(3).tolist()
        ends = shapely.get_num_coordinates(rings).cumsum().tolist()
        lists: list[list[Any]] = [[] for _ in shapes]
        for owner, start, end in zip(owners.tolist(), [0, *ends], ends, strict=False):
            lists[owner].append(points[start : max(start + 1, end - 1)])
        return [{"points": first} | ({"rings": others} if others else {}) for first, *others in lists]

    def shape(self, sheet: Sheet, drawn: Mapping[str, Any]) -> shapely.Geometry:
        """Undo `drawn` for one shape. What lies within an odd number of rings belongs to it."""
        rings = [
            np.array(ring, float) - self.corners[sheet.name] for ring in (drawn["points"], *drawn.get("rings", ()))
        ]
        if len(rings[0]) == 1:
            return shapely.Point(rings[0][0])
        polygons = np.array([shapely.Polygon(ring) for ring in rings])
        is_finite = all(np.isfinite(ring).all() for ring in rings)
        return functools.reduce(shapely.symmetric_difference, mended(polygons)) if is_finite else shapely.Polygon()
