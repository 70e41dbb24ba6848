"""List a survey's images, and move shapes between their pixels and the survey's map."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from rasterio.crs import CRS

from rsd2.errors import FileError
from rsd2.io.archives import local_file
from rsd2.io.rasters.band_files import band_files
from rsd2.io.rasters.georeference import LONGITUDE_LATITUDE, Georeference, reproject
from rsd2.io.rasters.raster import PixelSettings, Raster
from rsd2.io.survey.notes import named_file, relative_name
from rsd2.io.writers.record import placed

_DECIMALS = 3  # of a pixel. Rounding undoes what the way to the map and back has added


@dataclass(frozen=True)
class Sheet:
    """One image of a survey."""

    name: str  # its path from the survey's folder
    width: int
    height: int
    mosaic: int  # sheets of one mosaic show the same objects where they overlap. Dates and photos each have their own
    pixel: float  # the side of a pixel in metres or, if that is not known, in the map's units
    bounds: Sequence[float]  # x1, y1, x2, y2 on the survey's map
    grid: int  # sheets of one grid have the same pixels, but for a shift
    origin: Sequence[int]  # its top left, in the pixels of that grid


@dataclass
class Imagery:
    """The images of the survey in the file `path`."""

    path: Path
    crs: CRS | None  # of the survey's map. With None, a photo lies as a GIS shows it: x is the column, and -y the row
    sheets: list[Sheet]
    aliases: dict[str, str] = field(default_factory=dict)  # other names in `image_path`, each with its sheet's
    _places: dict[str, Georeference] = field(default_factory=dict)

    @classmethod
    def of(cls, path: Path, images: Sequence[Path], places: Sequence[Georeference], dates: Sequence[int]) -> "Imagery":
        """Put images on one map: in the CRS that they share, or else in longitude and latitude.

        Args:
            dates: a number for each image, which differs where two show the same ground at different times.
        """
        crss = [place.crs if place.is_placed else None for place in places]
        is_shared = all(crs == crss[0] for crs in crss)
        if not (is_shared or all(place.is_on_earth for place in places)):
            odd = next(number for number, place in enumerate(places) if not place.is_on_earth)
            other = next(number for number, crs in enumerate(crss) if crs != crss[odd])
            cause = f"has no place on the Earth, and so cannot share a map with {images[other]}"
            raise FileError(images[odd], f"{cause}. Give it a georeference, or make a survey of each kind")
        crs = crss[0] if is_shared else LONGITUDE_LATITUDE
        sheets = []
        grids: dict[object, tuple[int, Georeference]] = {}
        for number, (image, place, date) in enumerate(zip(images, places, dates, strict=True)):
            mosaic = date if place.is_placed else -1 - number
            a, b, _, d, e, _ = place.transform[:6]
            is_warped = place.control_points or place.rpcs
            key = number if is_warped else (mosaic, str(crss[number]), *(f"{value:.5g}" for value in (a, b, d, e)))
            grid, first = grids.setdefault(key, (len(grids), place))
            origin = [round(value) for value in ~first.transform @ (place.transform @ (0, 0))]
            outline = place.as_drawn.to_map(place.outline(), crs)
            bounds = [*np.nanmin(outline, axis=0).tolist(), *np.nanmax(outline, axis=0).tolist()]
            pixel = math.sqrt(math.prod(place.pixel_size or (abs(place.transform.determinant),)))
            name = relative_name(image, path)
            sheets.append(Sheet(name, place.width, place.height, mosaic, pixel, bounds, grid, origin))
        return cls(path, crs, sheets)

    @classmethod
    def from_note(cls, path: Path, note: dict[str, Any]) -> "Imagery":
        """Undo `to_note`."""
        crs = CRS.from_wkt(note["crs"]) if note["crs"] else None
        return cls(path, crs, [Sheet(**sheet) for sheet in note["sheets"]], note["aliases"])

    def to_note(self) -> dict[str, Any]:
        """Return it as plain values."""
        sheets = list(map(asdict, self.sheets))
        return {"crs": self.crs.to_wkt() if self.crs else None, "sheets": sheets, "aliases": self.aliases}

    def named(self, name: object) -> Sheet | None:
        """Return the sheet that a feature's `image_path` means: by its path, or by a file name that it alone has."""
        return self._by_name.get(str(name).strip().replace("\\", "/").casefold()) if name else None

    def by_sheet(self, names: np.ndarray) -> Iterator[tuple[Sheet | None, np.ndarray]]:
        """Yield each value of a column `image_path` as its sheet, with the rows that have it."""
        rows = defaultdict(list)
        for row, name in enumerate(names):
            rows[name].append(row)
        return ((self.named(name), np.array(own)) for name, own in rows.items())

    @cached_property
    def numbers(self) -> dict[str, int]:
        """The index of each sheet, by its name."""
        return {sheet.name: number for number, sheet in enumerate(self.sheets)}

    def file(self, sheet: Sheet) -> Path:
        """Return where a sheet is now."""
        return named_file(sheet.name, self.path)

    def open(self, sheet: Sheet, settings: PixelSettings | None = None) -> Raster:
        """Open a sheet."""
        return Raster(require_image(self.file(sheet), self.path), settings)

    def sheet_of(self, image: Path) -> Sheet:
        """Return the sheet of a file."""
        if not (sheet := self.named(relative_name(image, self.path)) or self.named(image)):
            raise FileError(image, f"is not one of the images of {self.path}")
        return sheet

    def place(self, sheet: Sheet) -> Georeference:
        """Return the map between a sheet's pixels and its own CRS."""
        if sheet.name not in self._places:
            with self.open(sheet) as raster:
                self._places[sheet.name] = raster.georeference.as_drawn
        return self._places[sheet.name]

    def to_map(self, sheet: Sheet, shapes: Sequence[shapely.Geometry] | np.ndarray, crs: CRS | None) -> np.ndarray:
        """Move shapes (N,) from a sheet's pixels to a layer's CRS."""
        return shapely.orient_polygons(placed(np.array(shapes, object), self.place(sheet), crs))

    def to_pixels(self, sheet: Sheet, shapes: Any, crs: CRS | None) -> Any:
        """Move a shape, or shapes (N,), from a layer's CRS to a sheet's pixels."""
        return shapely.transform(shapes, lambda points: self.place(sheet).to_pixels(points, crs).round(_DECIMALS))

    def from_crs(self, points: np.ndarray, crs: CRS | None) -> np.ndarray:
        """Move points (N, 2) onto the survey's map."""
        return reproject(points, crs, self.crs)

    def near(self, shape: shapely.Geometry) -> list[Sheet]:
        """Return the sheets whose bounds meet a shape on the survey's map."""
        return [self.sheets[number] for number in sorted(self._tree.query(shape, "intersects"))]

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree([shapely.box(*sheet.bounds) for sheet in self.sheets])

    @cached_property
    def _by_name(self) -> dict[str, Sheet | None]:
        names: dict[str, Sheet | None] = {}
        for sheet in self.sheets:
            short = sheet.name.rpartition("/")[2].casefold()
            names[short] = None if short in names else sheet
        names |= {sheet.name.casefold(): sheet for sheet in self.sheets}
        aliases = self.aliases.items()
        return {alias.replace("\\", "/").casefold(): names.get(name.casefold()) for alias, name in aliases} | names


def require_image(image: Path, survey: Path) -> Path:
    """Return an image's path, or say that it has been parted from its survey."""
    if not exists(image):
        raise FileError(survey, f"its image {image} is not there. Move a survey and its imagery together")
    return image


def exists(image: Path) -> bool:
    """Tell whether an image is there: as a file, within an archive, or as a file for each band."""
    return local_file(image).is_file() or bool(band_files(image))
