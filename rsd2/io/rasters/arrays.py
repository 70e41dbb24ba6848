"""Open an array in memory as an image."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np
import rasterio
from rasterio.crs import CRS
from rasterio.errors import CRSError
from rasterio.io import MemoryFile

from rsd2.errors import FileError, Rsd2Error
from rsd2.io.rasters.sources import Source

_MOST_BANDS_FIRST = 16


class Array(Source):
    """Pixels (height, width) or (height, width, bands), or as rasterio reads them. A mask marks nodata."""

    def __init__(self, pixels: np.ndarray, label: str = "array", transform: Any = None, crs: Any = None) -> None:
        """`transform` is rasterio's, from pixels to `crs`, which is anything that rasterio takes for one."""
        super().__init__(label)
        if pixels.ndim not in (2, 3) or not pixels.size or pixels.dtype.kind not in "buif":
            cause = f"is {pixels.dtype} of shape {pixels.shape}, but an image is numbers (height, width, bands)"
            raise FileError(label, cause)
        has_bands_first = pixels.ndim == 3 and len(pixels) <= _MOST_BANDS_FIRST and len(pixels) < min(pixels.shape[1:])
        self._bands = pixels[None] if pixels.ndim == 2 else pixels if has_bands_first else np.moveaxis(pixels, 2, 0)
        self._band_names: list[str] = []
        if not isinstance(transform, rasterio.Affine | None) or (crs is not None and transform is None):
            raise Rsd2Error(f"transform must be an Affine, as a rasterio data set has, but is {transform!r}")
        try:
            self._place = {"transform": transform, "crs": None if crs is None else CRS.from_user_input(crs)}
        except CRSError as error:
            raise Rsd2Error(f"crs is {crs!r}, which is not known: {error}") from error

    @classmethod
    def of_xarray(cls, array: Any, label: str) -> "Array":
        """Take the pixels, the place, the nodata and the bands' names of rioxarray's DataArray or Dataset."""
        if not hasattr(array, "rio"):
            raise FileError(label, "is an xarray with no place on the ground; import rioxarray first")
        array = array.to_array("band") if hasattr(array, "data_vars") else array
        try:
            rio = array.rio
            transform = rio.transform(recalc=True)
            array = array.transpose(..., rio.y_dim, rio.x_dim)
        except RuntimeError as error:  # as all of rioxarray's are
            raise FileError(label, str(error)) from error
        array = array.squeeze([name for name in array.dims[:-2] if array.sizes[name] == 1])
        if array.ndim > 3:
            raise FileError(label, f"has the dimensions {array.dims}, but an image has only bands, y and x")
        values = array.to_numpy().reshape(-1, *array.shape[-2:])
        if values.dtype.kind == "f" and array.encoding.get("rasterio_dtype") == "uint8":  # opened with masked=True
            whole = np.nan_to_num(values).astype(np.uint8)
            values = np.ma.array(whole, mask=np.isnan(values)) if (whole == np.nan_to_num(values)).all() else values
        elif rio.nodata is not None and values.dtype != np.uint8:
            values = np.ma.masked_equal(values, rio.nodata)
        image = cls(values[0], label, transform if rio.crs else None, rio.crs)
        image._bands = values
        names = array[array.dims[0]].to_numpy().tolist() if array.ndim == 3 else []
        stated = array.attrs.get("long_name")
        if isinstance(stated, tuple) and all(isinstance(band, int) and 0 < band <= len(stated) for band in names):
            names = [stated[band - 1] for band in names]  # the bands may have been chosen or reordered since
        image._band_names = [name for name in names if isinstance(name, str)]
        return image

    @contextmanager
    def open(self) -> Iterator[Any]:
        values = np.ma.getdata(self._bands)
        if values.dtype == bool:
            values = values * np.uint8(255)
        elif values.dtype == np.float16 or (values.dtype.kind in "iu" and values.itemsize > 4):
            values = values.astype(np.float32)
        count, height, width = values.shape
        options: dict[str, Any] = {"photometric": "rgb" if count == 3 else "minisblack", "tiled": True} | self._place
        if count == 4 and values.dtype == np.uint8 and not np.ma.is_masked(self._bands):  # RGBA, as in a TIFF
            options |= {"photometric": "rgb", "alpha": "yes"}
        with closing(MemoryFile()) as memory:
            with closing(memory.open("GTiff", width, height, count, dtype=values.dtype.name, **options)) as dataset:
                dataset.write(values.astype(values.dtype.name, copy=False))  # in this machine's byte order
                for band, name in enumerate(self._band_names, 1):
                    dataset.set_band_description(band, name)
                if np.ma.is_masked(self._bands):
                    dataset.write_mask(~np.ma.getmaskarray(self._bands).all(axis=0))
            with closing(memory.open()) as dataset:
                yield dataset
