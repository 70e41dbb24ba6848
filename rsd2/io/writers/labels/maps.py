"""Write labels on the map. An object that lies on two images has a feature for each."""

from typing import NamedTuple

import numpy as np
from rasterio.crs import CRS

from rsd2.io.outputs import OutputFile
from rsd2.io.rasters.georeference import Georeference
from rsd2.io.rasters.raster import Raster
from rsd2.io.writers import layers
from rsd2.io.writers.geopackage import OutputLayers
from rsd2.io.writers.labels.record import IGNORED, Labels
from rsd2.io.writers.output import Output
from rsd2.io.writers.record import placed
from rsd2.progress_bar import progress_bar
from rsd2.structures.labels import Label, LabelledImage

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
        return placed(np.array([label.shape for label in self.labels], object), self.georeference, crs)


def write_map(output: OutputFile | OutputLayers, labels: Labels, layer: str) -> list[str]:
    """A GeoJSON, or a layer of a GeoPackage, whose other layers stay."""
    images = []
    for image in progress_bar(labels.images, "placing", unit="image", leave=False):
        with Raster(image.path) as raster:
            Output(output.path).check_image(image.path, raster.georeference)
            images.append(_ImageLabels(labels.name_of(image), raster.georeference, image.objects + image.ignored))
    layers.write_map(output, images, layer, labels.names, decimals=_DECIMALS)
    losses = labels.losses("keypoints", "splits")
    if count := sum(_has_own_box(label, image) for image in labels.images for label in image.labels):
        losses.append(f"cannot hold both a box and an outline: {count:,} boxes become the bounds of their outlines")
    return losses


def _has_own_box(label: Label, image: LabelledImage) -> bool:
    if label.outline is None:
        return False
    x1, y1, x2, y2 = label.outline.bounds
    clipped = max(x1, 0), max(y1, 0), min(x2, image.width), min(y2, image.height)
    return any(abs(ours - theirs) > _SAME_BOX for ours, theirs in zip(label.box, clipped, strict=True))
