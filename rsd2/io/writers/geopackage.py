"""Put rsd2's layers into a GeoPackage that holds the user's own, and that a GIS may have open.

The file is changed in place, in one SQLite transaction. Replacing it would part it from its -wal file and from
whoever has it open.
"""

import re
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from rsd2.errors import FileError, Rsd2Error
from rsd2.io.database import connect, transaction
from rsd2.io.files import atomic_path
from rsd2.io.layer_records import columns, delete_layer_record, layer_digest, layer_records, quoted, store_layer_record
from rsd2.io.outputs import NOT_OWN, locked
from rsd2.io.provenance import Groups, Record
from rsd2.io.survey.notes import OWN_LAYERS, has_note

DEFAULT_LAYER = "detections"

_TURN_SECONDS = 600  # how long to wait for an rsd2 that is writing other layers
_FIRST_CUSTOM_CRS = 100_000  # GDAL's own habit
# The tables with a row for each layer: those that a new layer needs, in order, and then those that tools may add.
_REGISTERS = ("gpkg_contents", "gpkg_geometry_columns", "gpkg_extensions", "gpkg_ogr_contents")
_ANNOTATIONS = ("gpkg_data_columns", "gpkg_metadata_reference")


@dataclass(frozen=True)
class OutputLayers:
    """The layers that a command is about to write under one name: that one, or one for each CRS."""

    path: Path
    name: str
    kind: str
    overwrite: bool = False

    @property
    def description(self) -> str:
        """What a GIS shows of them. It also tells them from rsd2's other layers that have a similar name."""
        return f"{self.kind}, which replaces them when it writes the layer {self.name} again"

    @property
    def version(self) -> str:
        """The version of GeoPackage for their draft, since each has its own triggers. GDAL 3.6 warns of 1.4."""
        if _is_new(self.path):
            return "1.3"
        with connect(self.path) as database:
            return version_of(database)

    def check(self) -> None:
        """Raise if writing them would lose something of the user's."""
        if not _is_new(self.path):
            with connect(self.path) as database:
                self._replaced(database, [self.name])

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Around all the work for them: check them, and keep other runs out. Those may write other layers."""
        self.check()
        with locked(self.path, self.name.lower()):
            yield

    def replace_with(self, draft: Path, images: Groups = ()) -> None:
        """Move every layer of `draft` in. A failure or a kill leaves the file as it was."""
        with locked(self.path, seconds=_TURN_SECONDS), closing(sqlite3.connect(draft)) as source:
            source.row_factory = sqlite3.Row
            names = list(layer_records(source))
            if _is_new(self.path):
                for suffix in ("-wal", "-shm", "-journal"):  # those of a deleted file would be applied to the new one
                    Path(f"{self.path.resolve()}{suffix}").unlink(missing_ok=True)
                with atomic_path(self.path) as scratch:
                    shutil.copyfile(draft, scratch)
                    with transaction(self.path, scratch) as target:
                        self._record(target, names, images)
                return
            with transaction(self.path) as target:
                for name in self._replaced(target, names):
                    drop_layer(target, name, is_for_good=name not in names)
                for name in names:
                    copy_layer(source, target, name)
                self._record(target, names, images)

    def _record(self, database: sqlite3.Connection, names: list[str], images: Groups) -> None:
        for name in names:
            delete_layer_record(database, name)
            store_layer_record(database, name, Record(self.kind, {"": [layer_digest(database, name)]}, images))

    def _replaced(self, database: sqlite3.Connection, names: list[str]) -> list[str]:
        """The tables that give way to layers of these `names`. One that the user has renamed is not among them."""
        records = layer_records(database)
        is_named_after = re.compile(re.escape(self.name) + r"(_epsg_\d+|_\d\d?)?", re.IGNORECASE).fullmatch
        replaced = [
            name
            for name, text in database.execute("SELECT table_name, description FROM gpkg_contents").fetchall()
            if name.lower() in map(str.lower, names)
            or (is_named_after(name) and (text or "").lower().endswith(f"the layer {self.name} again".lower()))
        ]
        for name in names:
            if columns(database, name) and name.lower() not in map(str.lower, records):
                raise FileError(
                    self.path, f"its table {name} is no layer of features; choose another name with --layer"
                )
        for name in replaced:
            record = records.get(name)
            if name.lower() in OWN_LAYERS and has_note(database, "imagery"):
                raise FileError(self.path, f"its layer {name} is a survey's, which no command replaces")
            if self.overwrite:
                continue
            if not (record and record.kind == self.kind and record.matches(layer_digest(database, name))):
                remedy = "Rename it, choose another name with --layer, or add --overwrite"
                raise FileError(self.path, f"its layer {name} {NOT_OWN}. {remedy}")
        return replaced


def version_of(database: sqlite3.Connection) -> str:
    """Return the version of GeoPackage in which to draft a layer for this file."""
    return "1.4" if database.execute("PRAGMA user_version").fetchone()[0] >= 10400 else "1.3"


def check_layer_name(layer: str) -> None:
    """Refuse a name that a GeoPackage cannot hold."""
    is_text = isinstance(layer, str) and layer.isprintable() and re.match(r"\w", layer)
    if not is_text or layer.lower().startswith(("gpkg", "rtree_", "sqlite_")):
        cause = "must start with a letter or a digit, and not with gpkg, rtree_ or sqlite_"
        raise Rsd2Error(f"a layer's name {cause}, but is {layer!r}")


def _is_new(path: Path) -> bool:
    return not path.exists() or not path.stat().st_size


def drop_layer(database: sqlite3.Connection, name: str, *, is_for_good: bool) -> None:
    """Delete a layer. What the user has noted about it stays, if it comes back under its name."""
    statement = "SELECT column_name FROM gpkg_geometry_columns WHERE table_name = ? COLLATE NOCASE"
    (geometry_column,) = database.execute(statement, [name]).fetchone()
    delete_layer_record(database, name)
    for table in (name, f"rtree_{name}_{geometry_column}"):
        database.execute(f"DROP TABLE IF EXISTS {quoted(table)}")
    for register in _REGISTERS + (_ANNOTATIONS if is_for_good else ()):
        if columns(database, register):
            database.execute(f"DELETE FROM {register} WHERE table_name = ? COLLATE NOCASE", [name])


def copy_layer(source: sqlite3.Connection, target: sqlite3.Connection, name: str) -> None:
    """Copy a layer that GDAL wrote, with its CRS and its index, within the target's transaction."""
    (old_id,) = source.execute("SELECT srs_id FROM gpkg_contents WHERE table_name = ?", [name]).fetchone()
    crs_id = _copy_crs(source, target, old_id)
    for register in _REGISTERS:
        if not columns(target, register):
            _create(source, target, register)
        for row in source.execute(f"SELECT * FROM {register} WHERE table_name = ?", [name]):
            _insert(target, register, dict(row) | {"srs_id": crs_id})

    def with_crs_id(geometry: bytes) -> bytes:
        return geometry[:4] + crs_id.to_bytes(4, "little" if geometry[3] & 1 else "big", signed=True) + geometry[8:]

    index = f"rtree_{name}_geom"
    for table in (name, index):
        _create(source, target, table)
        rows = source.execute(f"SELECT * FROM {quoted(table)}")
        values = ((row[0], with_crs_id(row[1]), *row[2:]) for row in rows) if table == name else map(tuple, rows)
        target.executemany(f"INSERT INTO {quoted(table)} VALUES ({','.join('?' * len(rows.description))})", values)
    # Last, or they would index each feature again.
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
    known = [column for column in columns(database, table) if column in values]
    statement = f"INSERT INTO {table} ({','.join(map(quoted, known))}) VALUES ({','.join('?' * len(known))})"
    database.execute(statement, [values[column] for column in known])
