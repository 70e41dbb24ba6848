"""Read and change single features of a GeoPackage's layer, within a transaction. GDAL can only write whole layers."""

import functools
import sqlite3
import struct
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely
from rasterio.crs import CRS

from rsd2.io.database import decode_shapes
from rsd2.io.layer_records import columns, quoted

_BATCH = 50_000


class Rows(NamedTuple):
    """N features. One with no shape is left out."""

    ids: np.ndarray  # (N,)
    shapes: np.ndarray  # (N,) in the layer's CRS
    values: dict[str, np.ndarray]  # (N,) for each column that was asked for. None where the layer lacks it


class FeatureTable:
    """One layer, as rsd2 wrote it or as a GIS has saved it since."""

    def __init__(self, database: sqlite3.Connection, name: str) -> None:
        self.database = database
        statement = """SELECT table_name, column_name, geometry_type_name, srs_id, organization,
            organization_coordsys_id, definition FROM gpkg_geometry_columns JOIN gpkg_spatial_ref_sys USING (srs_id)
            WHERE table_name = ? COLLATE NOCASE"""
        self.name, self._column, kind, self._crs_id, *crs = database.execute(statement, [name]).fetchone()
        self.has_points = "POINT" in kind.upper()
        self.crs = _crs(*crs)
        self.columns = [column.lower() for column in columns(database, self.name)]
        self._table = quoted(self.name)

    def read(self, *names: str, bounds: Sequence[float] | None = None, most: int = 0, lowest: int = 0) -> Rows:
        """Return the features, with some of their columns.

        Args:
            bounds: x1, y1, x2, y2. Features that do not reach into them may be left out.
            most: take only about so many, evenly.
            lowest: take only so many, with the lowest scores.
        """
        index = f"rtree_{self.name}_{self._column}"
        condition = f"WHERE rowid % {self.last_id // most + 1} = 0" if most else ""
        arguments: list[float] = []
        if bounds is not None and columns(self.database, index):
            within = "maxx >= ? AND maxy >= ? AND minx <= ? AND miny <= ?"
            condition = f"WHERE rowid IN (SELECT id FROM {quoted(index)} WHERE {within})"
            arguments = list(bounds)
        order = f"ORDER BY score, 1 LIMIT {int(lowest)}" if lowest else "ORDER BY 1"
        return _rows(self._select(names, f"{condition} {order}", arguments).fetchall(), names)

    def batches(self, *names: str) -> Iterator[Rows]:
        """Yield all the features, few enough at a time that shapely's shapes do not fill the memory."""
        cursor = self._select(names)
        while rows := cursor.fetchmany(_BATCH):
            yield _rows(rows, names)

    def _select(self, names: Sequence[str], ending: str = "", arguments: Sequence[float] = ()) -> sqlite3.Cursor:
        wanted = ", ".join(quoted(name) if name in self.columns else "NULL" for name in names)
        cursor = self.database.cursor()
        cursor.row_factory = None
        return cursor.execute(f"SELECT rowid, {quoted(self._column)}, {wanted} FROM {self._table} {ending}", arguments)

    @property
    def last_id(self) -> int:
        """The highest id, or 0 if it is empty."""
        return self.database.execute(f"SELECT max(rowid) FROM {self._table}").fetchone()[0] or 0

    @property
    def count(self) -> int:
        """The number of features."""
        return self.database.execute(f"SELECT count(*) FROM {self._table}").fetchone()[0]

    def tally(self, column: str) -> Counter[Any]:
        """Count the features by a column's value."""
        statement = f"SELECT {quoted(column)}, count(*) FROM {self._table} GROUP BY 1"
        return Counter(dict(map(tuple, self.database.execute(statement))))

    def distinct(self, column: str) -> list[Any]:
        """Return a column's values, each once, in the order in which they first come."""
        statement = f"SELECT DISTINCT {quoted(column)} FROM {self._table}"
        return [row[0] for row in self.database.execute(statement)] if column in self.columns else []

    def insert(self, shape: shapely.Geometry, **values: Any) -> int:
        """Add a feature, and return its id."""
        values = self._with_shape(shape, values)
        names = ", ".join(map(quoted, values))
        statement = f"INSERT INTO {self._table} ({names}) VALUES ({', '.join('?' * len(values))})"
        return self.database.execute(statement, list(values.values())).lastrowid or 0

    def update(self, number: int, shape: shapely.Geometry | None = None, **values: Any) -> None:
        """Change a feature. The columns that a user has added keep their values."""
        values = values if shape is None else self._with_shape(shape, values)
        changes = ", ".join(f"{quoted(name)} = ?" for name in values)
        self.database.execute(f"UPDATE {self._table} SET {changes} WHERE rowid = ?", [*values.values(), int(number)])

    def delete(self, numbers: Iterable[int] | None = None) -> None:
        """Delete some features, or all."""
        if numbers is None:
            self.database.execute(f"DELETE FROM {self._table}")
        else:
            self.database.executemany(f"DELETE FROM {self._table} WHERE rowid = ?", [[int(n)] for n in numbers])

    def _with_shape(self, shape: shapely.Geometry, values: dict[str, Any]) -> dict[str, Any]:
        """Add the encoded shape to `values`, and grow the extent that a GIS zooms to."""
        x1, y1, x2, y2 = shape.bounds
        statement = """UPDATE gpkg_contents SET last_change = strftime('%Y-%m-%dT%H:%M:%fZ', 'now'),
            min_x = min(coalesce(min_x, :x1), :x1), min_y = min(coalesce(min_y, :y1), :y1),
            max_x = max(coalesce(max_x, :x2), :x2), max_y = max(coalesce(max_y, :y2), :y2) WHERE table_name = :name"""
        self.database.execute(statement, {"x1": x1, "y1": y1, "x2": x2, "y2": y2, "name": self.name})
        header = struct.pack("<2sBBi", b"GP", 0, 1, self._crs_id)
        return {self._column: header + shapely.to_wkb(shape, output_dimension=2, byte_order=1)} | values


def _rows(rows: list[tuple[Any, ...]], names: Sequence[str]) -> Rows:
    table = np.array([row for row in rows if row[1]], object).reshape(-1, 2 + len(names))
    shapes = decode_shapes(table[:, 1])
    is_drawn = shapely.get_num_coordinates(shapes) > 0
    table = table[is_drawn]
    return Rows(table[:, 0].astype(int), shapes[is_drawn], dict(zip(names, table[:, 2:].T, strict=True)))


@functools.cache
def _crs(organization: str, code: int, definition: str) -> CRS | None:
    if organization.upper() == "EPSG":
        return CRS.from_epsg(code)
    return None if definition == "undefined" or "Undefined" in definition[:30] else CRS.from_wkt(definition)
