"""Open a GeoPackage as the SQLite database that it is, while a GIS or another rsd2 may have it open too."""

import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import shapely

from rsd2.errors import FileError
from rsd2.io.layer_records import columns

_LOCK_SECONDS = 10  # how long to wait for a GIS that is writing
_ENVELOPE_BYTES = 0, 32, 48, 48, 64  # by the code in a geometry's header


class BusyError(FileError):
    """Another program is writing the file, so the same call may work later."""


@contextmanager
def transaction(path: Path, scratch: Path | None = None) -> Iterator[sqlite3.Connection]:
    """Yield a connection whose changes are all on disk after the block, or else none."""
    with connect(path, scratch) as database:
        database.execute("PRAGMA cache_spill = OFF")  # the file itself is then untouched until the commit
        database.execute("BEGIN IMMEDIATE")
        yield database
        database.execute("COMMIT")


@contextmanager
def connect(path: Path, scratch: Path | None = None) -> Iterator[sqlite3.Connection]:
    """Connect to `path`, or to the `scratch` file that will become it. Closing rolls back what was not committed."""
    file = (scratch or path).absolute()
    if not file.is_file():  # SQLite would make it
        raise FileError(path, "no such file")
    try:
        with closing(sqlite3.connect(os.fsencode(file), _LOCK_SECONDS, isolation_level=None)) as database:
            database.row_factory = sqlite3.Row
            if not columns(database, "gpkg_contents"):
                raise FileError(path, "is not a GeoPackage, so it is left as it is; choose another name")
            _add_index_functions(database)
            yield database
    except sqlite3.OperationalError as error:
        if "locked" not in str(error):
            raise FileError(path, f"cannot be written: {error}") from error
        advice = "save or stop any edits in the program that has it open, or close it there"
        raise BusyError(path, f"cannot be written: {error}; {advice}") from error
    except sqlite3.Error as error:
        raise FileError(path, f"is not a sound GeoPackage ({error}), so it is left as it is") from error


def decode_shapes(blobs: Iterable[bytes]) -> np.ndarray:
    """Return shapely's shapes (N,) for the values of a geometry column."""
    bare = [blob[8 + _ENVELOPE_BYTES[min(4, blob[3] >> 1 & 7)] :] for blob in blobs]
    return shapely.from_wkb(np.array(bare, object), on_invalid="fix")


def _add_index_functions(database: sqlite3.Connection) -> None:
    """Add the functions that the triggers of a spatial index call."""
    database.create_function("ST_IsEmpty", 1, lambda blob: decode_shapes([blob])[0].is_empty)
    for number, edge in enumerate(("MinX", "MinY", "MaxX", "MaxY")):
        database.create_function(f"ST_{edge}", 1, lambda blob, number=number: decode_shapes([blob])[0].bounds[number])
