"""Put rsd2's layers into a GeoPackage that holds the user's own, and that a GIS may have open.

The file is changed in place, in one SQLite transaction. Replacing it would part it from its -wal file and from
whoever has it open.
"""

import os
import re
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from rsd2.errors import FileError, Rsd2Error
from rsd2.io.files import atomic_path
from rsd2.io.provenance import LAYER_FIELDS, MARK, MEASURE_FIELDS

DEFAULT_LAYER = "detections"
DETECTIONS_TITLE = f"Detections {MARK}"
MEASURED_TITLE = f"Detections with their length, width and bearing, {MARK}"  # a user may add such columns too

_LOCK_SECONDS = 10  # how long to wait for a GIS that is writing
_FIRST_CUSTOM_CRS = 100_000  # GDAL's own habit
# The tables with a row for each layer: those that a new layer needs, in order, and then those that tools may add.
_REGISTERS = ("gpkg_contents", "gpkg_geometry_columns", "gpkg_extensions", "gpkg_ogr_contents")
_ANNOTATIONS = ("gpkg_data_columns", "gpkg_metadata_reference")


class _Own(NamedTuple):
    """The layers that rsd2 writes under one name, and their attributes."""

    name: str
    fields: tuple[str, ...]


def description(layer: str, title: str = DETECTIONS_TITLE) -> str:
    """What marks the layers that were written under this name as rsd2's."""
    return f"{title}, which replaces them when it writes the layer {layer} again"


def check_layer_name(layer: str) -> None:
    """Refuse a name that a GeoPackage cannot hold."""
    is_text = isinstance(layer, str) and layer.isprintable() and re.match(r"\w", layer)
    if not is_text or layer.lower().startswith(("gpkg", "rtree_", "sqlite_")):
        cause = "must start with a letter or a digit, and not with gpkg, rtree_ or sqlite_"
        raise Rsd2Error(f"a layer's name {cause}, but is {layer!r}")


def check_geopackage(path: Path, layer: str, fields: tuple[str, ...] = LAYER_FIELDS) -> None:
    """Refuse now what `replace_own_layers` would refuse after all the work."""
    if not _is_new(path):
        with _connect(path) as database:
            _refuse_users_tables(database, path, [layer], _Own(layer, fields))


def own_descriptions(path: Path) -> dict[str, str]:
    """For each layer of features, what marks it as rsd2's, or "" if it is the user's. The file is only read."""
    # With no -wal file, SQLite would make one beside a file that a GIS left in that mode.
    mode = "mode=ro" if Path(f"{path.resolve()}-wal").exists() else "immutable=1"
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True)) as database:
            rows = database.execute("SELECT table_name, description FROM gpkg_contents WHERE data_type = 'features'")
            return {name: (text or MARK) if _is_marked(database, name, text) else "" for name, text in rows.fetchall()}
    except sqlite3.Error:  # whoever reads its features will say why
        return {}


def replace_own_layers(path: Path, draft: Path, layer: str, fields: tuple[str, ...] = LAYER_FIELDS) -> None:
    """Move every layer of `draft` into `path`, in place of those that rsd2 wrote there under the name `layer`."""
    own = _Own(layer, fields)
    if _is_new(path):
        for suffix in ("-wal", "-shm", "-journal"):  # those of a deleted file would be applied to the new one
            Path(f"{path.resolve()}{suffix}").unlink(missing_ok=True)
        with atomic_path(path) as scratch:
            shutil.copyfile(draft, scratch)
        return
    with _connect(path) as target, closing(sqlite3.connect(draft)) as source:
        source.row_factory = sqlite3.Row
        names = [row["table_name"] for row in source.execute("SELECT table_name FROM gpkg_contents")]
        target.execute("PRAGMA cache_spill = OFF")  # the file itself is then untouched until the commit
        target.execute("BEGIN IMMEDIATE")
        _refuse_users_tables(target, path, names, own)
        for name in _own_layers(target, own):
            _drop_layer(target, name, is_for_good=name not in names)
        for name in names:
            _copy_layer(source, target, name)
        target.execute("COMMIT")


def _is_marked(database: sqlite3.Connection, name: str, text: str | None) -> bool:
    """Whether rsd2 wrote a layer with this description.

    Version 0.1 wrote none, and always a whole file of GeoPackage 1.3. In any other file, such a layer is a user's copy.
    """
    if text:
        return MARK in text
    (marked,) = database.execute("SELECT count(*) FROM gpkg_contents WHERE instr(description, ?)", [MARK]).fetchone()
    is_from_then = not marked and database.execute("PRAGMA user_version").fetchone()[0] == 10300
    is_named_so = re.fullmatch(rf"{DEFAULT_LAYER}(_epsg_\d+)?", name) is not None
    return is_from_then and is_named_so and tuple(_columns(database, name)[2:]) == LAYER_FIELDS


def _is_new(path: Path) -> bool:
    return not path.exists() or not path.stat().st_size


@contextmanager
def _connect(path: Path) -> Iterator[sqlite3.Connection]:
    """Closing rolls back what was not committed."""
    try:
        with closing(sqlite3.connect(os.fsencode(path.absolute()), _LOCK_SECONDS, isolation_level=None)) as database:
            database.row_factory = sqlite3.Row
            if not _columns(database, "gpkg_contents"):
                raise FileError(path, "is not a GeoPackage, so it is left as it is; choose another name")
            yield database
    except sqlite3.OperationalError as error:
        advice = (
            "; save or stop any edits in the program that has it open, or close it there"
            if "locked" in str(error)
            else ""
        )
        raise FileError(path, f"cannot be written: {error}{advice}") from error
    except sqlite3.Error as error:
        raise FileError(path, f"is not a sound GeoPackage ({error}), so it is left as it is") from error


