"""Paint a crop's outlines into the maps that the mask head learns."""

import numpy as np
import shapely
from scipy import ndimage

from rsd2.structures.polygons import painted

_FULL_DEPTH = 5.0  # network pixels from its edge, at which a pixel lies well within its object
_USUAL_AREA = 400  # network pixels. A smaller object's pixels weigh more, since each object counts once
_MOST_WEIGHT = 4.0
_REACH = 12  # network pixels, from a usual object's centre to its edge


def outline_targets(
    outlines: np.ndarray, classes: np.ndarray, is_crowd: np.ndarray, outside: np.ndarray, is_outside_shown: bool
) -> np.ndarray:
    """Return (5, H, W): each pixel's cover, its depth, the weight of that, 1 if anything is known of it, and its class.

    Cover is 1 on an object. Depth rises from 0 at an object's edge to 1 within it, however thin it is, so objects that
    touch have a valley between them. `outside` (H, W) marks the pixels beyond the labelled area.
    """
    # Small objects go on top of large ones, and all on top of crowds.
    order = np.lexsort((-shapely.area(outlines), ~is_crowd))
    owners = np.append(0, order + 1)[painted(outlines[order], outside.shape)]
    is_object = owners > 0
    if is_outside_shown:  # a plot has labels only for what is centred in it, so others may reach into it
        outside = ndimage.maximum_filter(outside, 2 * _REACH + 1) & ~is_object
    is_known = ~outside & ~np.append(False, is_crowd)[owners]

    is_inner = is_object & (ndimage.minimum_filter(owners, 3) == ndimage.maximum_filter(owners, 3))
    distances = np.full(owners.shape, _FULL_DEPTH) if is_inner.all() else ndimage.distance_transform_edt(is_inner) + 0.5
    deepest = np.zeros(len(outlines) + 1)
    np.maximum.at(deepest, owners.ravel(), distances.ravel())
    depth = is_object * (distances / deepest.clip(1, _FULL_DEPTH)[owners]).clip(max=1)
    weights = np.sqrt(_USUAL_AREA / np.bincount(owners.ravel()).clip(min=1)).clip(1, _MOST_WEIGHT)[owners]
    maps = is_object, depth, np.where(is_object, weights, 1), is_known, np.append(0, classes)[owners]
    return np.stack(maps).astype(np.float32)
