"""Labels on the map: GeoJSON and GeoPackage. An object that lies on two images has a feature for each."""

from typing import NamedTuple

import numpy as np
import shapely
from rasterio.crs import CRS

from rsd2.io.labels.layers import simple_polygons
from rsd2.io.outputs import OutputFile
from rsd2.io.rasters.georeference import Georeference
from rsd2.io.rasters.raster import Raster
from rsd2.io.writers import layers
from rsd2.io.writers.geopackage import OutputLayers
from rsd2.io.writers.labels.record import IGNORED, Labels, corners_of
from rsd2.io.writers.output import Output
from rsd2.io.writers.record import placed
from rsd2.progress_bar import progress_bar
from rsd2.structures.labels import Label, LabelledImage, bounds

FIELDS = ("label", "image_path", "difficult", "iscrowd")
_DECIMALS = 11  # of a degree: a thousandth of a pixel, even where that is a millimetre
_SAME_BOX = 1.0  # pixels


class _ImageLabels(NamedTuple):
    name: str
    georeference: Georeference
    labels: list[Label]

    def fields(self) -> dict[str, np.ndarray]:
        name = self.name.encode(errors="surrogateescape").decode(errors="backslashreplace")
        columns = (
            np.array([label.name or IGNORED for label in self.labels], object),
            np.full(len(self.labels), name, object),
            np.array([label.difficult for label in self.labels], bool),
            np.array([label.crowd for label in self.labels], bool),
        )
        return dict(zip(FIELDS, columns, strict=True))

    def polygons(self, crs: CRS | None = None) -> np.ndarray:
        return placed(_shapes(self.labels), self.georeference, crs)


def write_map(output: OutputFile | OutputLayers, labels: Labels, layer: str) -> list[str]:
    """A GeoJSON, or a layer of a GeoPackage, whose other layers stay."""
    images = []
    for image in progress_bar(labels.images, "placing", unit="image", leave=False):
        with Raster(image.path) as raster:
            Output(output.path).check_image(image.path, raster.georeference)
            images.append(_ImageLabels(labels.name_of(image), raster.georeference, image.objects + image.ignored))
    layers.write_map(output, images, layer, labels.names, decimals=_DECIMALS)
    losses = labels.losses("masks", "keypoints", "splits")
    if count := sum(_has_own_box(label, image) for image in labels.images for label in image.labels):
        losses.append(f"cannot hold both a box and an outline: {count:,} boxes become the bounds of their outlines")
    return losses


def _shapes(labels: list[Label]) -> np.ndarray:
    """In pixels."""
    shapes = np.full(len(labels), None)
    rings = {}
    for index, label in enumerate(labels):
        outline = label.outline if isinstance(label.outline, list) and label.outline else [corners_of(label)]
        if label.kind == "point":
            shapes[index] = shapely.Point(label.box[:2])
        elif len(outline) > 1:
            shapes[index] = shapely.MultiPolygon([shapely.Polygon(np.reshape(ring, (-1, 2))) for ring in outline])
        else:
            rings[index] = outline[0]
    if rings:
        points = np.concatenate(list(rings.values())).reshape(-1, 2)
        shapes[list(rings)] = simple_polygons(points, (len(ring) // 2 for ring in rings.values()))
    return shapes


def _has_own_box(label: Label, image: LabelledImage) -> bool:
    if not (isinstance(label.outline, list) and label.outline):
        return False
    x1, y1, x2, y2 = bounds([value for ring in label.outline for value in ring])
    clipped = max(x1, 0), max(y1, 0), min(x2, image.width), min(y2, image.height)
    return any(abs(ours - theirs) > _SAME_BOX for ours, theirs in zip(label.box, clipped, strict=True))
