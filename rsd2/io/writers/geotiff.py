"""An enlarged scene as a tiled GeoTIFF, in the same place on the ground."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import rasterio
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC

from rsd2.errors import FileError
from rsd2.io.files import atomic_path, remove_partial_files
from rsd2.io.provenance import MARK
from rsd2.io.rasters.drivers import gdal_settings
from rsd2.io.rasters.georeference import Georeference
from rsd2.io.scratch import plain_name

_OPTIONS = {"driver": "GTiff", "tiled": True, "compress": "deflate", "predictor": 2, "bigtiff": "if_safer"}


@contextmanager
def create_enlarged(path: Path, place: Georeference, bands: int, factor: int) -> Iterator[Any]:
    """Yield an 8-bit data set of `factor` times the image's sides, which becomes `path` once it is whole."""
    profile = _OPTIONS | _enlarged_place(place, factor) | {"photometric": "rgb" if bands == 3 else "minisblack"}
    profile |= {"width": place.width * factor, "height": place.height * factor, "count": bands, "dtype": "uint8"}
    remove_partial_files(path.parent, path)
    try:
        with atomic_path(path) as scratch, gdal_settings():
            scratch.touch()  # GDAL would follow a link that leads nowhere, and trip over the name at its end
            with rasterio.open(plain_name(scratch), "w", **profile) as file:
                file.update_tags(TIFFTAG_DOCUMENTNAME=MARK)
                yield file
    except rasterio.errors.RasterioError as error:
        raise FileError(path, f"cannot be written: {error.__cause__ or error}") from error
    for suffix in (".ovr", ".msk", ".aux.xml"):  # a GIS would show the earlier file's through the new one
        Path(f"{path}{suffix}").unlink(missing_ok=True)


def _enlarged_place(place: Georeference, factor: int) -> dict[str, Any]:
    if place.control_points:
        to_enlarged = rasterio.Affine.scale(factor) @ ~place.to_stored
        points = [
            GroundControlPoint(*(to_enlarged @ (point.col, point.row))[::-1], point.x, point.y, point.z)
            for point in place.control_points
        ]
        return {"crs": place.crs, "gcps": points}
    if place.rpcs and place.to_stored.is_identity:
        values = place.rpcs.to_dict()
        for axis in ("line", "samp"):  # they count from the first pixel's centre
            values[f"{axis}_off"] = (values[f"{axis}_off"] + 0.5) * factor - 0.5
            values[f"{axis}_scale"] *= factor
        return {"rpcs": RPC(**values)}
    if place.is_placed:
        return {"crs": place.crs, "transform": place.transform @ rasterio.Affine.scale(1 / factor)}
    return {"crs": place.crs}
