"""Report the four-cornered labels that are no sound quadrilateral. `OrientedBoxes.from_labels` mends them."""

from itertools import compress

import numpy as np
import shapely

from rsd2.io.labels.reading import Reading
from rsd2.structures.oriented import is_convex


def report_degenerate(reading: Reading) -> None:
    """Note each, with what becomes of it as an oriented box. Its upright box is sound as it is."""
    labels = [
        (image, label) for image in reading.images.values() for label in image.labels if label.outline is not None
    ]
    outlines = np.array([label.outline for _, label in labels], object)
    has_four = shapely.get_num_coordinates(outlines) == 5
    labels = list(compress(labels, has_four))
    corners = shapely.get_coordinates(outlines[has_four]).reshape(-1, 5, 2)[:, :4]
    for row in np.flatnonzero(~is_convex(corners)):
        hull = shapely.multipoints(corners[row]).convex_hull
        if hull.area < 1e-6:
            fault = "has no area; as an oriented box it is 1 px wide"
        elif shapely.get_num_coordinates(hull) == 5:
            fault = "has crossed edges; as an oriented box its corners are put in order"
        else:
            fault = "has only three outer corners; as an oriented box it is the least rectangle around them"
        image, label = labels[row]
        source = reading.sources.get(image.path, [image.path])[0]
        reading.report("degenerate corners", f"{label.name} {fault}", source, label.where)
