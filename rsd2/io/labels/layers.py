"""The one record into which every GIS format is read, and the one place where GDAL opens such a file."""

import os
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from rasterio.crs import CRS
from rasterio.errors import CRSError

from rsd2.errors import FileError
from rsd2.io.archives import is_archive, local_file
from rsd2.io.labels.text import TextReader, check_size
from rsd2.io.labels.values import simplify
from rsd2.io.provenance import Record
from rsd2.io.rasters.drivers import gdal_settings
from rsd2.io.scratch import plain_vector
from rsd2.structures.labels import Label, Problem, Where

_CRS_CODE = re.compile(r"\b(EPSG|ESRI|IGNF)(?::[\d.]*:|/[\d.]+/|:|\.xml#)(\w+)", re.IGNORECASE)
_STUDY_AREA_NAME = re.compile(
    r"(?<![a-z])(aois?|(area|region)s?.?of.?interest|(study|survey|labell?ed|annotated|training).?(area|site|region)s?)"
    r"[\W\d_]*(boundary|outline|extent|polygons?)?$|^(area|extent)$",
    re.IGNORECASE,
)


class Layer(NamedTuple):
    """Features that share a CRS and attributes."""

    shapes: np.ndarray  # shapely's, or None
    fields: Mapping[str, Sequence[Any]]  # each attribute's values, with None or NaN where there is none
    crs: CRS | None
    name: str = ""  # empty in a format that has no layers
    lines: Sequence[int] = ()  # of each feature, in a text file
    is_crs_assumed: bool = False  # the file states none, but its numbers could be degrees
    record: Record | None = None  # if rsd2 wrote it

    def field(self, *names: str) -> Sequence[Any] | None:
        """The values of the first of `names` that the layer has. They are spelled as by `simplify`."""
        own = {simplify(name): values for name, values in self.fields.items()}
        return next((own[name] for name in names if name in own), None)

    def places(self) -> Sequence[Where]:
        """Where each feature stands in the file, for messages."""
        start = f"{self.name} feature".strip()
        return self.lines or [f"{start} {number}" for number in range(1, len(self.shapes) + 1)]

    def in_degrees_if_possible(self) -> "Layer":
        """For a file that states no CRS. Degrees are the rule, but map and pixel coordinates are common."""
        corners = shapely.bounds(self.shapes).reshape(-1, 2)
        corners = corners[np.isfinite(corners).all(axis=1)]
        if len(corners) and np.mean((np.abs(corners) <= (360, 90)).all(axis=1)) <= 0.5:
            return self
        return self._replace(crs=CRS.from_epsg(4326), is_crs_assumed=True)


@dataclass(eq=False)
class Drawing:
    """A layer as it lies on the images, before it is known whether it holds objects or a study area."""

    path: Path
    layer: str
    namesake: Path | None  # the image that the file is named after
    labels: dict[Path, list[Label]]
    problems: list[Problem] = field(default_factory=list)
    error: FileError | None = None  # why it cannot be read as objects
    has_classes: bool = False
    has_points: bool = False
    is_part: bool = False  # it is one class of its layer, and is named after that

    def report(self, kind: str, message: str, where: Where = None) -> None:
        """Note something that was left out or assumed."""
        self.problems.append(Problem(kind, message, self.path, where))


ReadLayers = Callable[[Path, TextReader], list[Layer]]


def names_a_study_area(name: str) -> bool:
    """Tell whether a file, a layer or a class is called what people call the area that they have labelled."""
    return _STUDY_AREA_NAME.search(name) is not None


def split_layer(path: str | os.PathLike[str]) -> tuple[Path, str]:
    """The absolute path of the file in `FILE` or `FILE:LAYER`, and the layer or ""."""
    text = os.path.expanduser(os.fspath(path))
    for end in [len(text), *(place for place, letter in enumerate(text) if letter == ":")]:
        file = Path(os.path.abspath(text[:end]))
        if is_archive(file) or local_file(file).is_file():
            return file, text[end + 1 :]
    raise FileError(text, "no such file")


def parse_crs(text: str, path: Path) -> CRS:
    """A CRS from a code, a URN, WKT or PROJ's words. GDAL, left to itself, would also follow a path or a URL."""
    text = text.strip()
    try:
        with gdal_settings():
            if re.match(r"\w+\s*\[", text):
                return CRS.from_wkt(text)
            if code := _CRS_CODE.search(text):
                return CRS.from_authority(code[1].upper(), code[2])
            if re.search(r"CRS:?84h?$|^WGS ?84$", text, re.IGNORECASE):
                return CRS.from_epsg(4326)
            if text.startswith("+proj=") and not re.search(r"init|grids|file|[/\\]", text):
                return CRS.from_proj4(text)
    except (CRSError, ValueError) as error:
        raise FileError(path, f"its CRS {text[:80]!r} is not known: {error}") from error
    raise FileError(path, f"its CRS {text[:80]!r} is not known; name it as in EPSG:32633")


def columns_of(records: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """The features' attributes as `Layer.fields`."""
    names = dict.fromkeys(chain.from_iterable(records))
    return {name: [record.get(name) for record in records] for name in names}


def simple_polygons(points: np.ndarray, counts: Iterable[int]) -> np.ndarray:
    """Polygons with no holes, from all their points (N, 2) and how many each has. Far quicker than one by one."""
    sizes = np.fromiter(counts, int)
    with np.errstate(invalid="ignore"):
        return shapely.polygons(shapely.linearrings(points, indices=np.arange(len(sizes)).repeat(sizes)))


def read_with_gdal(path: Path, start: bytes, wanted: Callable[[list[str]], list[str]] = list) -> list[Layer]:
    """The layers of a binary file, with curves as polygons.

    Args:
        start: a pattern for its first bytes. GDAL picks a driver by content, and some drivers follow links. Those
            all look for text before the first zero byte, so the pattern must reach to one.
        wanted: picks from the names of the layers that have geometry.
    """
    import pyogrio  # a second GDAL, so loaded only for those who need it

    file = local_file(path)
    check_size(file)
    with file.open("rb") as content:
        if not re.match(start, content.read(16), re.DOTALL):
            raise FileError(path, f"is not the {path.suffix} file that its name says")
    layers = []
    try:
        with plain_vector(file) as source, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about repeated ids and the like, which do not matter here
            for name in wanted([str(name) for name, kind in pyogrio.list_layers(source) if kind]):
                meta, _, geometry, columns = pyogrio.raw.read(source, name, force_2d=True, datetime_as_string=True)
                fields = {
                    title: _interned(values.tolist()) for title, values in zip(meta["fields"], columns, strict=True)
                }
                is_undefined = not meta["crs"] or re.match(r'\w+\["Undefined (Cartesian |geographic )?SRS', meta["crs"])
                crs = None if is_undefined else parse_crs(meta["crs"], path)
                layers.append(Layer(shapely.from_wkb(geometry, on_invalid="ignore"), fields, crs, name))
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, UnicodeError) as error:
        raise FileError(path, f"cannot read the features: {str(error).replace(source, path.name)}") from error
    return layers


def _interned(values: list[Any]) -> list[Any]:
    """A class or an image's path is repeated for each feature, and need be held only once."""
    return [sys.intern(value) if type(value) is str else value for value in values]
