"""Keep named values in a GeoPackage, in a table that no GIS lists among its layers."""

import json
import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from rsd2.errors import FileError
from rsd2.io.layer_records import columns, open_to_read

SURVEY_VERSION = 1
OWN_LAYERS = "labels", "plots", "preview"  # that a survey has beside its detections
_TABLE = "rsd2_survey"


def read_note(database: sqlite3.Connection, key: str, default: Any = None) -> Any:
    """Return the bytes, or the value, that was stored under `key`."""
    statement = f"SELECT value FROM {_TABLE} WHERE key = ?"
    row = database.execute(statement, [key]).fetchone() if columns(database, _TABLE) else None
    return default if row is None else row[0] if isinstance(row[0], bytes) else json.loads(row[0])


def has_note(database: sqlite3.Connection, key: str) -> bool:
    """Tell whether anything is stored under `key`, without reading it."""
    statement = f"SELECT 1 FROM {_TABLE} WHERE key = ?"
    return bool(columns(database, _TABLE) and database.execute(statement, [key]).fetchone())


def write_notes(database: sqlite3.Connection, **values: Any) -> None:
    """Store bytes, or values as JSON, within the caller's transaction."""
    if not columns(database, _TABLE):
        database.execute(f"CREATE TABLE {_TABLE} (key TEXT PRIMARY KEY NOT NULL, value BLOB)")
        # GDAL lists a table that is not registered, but passes over a kind of data that it does not know.
        database.execute("INSERT INTO gpkg_contents (table_name, data_type) VALUES (?, ?)", [_TABLE] * 2)
        statement = "INSERT INTO gpkg_extensions VALUES (?, NULL, ?, 'urn:rsd2:survey', 'read-write')"
        database.execute(statement, [_TABLE] * 2)
        values["version"] = SURVEY_VERSION
    rows = [(key, value if isinstance(value, bytes) else json.dumps(value)) for key, value in values.items()]
    database.executemany(f"INSERT OR REPLACE INTO {_TABLE} VALUES (?, ?)", rows)


def is_survey(path: Path) -> bool:
    """Tell whether a file has a survey's layers. A prediction's GeoPackage gets them when it is first opened as one."""
    if path.suffix.lower() == ".gpkg" and os.path.isfile(path):
        with suppress(sqlite3.Error), closing(open_to_read(path)) as database:
            return has_note(database, "imagery")
    return False


def refuse_survey(output: Path) -> None:
    """Raise if a file that is about to be replaced as a whole is a survey."""
    if is_survey(output):
        raise FileError(output, "is a survey, which no command replaces; choose another name")


def relative_name(path: Path, survey: Path) -> str:
    """Return what a survey calls a file: its path from the survey's folder, or in full if it is on another drive."""
    try:
        return Path(os.path.relpath(os.path.abspath(path), os.path.abspath(survey.parent))).as_posix()
    except ValueError:
        return path.absolute().as_posix()


def named_file(name: str, survey: Path) -> Path:
    """Undo `relative_name`."""
    return Path(os.path.abspath(survey.parent / name))