def _is_named_after(name: str, layer: str) -> bool:
    return re.fullmatch(re.escape(layer) + r"(_epsg_\d+|_\d\d?)?", name, re.IGNORECASE) is not None


def _own_layers(database: sqlite3.Connection, own: _Own) -> list[str]:
    """A layer that the user has renamed, or added a column to, is the user's from then on."""
    return [
        name
        for name, text in database.execute("SELECT table_name, description FROM gpkg_contents").fetchall()
        if _is_named_after(name, own.name)
        and (not text or text.lower().endswith(description(own.name, title="").lower()))
        and _is_marked(database, name, text)
        and tuple(_columns(database, name)[2:]) == own.fields + MEASURE_FIELDS * (text or "").startswith(MEASURED_TITLE)
    ]


def _refuse_users_tables(database: sqlite3.Connection, path: Path, names: list[str], own: _Own) -> None:
    replaced = {name.lower() for name in _own_layers(database, own)}
    for name in names:
        if _columns(database, name) and name.lower() not in replaced:
            cause = f"its layer {name} holds data that rsd2 did not write, and is left as it is"
            raise FileError(path, f"{cause}; choose another name with --layer")


def _drop_layer(database: sqlite3.Connection, name: str, *, is_for_good: bool) -> None:
    """What the user has noted about a layer stays, if it comes back under its name."""
    geometry_column = _columns(database, name)[1]
    for table in (name, f"rtree_{name}_{geometry_column}"):
        database.execute(f"DROP TABLE IF EXISTS {_quoted(table)}")
    for register in _REGISTERS + (_ANNOTATIONS if is_for_good else ()):
        if _columns(database, register):
            database.execute(f"DELETE FROM {register} WHERE table_name = ? COLLATE NOCASE", [name])


def _copy_layer(source: sqlite3.Connection, target: sqlite3.Connection, name: str) -> None:
    (old_id,) = source.execute("SELECT srs_id FROM gpkg_contents WHERE table_name = ?", [name]).fetchone()
    crs_id = _copy_crs(source, target, old_id)
    for register in _REGISTERS:
        if not _columns(target, register):
            _create(source, target, register)
        for row in source.execute(f"SELECT * FROM {register} WHERE table_name = ?", [name]):
            _insert(target, register, dict(row) | {"srs_id": crs_id})

    def with_crs_id(geometry: bytes) -> bytes:
        return geometry[:4] + crs_id.to_bytes(4, "little" if geometry[3] & 1 else "big", signed=True) + geometry[8:]

    index = f"rtree_{name}_geom"
    for table in (name, index):
        _create(source, target, table)
        rows = source.execute(f"SELECT * FROM {_quoted(table)}")
        values = ((row[0], with_crs_id(row[1]), *row[2:]) for row in rows) if table == name else map(tuple, rows)
        target.executemany(f"INSERT INTO {_quoted(table)} VALUES ({','.join('?' * len(rows.description))})", values)
    # Last, since they call functions that only a GIS has.
    for (trigger,) in source.execute("SELECT sql FROM sqlite_master WHERE type = 'trigger' AND tbl_name = ?", [name]):
        target.execute(trigger)


def _copy_crs(source: sqlite3.Connection, target: sqlite3.Connection, old_id: int) -> int:
    """The id that `target` has for this CRS, once it has one. Each file numbers its custom ones for itself."""
    crs = dict(source.execute("SELECT * FROM gpkg_spatial_ref_sys WHERE srs_id = ?", [old_id]).fetchone())
    if crs["definition"] == "undefined":  # it has no WKT 1
        crs["definition"] = crs.get("definition_12_063", "undefined")
    known = target.execute("SELECT * FROM gpkg_spatial_ref_sys").fetchall()
    code = crs["organization"].upper(), crs["organization_coordsys_id"]
    for row in known:
        has_same_code = code[0] != "NONE" and code == (row["organization"].upper(), row["organization_coordsys_id"])
        if has_same_code or row["definition"] == crs["definition"]:
            return int(row["srs_id"])
    taken = [row["srs_id"] for row in known]
    crs["srs_id"] = max(*taken, _FIRST_CUSTOM_CRS) + 1 if old_id in taken else old_id
    _insert(target, "gpkg_spatial_ref_sys", {"definition_12_063": "undefined"} | crs)
    return int(crs["srs_id"])


def _create(source: sqlite3.Connection, target: sqlite3.Connection, table: str) -> None:
    target.execute(source.execute("SELECT sql FROM sqlite_master WHERE name = ?", [table]).fetchone()[0])


def _insert(database: sqlite3.Connection, table: str, values: dict[str, object]) -> None:
    """Of the values, those that the table has a column for."""
    columns = [column for column in _columns(database, table) if column in values]
    statement = f"INSERT INTO {table} ({','.join(map(_quoted, columns))}) VALUES ({','.join('?' * len(columns))})"
    database.execute(statement, [values[column] for column in columns])


def _columns(database: sqlite3.Connection, table: str) -> list[str]:
    """Empty if there is no such table."""
    return [row[0] for row in database.execute("SELECT name FROM pragma_table_info(?)", [table])]


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
