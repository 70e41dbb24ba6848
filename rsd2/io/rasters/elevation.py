"""Tell elevation models from pictures. A photogrammetry delivery has both, of the same ground."""

import re
from collections.abc import Sequence
from pathlib import Path

from rsd2.errors import FileError
from rsd2.io.rasters.footprints import Footprints, read_place
from rsd2.io.rasters.raster import Raster
from rsd2.progress_bar import progress_bar

_NAME = re.compile(r"(?<![a-z])(n?d[est]m|dgm|chm|elevation|heights?|hillshade)(?![a-z])", re.IGNORECASE)
_RADAR = re.compile(r"(?<![a-z])([hv]{2}|sar|sigma0|gamma0)(?![a-z])", re.IGNORECASE)


def elevation_models(paths: Sequence[Path]) -> list[Path]:
    """The rasters of one band, of signed or fractional values or with a name such as `dsm`, over a picture's ground.

    With no picture beside them, they are the imagery.
    """
    rasters = [path for path in paths if path.suffix.lower() not in (".jpg", ".jpeg", ".png")] if len(paths) > 1 else []
    suspects = set(filter(_may_be_elevation, progress_bar(rasters, "listing", unit="image", leave=False)))
    if len(suspects) in (0, len(paths)):
        return []
    pairs = Footprints.of([read_place(path) for path in paths]).overlaps()[0].tolist()
    return sorted({paths[own] for own, other in pairs if paths[own] in suspects and paths[other] not in suspects})


def _may_be_elevation(path: Path) -> bool:
    try:
        with Raster(path) as raster:
            if len(raster.data_bands) > 1:
                return False
            is_measured = raster.dtype.startswith(("float", "int")) and not _RADAR.search(path.stem)
            return is_measured or bool(_NAME.search(path.stem))
    except FileError:  # whoever reads it will say why
        return False
