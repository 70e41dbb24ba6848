"""Trace numbered pixels into polygons with few corners, which still never overlap."""

import numpy as np
import shapely

_TOLERANCE = 1.8  # pixels: the root of the largest triangle that is cut off a side. A staircase's steps are smaller


def traced(regions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the number (N,) and the polygon (N,) of each patch of `regions` (H, W) that is not 0."""
    from rasterio import features  # slow to import

    patches = list(features.shapes(np.ascontiguousarray(regions, np.int32), regions > 0))
    if not patches:
        return np.zeros(0, int), np.zeros(0, object)
    rings = [ring for patch, _ in patches for ring in patch["coordinates"]]
    points = np.array([point for ring in rings for point in ring])
    offsets = np.cumsum([0, *map(len, rings)]), np.cumsum([0, *(len(patch["coordinates"]) for patch, _ in patches)])
    polygons = shapely.from_ragged_array(shapely.GeometryType.POLYGON, points, offsets)
    # Neighbours are simplified along their common side alike, for which they need the same corners there.
    polygons = shapely.coverage_simplify(shapely.segmentize(polygons, 1), _TOLERANCE)
    return np.array([number for _, number in patches], int), polygons
