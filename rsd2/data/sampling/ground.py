"""How a training image is resampled, by the rule that prediction follows too."""

from pathlib import Path

from rsd2.errors import FileError
from rsd2.io.rasters.ground import Zoom, ground_zoom
from rsd2.io.rasters.raster import Raster


def read_pixel_size(path: str | Path) -> tuple[float, float] | None:
    """A pixel's width and height on the ground in metres, or None if the image does not tell."""
    try:
        with Raster(path) as raster:
            return raster.georeference.pixel_size
    except FileError:  # reading its pixels will say why
        return None


def training_zoom(path: str | Path, pixel_size: float) -> Zoom:
    """The factors that give the image square pixels of `pixel_size` metres; with 0, of their own area."""
    remedy = "take it out of the training set, mend its georeference, or choose another INPUT.PIXEL_SIZE"
    return ground_zoom(path, read_pixel_size(path), pixel_size, remedy)
