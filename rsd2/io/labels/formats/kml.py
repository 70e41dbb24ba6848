"""KML and KMZ, from Google Earth or a GIS: placemarks in longitude and latitude, with a layer for each folder.

A placemark's attributes are its `name` and its ExtendedData. A KMZ is a zip, and every KML within it is read. A
NetworkLink is reported and never followed, and so GDAL, which follows some, is not used here.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path, PurePosixPath

import numpy as np
import shapely

from rsd2.errors import FileError
from rsd2.io.archives import local_file, unpacked
from rsd2.io.folder import walk
from rsd2.io.labels import features
from rsd2.io.labels.layers import Layer, columns_of, simple_polygons
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import TextReader
from rsd2.io.labels.xml_file import Element, XmlFile, text_of
from rsd2.io.rasters.georeference import LONGITUDE_LATITUDE
from rsd2.structures.labels import Problem

_CONTAINERS = ("kml", "document", "folder")
_SHAPES = ("polygon", "point", "linearring", "linestring")
_UNNAMED = re.compile(r"Untitled (polygon|placemark|path)", re.IGNORECASE)
_SPACED_COMMA = re.compile(r"\s*,\s*")


def find(reading: Reading) -> list[Path]:
    """The files with placemarks. Many a KML only lays an image on the globe."""
    files = reading.folder.with_suffix(".kml", ".kmz")
    return [path for path in files if not all(_is_overlay(part, reading.text) for part in _documents(path))]


def read(reading: Reading, files: list[Path]) -> None:
    """Lay the files' features over the images."""
    features.read(reading, files, layers)


def layers(path: Path, text: TextReader) -> list[Layer]:
    """A layer for each folder that holds placemarks."""
    documents = _documents(path)
    found = []
    for document in documents:
        try:
            file = XmlFile(text, document)
            if file.root.tag not in (*_CONTAINERS, "placemark"):
                raise FileError(document, "is not KML")
            found += [_layer(file, name, placemarks) for name, placemarks in _folders(file.root)]
        except FileError as error:  # which would name a scratch file for a KMZ
            raise FileError(path, *error.args[1:]) from error
        for link in file.root.iter("networklink"):
            target = link.findtext(".//href", "").strip()
            if PurePosixPath(target).name not in {other.name for other in documents}:
                text.report(Problem("link not followed", f"what {target} holds is left out", path, link.sourceline))
    return found


def _documents(path: Path) -> list[Path]:
    if path.suffix.lower() != ".kmz":
        return [path]
    return [file for file in walk(unpacked(local_file(path))) if file.suffix.lower() == ".kml"]


def _is_overlay(document: Path, text: TextReader) -> bool:
    head = text.head(document, 65536).lower()
    return "groundoverlay" in head and "placemark" not in head


def _folders(container: Element) -> Iterator[tuple[str, list[Element]]]:
    if placemarks := [container] if container.tag == "placemark" else container.findall("placemark"):
        yield re.sub(r"\.km[lz]$", "", text_of(container, "name")), placemarks
    for child in container:
        if child.tag in _CONTAINERS:
            yield from _folders(child)


def _layer(file: XmlFile, name: str, placemarks: list[Element]) -> Layer:
    shapes = np.full(len(placemarks), None)
    rings = {}
    for index, placemark in enumerate(placemarks):
        polygon = placemark.find("polygon")
        lists = [] if polygon is None else list(polygon.iter("coordinates"))
        if len(lists) == 1 and len(ring := _numbers(file, lists[0])) > 6:
            rings[index] = ring
        else:
            parts = list(_parts(file, placemark))
            shapes[index] = shapely.GeometryCollection(parts) if len(parts) > 1 else parts[0] if parts else None
    if rings:
        points = np.fromiter(chain.from_iterable(rings.values()), float).reshape(-1, 2)
        points[~np.isfinite(points)] = np.inf
        shapes[list(rings)] = simple_polygons(points, (len(ring) // 2 for ring in rings.values()))
    fields = columns_of(list(map(_attributes, placemarks)))
    return Layer(shapes, fields, LONGITUDE_LATITUDE, name)


def _attributes(placemark: Element) -> dict[str, str | None]:
    name = text_of(placemark, "name")
    values = {"name": name if name and not _UNNAMED.fullmatch(name) else None}
    if (data := placemark.find("extendeddata")) is not None:
        for item in data.iter("data"):
            values[item.get("name", "")] = item.findtext("value")
        for item in data.iter("simpledata"):
            values[item.get("name", "")] = item.text
    return values


def _parts(file: XmlFile, parent: Element) -> Iterator[shapely.Geometry]:
    for element in parent:
        if element.tag == "multigeometry":
            yield from _parts(file, element)
        elif element.tag in _SHAPES:
            outer_first = sorted(element, key=lambda child: child.tag == "innerboundaryis")
            lists = [item for child in outer_first for item in child.iter("coordinates")]
            rings = [np.reshape(_numbers(file, item), (-1, 2)) for item in lists]
            if not rings or not len(rings[0]) or not all(np.isfinite(ring).all() for ring in rings):
                continue
            if len(rings[0]) == 1:
                yield shapely.Point(rings[0][0])
            elif element.tag == "linestring" or len(rings[0]) < 3:
                yield shapely.LineString(rings[0])
            else:
                yield shapely.Polygon(rings[0], [ring for ring in rings[1:] if len(ring) > 2])


def _numbers(file: XmlFile, coordinates: Element) -> list[float]:
    """x1, y1, x2, y2, ... from `x,y x,y` or `x,y,height x,y,height`."""
    text = coordinates.text or ""
    if ", " in text or " ," in text:
        text = _SPACED_COMMA.sub(",", text)
    positions = text.split()
    with suppress(ValueError):  # the usual cases, which are several times as fast
        values = list(map(float, ",".join(positions).split(",")))
        if len(values) == 3 * len(positions) and positions[0].count(",") == 2:
            del values[2::3]
        if len(values) == 2 * len(positions) and "," in positions[-1]:
            return values
    numbers: list[float] = []
    try:
        for position in positions:
            x, y, *height = position.rstrip(",").split(",")
            if len(height) > 1:
                raise ValueError
            numbers += float(x), float(y)
    except ValueError:
        raise file.error(coordinates, f"expected longitude,latitude but found {position[:40]!r}") from None
    return numbers
