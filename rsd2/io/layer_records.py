"""The records of rsd2's layers. They are rows of the GeoPackage's own metadata tables, and so go wherever it goes."""

import hashlib
import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path, PurePath
from urllib.parse import quote

from rsd2.errors import FileError
from rsd2.io.provenance import Record, kind_in

_STANDARD = "urn:rsd2:record"
_TABLES = {
    "gpkg_metadata": """id INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL, md_scope TEXT NOT NULL DEFAULT 'dataset',
        md_standard_uri TEXT NOT NULL, mime_type TEXT NOT NULL DEFAULT 'text/xml', metadata TEXT NOT NULL DEFAULT ''""",
    "gpkg_metadata_reference": """reference_scope TEXT NOT NULL, table_name TEXT, column_name TEXT,
        row_id_value INTEGER, timestamp DATETIME NOT NULL DEFAULT (strftime('%Y-%m-%dT%H:%M:%fZ','now')),
        md_file_id INTEGER NOT NULL REFERENCES gpkg_metadata(id), md_parent_id INTEGER REFERENCES gpkg_metadata(id)""",
}
_EXTENSION = "gpkg_metadata", "http://www.geopackage.org/spec120/#extension_metadata", "read-write"
_RECORDS_OF_LAYER = """FROM gpkg_metadata JOIN gpkg_metadata_reference ON id = md_file_id
    WHERE md_standard_uri = ? AND table_name = ? COLLATE NOCASE"""


def read_layer_records(path: Path) -> dict[str, Record | None]:
    """For each layer of features, its record, or None if it is the user's. The file is only read."""
    try:
        with closing(open_to_read(path)) as database:
            return layer_records(database)
    except sqlite3.OperationalError as error:  # locked or out of reach: its detections must not pass for labels
        raise FileError(path, f"cannot be read: {error}") from error
    except sqlite3.Error:  # whoever reads its features will say why
        return {}


def has_tiles(path: Path) -> bool:
    """Tell whether a GeoPackage holds a raster."""
    with suppress(sqlite3.Error), closing(open_to_read(path)) as database:
        statement = "SELECT 1 FROM gpkg_contents WHERE data_type IN ('tiles', '2d-gridded-coverage')"
        return database.execute(statement).fetchone() is not None
    return False


def open_to_read(path: Path) -> sqlite3.Connection:
    """A connection that changes nothing, in the file or beside it."""
    # With no -wal file, SQLite would make one beside a file that a GIS left in that mode.
    mode = "mode=ro" if Path(f"{path.resolve()}-wal").exists() else "immutable=1"
    return sqlite3.connect(f"{sqlite_uri(path.absolute())}?{mode}", uri=True)


def sqlite_uri(path: PurePath) -> str:
    """For an absolute path. SQLite refuses the host that `as_uri` gives a network share, so that stays in the path."""
    text = path.as_posix()
    return "file://" + quote(os.fsencode(text if text.startswith("/") else f"/{text}"), safe="/:")


def layer_records(database: sqlite3.Connection) -> dict[str, Record | None]:
    """As `read_layer_records`. A layer with only a description has a record with no digest."""
    if not columns(database, "gpkg_contents"):
        return {}
    rows = database.execute("SELECT table_name, description FROM gpkg_contents WHERE data_type = 'features'").fetchall()
    kinds = {name: kind_in(text or "") for name, text in rows}
    return {name: _stored(database, name) or (Record(kind) if kind else None) for name, kind in kinds.items()}


def layer_digest(database: sqlite3.Connection, name: str) -> str:
    """Stands for a layer's columns and features, but not for its style or how the file stores them."""
    digest = hashlib.sha256(repr(columns(database, name)).encode())
    for row in database.execute(f"SELECT * FROM {quoted(name)} ORDER BY 1"):
        digest.update(repr(tuple(row)).encode())
    return digest.hexdigest()[:16]


def store_layer_record(database: sqlite3.Connection, name: str, record: Record) -> None:
    """Within the caller's transaction."""
    for table, definition in _TABLES.items():
        if not columns(database, table):
            database.execute(f"CREATE TABLE {table} ({definition})")
            database.execute("INSERT INTO gpkg_extensions VALUES (?, NULL, ?, ?, ?)", [table, *_EXTENSION])
    statement = "INSERT INTO gpkg_metadata (md_standard_uri, mime_type, metadata) VALUES (?, 'application/json', ?)"
    number = database.execute(statement, [_STANDARD, record.dump()]).lastrowid
    statement = "INSERT INTO gpkg_metadata_reference (reference_scope, table_name, md_file_id) VALUES ('table', ?, ?)"
    database.execute(statement, [name, number])


def delete_layer_record(database: sqlite3.Connection, name: str) -> None:
    """Within the caller's transaction."""
    if all(columns(database, table) for table in _TABLES):
        for (number,) in database.execute(f"SELECT id {_RECORDS_OF_LAYER}", [_STANDARD, name]).fetchall():
            database.execute("DELETE FROM gpkg_metadata_reference WHERE md_file_id = ?", [number])
            database.execute("DELETE FROM gpkg_metadata WHERE id = ?", [number])


def columns(database: sqlite3.Connection, table: str) -> list[str]:
    """Empty if there is no such table."""
    return [row[0] for row in database.execute("SELECT name FROM pragma_table_info(?)", [table])]


def quoted(name: str) -> str:
    """As a name in SQL."""
    return '"' + name.replace('"', '""') + '"'


def _stored(database: sqlite3.Connection, name: str) -> Record | None:
    if not all(columns(database, table) for table in _TABLES):
        return None
    row = database.execute(f"SELECT metadata {_RECORDS_OF_LAYER}", [_STANDARD, name]).fetchone()
    return Record.parse(row[0]) if row else None
