"""Give outlines the straight sides and right angles of buildings."""

import numpy as np
import shapely

from rsd2.progress_bar import progress_bar
from rsd2.structures.detections import Detections
from rsd2.structures.polygons import Polygons

_SHORTEST_SIDE = 0.12  # of the root of a ring's area. A smaller step between two walls is levelled
_LEAST_IOU = 0.85  # with the outline as it was found. A circle has 0.83 with its square, and so stays round


def with_square_corners(detections: Detections, pixel_size: tuple[float, float] | None) -> Detections:
    """Return the detections, which are best first, with corners that are square on the ground."""
    aspect = complex(*(pixel_size or (1, 1)))
    shapes = progress_bar(detections.shapes.polygons, "squaring", unit="outline", leave=False)
    squared = np.array([_squared(shape, aspect) for shape in shapes], object)
    return detections.with_shapes(Polygons.around(squared)).apart()


def _squared(shape: shapely.Geometry, pixel: complex) -> shapely.Geometry:
    """Points are complex numbers here, so that a turn is a product."""
    size = np.array([pixel.real, pixel.imag])
    parts = [
        [shapely.get_coordinates(ring) * size @ (1, 1j) for ring in shapely.get_rings(part)]
        for part in shapely.get_parts(shape)
    ]
    sides = np.concatenate([np.diff(ring) for rings in parts for ring in rings])
    # Four times an angle is the same for all four walls. Long sides say most.
    turn = np.exp(1j * np.angle((abs(sides) ** 2 * np.exp(4j * np.angle(sides))).sum()) / 4)

    def squared(ring: np.ndarray) -> np.ndarray:
        corners = _upright_corners(ring / turn) * turn
        return np.column_stack([corners.real, corners.imag]) / size

    polygons = [shapely.Polygon(squared(outer), list(map(squared, holes))) for outer, *holes in parts]
    result = polygons[0] if len(polygons) == 1 else shapely.MultiPolygon(polygons)
    return result if result.is_valid and (result & shape).area >= _LEAST_IOU * (result | shape).area else shape


def _upright_corners(ring: np.ndarray) -> np.ndarray:
    """Return the corners of walls along x and y that follow a closed ring, or the ring if there are not four."""
    sides, middles = np.diff(ring), (ring[1:] + ring[:-1]) / 2
    shortest = _SHORTEST_SIDE * np.sqrt(abs((ring[:-1].conj() * ring[1:]).imag.sum()) / 2)
    while True:
        is_level = abs(sides.real) > abs(sides.imag)
        begins = is_level != np.roll(is_level, 1)
        if (count := begins.sum()) < 4:
            return ring
        walls = begins.cumsum() % count
        # Each wall lies at the mean of its sides, which keeps the area.
        lengths = abs(np.where(is_level, sides.real, sides.imag)) + 1e-9
        moments = lengths * np.where(is_level, middles.imag, middles.real)
        places = np.bincount(walls, moments) / np.bincount(walls, lengths)
        spans = abs(np.roll(places, 1) - np.roll(places, -1))
        if count == 4 or spans.min() >= shortest:
            corners = places + 1j * np.roll(places, -1)
            return np.where(np.bincount(walls, is_level) > 0, 1j * corners.conj(), corners)
        sides, middles = (values[walls != spans.argmin()] for values in (sides, middles))
