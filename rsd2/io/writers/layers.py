"""Detections or labels on the map: GeoJSON and GeoPackage."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import shapely
from rasterio.crs import CRS

from rsd2.io.outputs import OutputFile
from rsd2.io.provenance import Groups
from rsd2.io.rasters.georeference import LONGITUDE_LATITUDE, Georeference
from rsd2.io.scratch import new_scratch_folder
from rsd2.io.writers.geopackage import OutputLayers


class ImageShapes(Protocol):
    """The detections or the labels of one image."""

    @property
    def georeference(self) -> Georeference:
        """Where the image lies."""

    def fields(self) -> dict[str, np.ndarray]:
        """Each attribute's values."""

    def polygons(self, crs: CRS | None = None) -> np.ndarray:
        """shapely's shapes, in the image's CRS or in `crs`."""


def write_map(
    output: OutputFile | OutputLayers,
    images: Sequence[ImageShapes],
    layer: str,
    names: Groups = (),
    *,
    geometry_type: str = "Polygon",
    decimals: int = 8,
) -> None:
    """Layers of a GeoPackage, or a file of GeoJSON.

    Args:
        names: of the images, for the record.
        geometry_type: that of an empty layer.
        decimals: of a degree, in GeoJSON. As RFC 7946 has it, that is in degrees and cut at the date line.
    """
    if isinstance(output, OutputLayers):
        _write_geopackage(output, images, names, geometry_type)
        return
    options = {"RFC7946": "YES", "COORDINATE_PRECISION": decimals, "DESCRIPTION": output.kind}
    with _draft(".geojson") as draft:
        _write_layer(draft, images, LONGITUDE_LATITUDE, driver="GeoJSON", layer=layer, layer_options=options)
        with output.writing(names) as scratch:
            shutil.copyfile(draft, scratch)


def _write_geopackage(output: OutputLayers, images: Sequence[ImageShapes], names: Groups, geometry_type: str) -> None:
    """In each image's own CRS, with a layer for each CRS. All else in the file stays."""
    layer = output.name
    by_crs: list[tuple[Any, list[ImageShapes]]] = []
    for image in images:  # by equality, since one CRS has many spellings
        crs = image.georeference.crs
        group = next((group for other, group in by_crs if other == crs), None)
        if group is None:
            by_crs.append((crs, [image]))
        else:
            group.append(image)
    options = {
        "driver": "GPKG",
        "geometry_type": geometry_type,
        "dataset_options": {"VERSION": output.version},
        "layer_options": {"DESCRIPTION": output.description},
    }
    with _draft(".gpkg") as draft:
        for number, (crs, group) in enumerate(by_crs, 1):
            code = crs.to_epsg(confidence_threshold=100)
            name = layer if len(by_crs) == 1 else f"{layer}_epsg_{code}" if code else f"{layer}_{number}"
            _write_layer(draft, group, crs, layer=name, **options)
        output.replace_with(draft, names)


@contextmanager
def _draft(suffix: str) -> Iterator[Path]:
    """GDAL writes to a plain name of ours, and so never sees the user's path or file."""
    folder = new_scratch_folder()
    try:
        yield folder / f"draft{suffix}"
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _write_layer(path: Path, images: Sequence[ImageShapes], crs: CRS, **options: Any) -> None:
    import pyogrio  # slow to import

    fields = [image.fields() for image in images]
    names = list(fields[0])
    columns = [np.concatenate([part[name] for part in fields]) for name in names]
    is_reprojected = options["driver"] == "GeoJSON"
    encoded = []
    kinds: set[str] = set()
    for image in images:  # shapely's shapes take several times the memory, so they do not pile up
        polygons = image.polygons(crs if is_reprojected else None)
        encoded.append(shapely.to_wkb(polygons))
        kinds |= {shapely.GeometryType(kind).name for kind in np.unique(shapely.get_type_id(polygons))}
    shapes = np.concatenate(encoded)
    if kinds or "geometry_type" not in options:
        options |= _geometry_type(kinds)
    try:
        pyogrio.raw.write(path, shapes, columns, names, crs=crs.to_wkt(), **options)
        written = pyogrio.read_info(path, options["layer"], force_feature_count=True)["features"]
    except RuntimeError as error:
        raise OSError(f"its draft in {path.parent} failed, as on a full disk: {error}") from error
    if written != len(shapes):  # GDAL does not report every failed write
        raise OSError(f"the disk that holds {path.parent} is full")


def _geometry_type(kinds: set[str]) -> dict[str, Any]:
    if "POINT" in kinds:
        return {"geometry_type": "Point" if len(kinds) == 1 else "Unknown"}
    if "MULTIPOLYGON" in kinds:
        return {"geometry_type": "MultiPolygon", "promote_to_multi": True}
    return {"geometry_type": "Polygon"}
