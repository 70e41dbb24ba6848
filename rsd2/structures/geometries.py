"""Every geometry, by the name that users know it by."""

from typing import Any

from rsd2.structures.geometry import Geometry
from rsd2.structures.oriented import OrientedBoxes
from rsd2.structures.points import Points
from rsd2.structures.polygons import Polygons
from rsd2.structures.upright import UprightBoxes

GEOMETRIES: dict[str, type[Geometry]] = {kind.name: kind for kind in (UprightBoxes, OrientedBoxes, Points, Polygons)}


def geometry_of(instances: Any) -> type[Geometry]:
    """Tell the geometry of a model's `Instances`."""
    if instances.has("pred_masks") or instances.has("pred_outlines"):
        return Polygons
    if instances.has("pred_points"):
        return Points
    return OrientedBoxes if instances.pred_boxes.tensor.shape[1] == 5 else UprightBoxes
