"""Which parts of a multipolygon are one object. A dissolved layer has one feature for all the cars of a car park."""

import numpy as np
import shapely

from rsd2.structures.groups import connected

# The widest gap within an object, as a share of the side of the larger part.
_GAP = 0.5  # as where a tree hides some of a roof
_GAP_AMONG_MANY = 0.1
_FEW = 3  # parts


def objects_in(shape: shapely.Geometry) -> list[shapely.Geometry]:
    """The multipolygon itself, or one for each cluster of its parts."""
    if shape.bounds[::2] == (-180, 180):  # GeoJSON cuts a shape in two at the date line
        return [shape]
    parts = shapely.get_parts(shape)
    reach = np.sqrt(shapely.area(parts)) * (_GAP if len(parts) <= _FEW else _GAP_AMONG_MANY)
    pairs = shapely.STRtree(parts).query(parts, "dwithin", reach)
    clusters = connected(len(parts), pairs.T)
    order = np.argsort(clusters, kind="stable")
    return list(shapely.multipolygons(parts[order], indices=clusters[order]))
