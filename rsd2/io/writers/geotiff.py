"""A copy of a scene, enlarged or not, as a tiled GeoTIFF in the same place on the ground."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import rasterio
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC

from rsd2.io.files import remove_partial_files
from rsd2.io.outputs import OutputFile
from rsd2.io.provenance import MARK
from rsd2.io.rasters.drivers import gdal_settings
from rsd2.io.rasters.georeference import Georeference
from rsd2.io.scratch import plain_name

_OPTIONS = {"driver": "GTiff", "tiled": True, "compress": "deflate", "predictor": 2, "bigtiff": "if_safer"}


@contextmanager
def create_enlarged(output: OutputFile, place: Georeference, bands: int, factor: int) -> Iterator[Any]:
    """Yield a data set of `factor` times the image's sides, which becomes `output` once it is whole."""
    path = output.path
    remove_partial_files(path.parent, path)
    with output.writing() as scratch, create_geotiff(scratch, place, bands, factor) as file:
        file.update_tags(TIFFTAG_DOCUMENTNAME=MARK)
        yield file
    for suffix in (".ovr", ".msk", ".aux.xml"):  # a GIS would show the earlier file's through the new one
        Path(f"{path}{suffix}").unlink(missing_ok=True)


@contextmanager
def create_geotiff(path: Path, place: Georeference, bands: int, factor: int = 1) -> Iterator[Any]:
    """Yield an 8-bit data set of `factor` times the image's sides."""
    profile = _OPTIONS | _enlarged_place(place, factor) | {"photometric": "rgb" if bands == 3 else "minisblack"}
    profile |= {"width": place.width * factor, "height": place.height * factor, "count": bands, "dtype": "uint8"}
    path.touch()  # GDAL would follow a link that leads nowhere, and trip over the name at its end
    try:
        with gdal_settings():
            with rasterio.open(plain_name(path), "w", **profile) as file:
                yield file
            # GDAL writes its last blocks as it closes a file, and does not raise if that fails.
            with rasterio.open(plain_name(path), driver="GTiff") as file:
                for index, window in file.block_windows(1):
                    file.block_size(1, *index)  # raises for one that is missing
                    file.read(window=window, masked=True)
    except rasterio.errors.RasterioError as error:
        with path.open("ab") as content:  # GDAL hides the cause, such as a full disk, so the system is asked
            content.write(bytes(2**20))
        raise OSError(errno.EIO, f"cannot be written: {error.__cause__ or error}") from error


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
