"""Write detections or labels on the map: as GeoPackage, GeoJSON or GeoParquet."""

import shutil
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import shapely
from rasterio.crs import CRS

from rsd2.errors import Rsd2Error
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
    crs: CRS | None = None,
) -> None:
    """Write layers of a GeoPackage, or a file of GeoJSON or GeoParquet.

    Args:
        names: of the images, for the record.
        geometry_type: that of an empty layer.
        decimals: of a degree, in GeoJSON. As RFC 7946 has it, that is in degrees and cut at the date line.
        crs: for all of a GeoPackage's shapes, in place of each image's own.
    """
    if isinstance(output, OutputLayers):
        _write_geopackage(output, images, names, geometry_type, crs)
        return
    if output.path.suffix.lower() == ".parquet":
        with output.writing(names) as scratch, scratch.open("wb") as file:  # pyarrow would take a name for a URL
            to_geodataframe(images).to_parquet(file)
        return
    options = {"RFC7946": "YES", "COORDINATE_PRECISION": decimals, "DESCRIPTION": output.kind}
    with draft_file(".geojson") as draft:
        _write_layer(draft, images, LONGITUDE_LATITUDE, driver="GeoJSON", layer=layer, layer_options=options)
        with output.writing(names) as scratch:
            shutil.copyfile(draft, scratch)


def write_frame(output: OutputFile, layer: str, table: Any, shapes: np.ndarray, crs: CRS | None) -> None:
    """Write a DataFrame and its shapes (N,) as a GeoPackage of one layer."""
    values = {name: table[name].to_numpy() for name in table.columns}
    kinds = {shapely.GeometryType(kind).name for kind in np.unique(shapely.get_type_id(shapes))}
    options = {"dataset_options": {"VERSION": "1.3"}, "layer_options": {"DESCRIPTION": output.kind}}
    with draft_file(".gpkg") as draft:
        write_features(
            draft, shapely.to_wkb(shapes), values, crs, driver="GPKG", layer=layer, **options, **_geometry_type(kinds)
        )
        with output.writing() as scratch:
            shutil.copyfile(draft, scratch)


def to_geodataframe(images: Sequence[ImageShapes]) -> Any:
    """Join the images' shapes in the CRS that they share, or else in longitude and latitude."""
    import geopandas  # slow to import

    first, *others = places = [image.georeference for image in images]
    crs = first.crs if first.is_placed else None
    is_shared = all((place.crs if place.is_placed else None) == crs for place in others)
    if not (is_shared or all(place.is_on_earth for place in places)):
        raise Rsd2Error("the images share no CRS, and some have no place on the Earth, so they make no one table")
    crs = crs if is_shared else LONGITUDE_LATITUDE
    shapes = np.concatenate([image.polygons(None if is_shared else crs) for image in images])
    return geopandas.GeoDataFrame(_columns(images), geometry=shapes, crs=crs and crs.to_wkt())


def _columns(images: Sequence[ImageShapes]) -> dict[str, np.ndarray]:
    fields = [image.fields() for image in images]
    return {name: np.concatenate([part[name] for part in fields]) for name in fields[0]}


def _write_geopackage(
    output: OutputLayers, images: Sequence[ImageShapes], names: Groups, geometry_type: str, one_crs: CRS | None
) -> None:
    """In `one_crs`, or else with a layer for each of the images' own. All else in the file stays."""
    layer = output.name
    by_crs: list[tuple[Any, list[ImageShapes]]] = []
    for image in images:  # by equality, since one CRS has many spellings
        crs = one_crs or image.georeference.crs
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
    with draft_file(".gpkg") as draft:
        for number, (crs, group) in enumerate(by_crs, 1):
            code = crs and crs.to_epsg(confidence_threshold=100)
            name = layer if len(by_crs) == 1 else f"{layer}_epsg_{code}" if code else f"{layer}_{number}"
            _write_layer(draft, group, crs, layer=name, **options)
        output.replace_with(draft, names)


@contextmanager
def draft_file(suffix: str) -> Iterator[Path]:
    """Yield a plain name of ours for GDAL to write to, so that it never sees the user's path or file."""
    folder = new_scratch_folder()
    try:
        yield folder / f"draft{suffix}"
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _write_layer(path: Path, images: Sequence[ImageShapes], crs: CRS | None, **options: Any) -> None:
    encoded = []
    kinds: set[str] = set()
    for image in images:  # shapely's shapes take several times the memory, so they do not pile up
        polygons = image.polygons(crs)
        encoded.append(shapely.to_wkb(polygons))
        kinds |= {shapely.GeometryType(kind).name for kind in np.unique(shapely.get_type_id(polygons))}
    if kinds or "geometry_type" not in options:
        options |= _geometry_type(kinds)
    write_features(path, np.concatenate(encoded), _columns(images), crs, **options)


def write_features(
    path: Path, shapes: np.ndarray, columns: dict[str, np.ndarray], crs: CRS | None, **options: Any
) -> None:
    """Write a layer of `shapes` (N,), as WKB, into a draft. The `options` are pyogrio's."""
    import pyogrio  # slow to import

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")
            wkt = crs.to_wkt() if crs else None
            pyogrio.raw.write(path, shapes, list(columns.values()), list(columns), crs=wkt, **options)
        written = pyogrio.read_info(path, options["layer"], force_feature_count=True)["features"]
    except RuntimeError as error:
        raise OSError(f"its draft in {path.parent} failed, as on a full disk: {error}") from error
    if written != len(shapes):  # GDAL does not report every failed write
        raise OSError(f"the disk that holds {path.parent} is full")


def _geometry_type(kinds: set[str]) -> dict[str, Any]:
    if not kinds <= {"POLYGON", "MULTIPOLYGON"}:
        return {"geometry_type": "Point" if kinds == {"POINT"} else "Unknown"}
    if "MULTIPOLYGON" in kinds:
        return {"geometry_type": "MultiPolygon", "promote_to_multi": True}
    return {"geometry_type": "Polygon"}
