"""Where an image's pixels lie on the Earth, as GDAL and QGIS place them."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from affine import loadsw
from rasterio import Affine, warp
from rasterio._err import CPLE_BaseError
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.errors import CRSError
from rasterio.transform import GCPTransformer, RPCTransformer

from rsd2.io.rasters.drivers import gdal_settings
from rsd2.io.rasters.drone import Shot, read_shot
from rsd2.io.rasters.sidecars import find_sidecar, world_file

LONGITUDE_LATITUDE = CRS.from_epsg(4326)

_EQUATOR_RADIUS = 6_378_137.0  # metres, of WGS 84
_ECCENTRICITY_SQUARED = 6.69437999e-3
_TRUE_TO_SCALE = 0.01  # where a CRS's units are this near the truth, as UTM's are, they are taken as they are
_STEP = 16  # pixels over which the size of one is measured


@dataclass(frozen=True, eq=False)
class Georeference:
    """The map between an image's pixels and a CRS. Points are (N, 2) as x, y, and NaN where they have no place.

    With control points or RPCs the map is not affine, and `transform` is only the nearest that is.
    """

    width: int
    height: int
    crs: CRS | None = None
    transform: Affine = field(default_factory=Affine.identity)
    control_points: Sequence[GroundControlPoint] = ()
    rpcs: Any = None
    to_stored: Affine = field(default_factory=Affine.identity)  # undoes EXIF rotation, of which those two know nothing
    is_rough: bool = False  # whether it comes from a drone's GPS, and so may be many metres off

    @classmethod
    def of(cls, dataset: Any, size: tuple[int, int], to_stored: Affine, file: Path | None = None) -> "Georeference":
        """A data set's transform, or else its control points, or else its RPCs: the order of gdalwarp.

        A drone's photo that has none of them is placed by its camera.

        Args:
            size: the upright image's width and height.
            file: where to look for what the data set lacks: a world file, a .prj, or EXIF.
        """
        transform = _read_world_file(file) if file and dataset.transform.is_identity else dataset.transform
        if not transform.is_identity and not transform.is_degenerate:
            crs = dataset.crs or (file and _read_prj(file)) or None
            return cls(*size, crs, transform @ to_stored)
        points, crs = dataset.gcps
        if _span_an_area(points):
            crs = crs or dataset.crs or (file and _read_prj(file)) or None
            points = _unwrapped(points) if crs and crs.is_geographic else points
            warped = cls(*size, crs, control_points=points, to_stored=to_stored)
        elif dataset.rpcs:
            warped = cls(*size, LONGITUDE_LATITUDE, rpcs=dataset.rpcs, to_stored=to_stored)
        elif file and dataset.driver == "JPEG" and (shot := read_shot(file)):
            return cls._of_shot(shot, size, to_stored, (dataset.width, dataset.height))
        else:
            return cls(*size, dataset.crs or None)
        outline = warped.outline()
        on_map = warped.to_map(outline)
        if not np.isfinite(on_map).all():
            return cls(*size)
        nearest = Affine(*fit_affine(outline, on_map).ravel().tolist())
        return replace(warped, transform=nearest)

    @classmethod
    def _of_shot(cls, shot: Shot, size: tuple[int, int], to_stored: Affine, stored: tuple[int, int]) -> "Georeference":
        """In the UTM zone of the camera."""
        utm = CRS.from_epsg((32601 if shot.latitude > 0 else 32701) + int((shot.longitude + 180) % 360 // 6))
        around = CRS.from_dict(proj="aeqd", lon_0=shot.longitude, lat_0=shot.latitude, datum="WGS84")
        outline = cls(*size).outline()
        on_map = reproject(shot.offsets(_apply(to_stored, outline) - np.divide(stored, 2)), around, utm)
        if not np.isfinite(on_map).all():
            return cls(*size)
        return cls(*size, utm, Affine(*fit_affine(outline, on_map).ravel().tolist()), is_rough=True)

    @property
    def is_exact(self) -> bool:
        """Whether shapes on a map can be laid over it. A GIS shows any other image in its pixels."""
        return self.is_placed and not self.is_rough

    @property
    def is_placed(self) -> bool:
        """Whether pixels have map coordinates at all, with or without a CRS."""
        return not self.transform.is_identity

    @property
    def as_drawn(self) -> "Georeference":
        """Itself or, for an image with no place, where a GIS draws that: x is the column, and -y the row."""
        return self if self.is_placed else Georeference(self.width, self.height, transform=Affine.scale(1, -1))

    @cached_property
    def is_on_earth(self) -> bool:
        """Whether pixels have a longitude and a latitude. In a site's local grid they have not."""
        if not (self.is_placed and self.crs and (self.crs.is_projected or self.crs.is_geographic)):
            return False
        longitude, latitude = self.to_map(self._middle, LONGITUDE_LATITUDE)[0]
        return bool(np.isfinite(longitude) and abs(latitude) <= 90)

    def within(self, bounds: Sequence[int]) -> "Georeference":
        """That of the image cut, or grown, to x1, y1, x2, y2."""
        x1, y1, x2, y2 = bounds
        shift = Affine.translation(x1, y1)
        moved = {"transform": self.transform @ shift, "to_stored": self.to_stored @ shift}
        return replace(self, width=x2 - x1, height=y2 - y1, **moved)

    def outline(self, points_per_side: int = 4) -> np.ndarray:
        """Points along the image's edge, clockwise from its top left, in pixels."""
        rising = np.arange(points_per_side) / points_per_side
        x = np.concatenate([rising, np.ones_like(rising), 1 - rising, np.zeros_like(rising)])
        return np.column_stack([x * self.width, np.roll(x, points_per_side) * self.height])

    def to_map(self, pixels: np.ndarray, crs: CRS | None = None) -> np.ndarray:
        """Pixels in the image's own CRS, or in `crs`."""
        if not len(pixels):
            return np.zeros((0, 2))
        if self.control_points or self.rpcs:
            columns, rows = _apply(self.to_stored, pixels).T
            with gdal_settings(), self._transformer() as transformer:
                points = np.column_stack(transformer.xy(rows, columns, offset="ul"))
        else:
            points = _apply(self.transform, pixels)
        return points if crs is None else reproject(points, self.crs, crs)

    def to_pixels(self, points: np.ndarray, crs: CRS | None = None) -> np.ndarray:
        """Points of the image's own CRS, or of `crs`, in pixels."""
        if not len(points):
            return np.zeros((0, 2))
        points = np.array(points if crs is None else reproject(points, crs, self.crs), float)
        if period := self._period:  # 181 degrees east is 179 west
            points[:, 0] -= period * np.round((points[:, 0] - _apply(self.transform, self._middle)[0, 0]) / period)
        if not (self.control_points or self.rpcs):
            return _apply(~self.transform, points)
        known = np.isfinite(points).all(axis=1)
        if known.any():
            with gdal_settings(), self._transformer() as transformer:
                rows, columns = transformer.rowcol(*points[known].T.copy(), op=float)
            points[known] = np.column_stack([columns, rows])
        return _apply(~self.to_stored, points)

    def to_other(self, pixels: np.ndarray, other: "Georeference") -> np.ndarray:
        """This image's pixels, in those of another."""
        return other.to_pixels(self.to_map(pixels), self.crs)

    def to_space(self, pixels: np.ndarray) -> np.ndarray:
        """(N, 3): points whose distances are those on the ground. Off the Earth they are x, y, 0 in the own CRS."""
        if self.is_on_earth:
            return geocentric(self.to_map(pixels, LONGITUDE_LATITUDE))
        return np.pad(self.to_map(pixels), ((0, 0), (0, 1)))

    def ground_steps(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """(N, 2): how many metres east and north each of the pixels `ends` lies from its start. North is true north.

        Off the Earth it is the CRS's y axis. Unknown units stay as they are, and north is up in plain pixels.
        """
        if not self.is_on_earth:
            a, b, _, d, e, _ = self.transform[:6] if self.is_placed else (1, 0, 0, 0, -1, 0)
            metres = self._size_by_units[0] / math.hypot(a, d) if self._size_by_units else 1
            return (ends - starts) @ np.array([[a, d], [b, e]]) * metres
        first = self.to_space(starts)
        step = self.to_space(ends) - first
        up = (first + step / 2) / (1, 1, 1 - _ECCENTRICITY_SQUARED)
        east = np.cross((0, 0, 1), up)
        directions = np.stack([east, np.cross(up, east)], axis=1)
        return (directions @ step[..., None])[..., 0] / np.linalg.norm(directions, axis=2)

    @cached_property
    def pixel_size(self) -> tuple[float, float] | None:
        """A pixel's true width and height on the ground in metres, at the image's middle. None if it is not known."""
        by_units = self._size_by_units
        if not self.is_on_earth:
            return by_units
        steps = np.array([[-1, 0], [0, -1], [1, 0], [0, 1]]) * min(_STEP, self.width, self.height) / 2
        ends = self.to_space(self._middle + steps)
        sizes = np.linalg.norm(ends[2:] - ends[:2], axis=1) / np.ptp(steps)
        if not (sizes > 0).all() or (by_units and np.allclose(sizes, by_units, rtol=_TRUE_TO_SCALE, atol=0)):
            return by_units
        return float(sizes[0]), float(sizes[1])

    @cached_property
    def _size_by_units(self) -> tuple[float, float] | None:
        if not self.is_placed or not self.crs or self.crs.is_geographic:
            return None
        try:
            unit, metres = self.crs.units_factor
        except CRSError:
            return None
        a, b, _, d, e, _ = self.transform[:6]
        return None if unit == "unknown" else (math.hypot(a, d) * metres, math.hypot(b, e) * metres)

    @property
    def _middle(self) -> np.ndarray:
        return np.array([[self.width / 2, self.height / 2]])

    @cached_property
    def _period(self) -> float:
        """The distance in x once around the Earth, where the image may reach past the edge of its CRS. Otherwise 0."""
        if not self.is_on_earth:
            return 0.0
        assert self.crs is not None
        if self.crs.is_geographic:
            return float(round(2 * math.pi / self.crs.units_factor[1], 6))
        corners = self.to_map(self.outline(1))
        back = reproject(reproject(corners, self.crs, LONGITUDE_LATITUDE), LONGITUDE_LATITUDE, self.crs)
        jump = np.nan_to_num(np.abs(back - corners)[:, 0]).max()
        return float(jump) if jump > _EQUATOR_RADIUS else 0.0

    def _transformer(self) -> Any:
        if self.rpcs:
            return RPCTransformer(
                self.rpcs, RPC_HEIGHT=self.rpcs.height_off, RPC_PIXEL_ERROR_THRESHOLD=0.001, RPC_MAX_ITERATIONS=50
            )
        return GCPTransformer(list(self.control_points))


def reproject(points: np.ndarray, source: CRS | None, target: CRS | None) -> np.ndarray:
    """Points (N, 2) in another CRS. Those that it does not cover become NaN, as do all if no way leads to it."""
    if source is target or not len(points) or source == target:
        return points
    result = np.full(points.shape, np.nan)
    known = np.flatnonzero(np.isfinite(points).all(axis=1)) if source and target else np.zeros(0, int)
    batches = [known] if len(known) else []
    with gdal_settings():
        while batches:
            rows = batches.pop()
            try:
                result[rows] = np.column_stack(warp.transform(source, target, *points[rows].T.tolist()))
            except CPLE_BaseError as error:  # one point can fail them all
                if "coordinate operations" in str(error) or "celestial" in str(error):
                    break
                batches += np.array_split(rows, 2) if len(rows) > 1 else []
    return np.where(np.isfinite(result), result, np.nan)


def geocentric(degrees: np.ndarray) -> np.ndarray:
    """Longitudes and latitudes (N, 2) as metres (N, 3) from the Earth's centre, which know no pole or date line."""
    longitude, latitude = np.radians(degrees).T
    radius = _EQUATOR_RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    from_axis = radius * np.cos(latitude)
    height = radius * (1 - _ECCENTRICITY_SQUARED) * np.sin(latitude)
    return np.column_stack([from_axis * np.cos(longitude), from_axis * np.sin(longitude), height])


def fit_affine(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The matrix (2, 3) that takes the points `source` nearest to `target`."""
    linear = np.linalg.lstsq(source - source.mean(axis=0), target - target.mean(axis=0), rcond=None)[0].T
    return np.column_stack([linear, target.mean(axis=0) - linear @ source.mean(axis=0)])


def _apply(transform: Affine, points: np.ndarray) -> np.ndarray:
    return np.column_stack(transform @ tuple(np.asarray(points, float).T))


def _span_an_area(points: Sequence[GroundControlPoint]) -> bool:
    table = np.array([(point.col, point.row, point.x, point.y) for point in points]).reshape(-1, 2, 2)
    if len(table) < 3 or not np.isfinite(table).all():
        return False
    return bool((np.linalg.matrix_rank((table - table[0]).swapaxes(0, 1)) == 2).all())


def _unwrapped(points: Sequence[GroundControlPoint]) -> list[GroundControlPoint]:
    """With longitudes that run on across the date line."""
    first = points[0].x
    return [GroundControlPoint(p.row, p.col, p.x - 360 * round((p.x - first) / 360), p.y, p.z) for p in points]


def _read_world_file(image: Path) -> Affine:
    """One that GDAL has missed for its letter case. With none, the identity."""
    file = world_file(image)
    with suppress(ValueError):
        if file and file.stat().st_size < 2**16:
            return loadsw(file.read_text(encoding="utf-8-sig"))
    return Affine.identity()


def _read_prj(image: Path) -> CRS | None:
    """The CRS that goes with a world file. It is only ever read as WKT: GDAL would follow a path or a URL."""
    file = find_sidecar(image, ".prj")
    if file is None:
        return None
    with file.open("rb") as content:
        data = content.read(2**16)
    text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    try:
        with gdal_settings():
            crs = CRS.from_wkt(text.strip())
            code = crs.to_epsg()
    except CRSError:
        return None
    return CRS.from_epsg(code) if code else crs
