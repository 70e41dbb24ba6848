"""Keep the finished work of a run on disk, so that the same command can carry on after a kill."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rsd2.errors import FileError

PROGRESS_VERSION = 2


class Progress:
    """An SQLite file of numbered results under keys. A key stands for all that its results depend on.

    With no path, it is in memory.
    """

    def __init__(self, path: Path | None) -> None:
        self.path = path
        with self._errors():
            try:
                self._open()
            except sqlite3.OperationalError:  # locked or out of reach, which is no reason to give it up
                raise
            except sqlite3.DatabaseError:  # damaged, and it holds nothing that cannot be computed again
                self.discard()
                self._open()

    def _open(self) -> None:
        self._database = sqlite3.connect(
            os.fsencode(self.path.absolute()) if self.path else ":memory:", isolation_level=None
        )
        self._database.executescript(
            f"""PRAGMA user_version = {PROGRESS_VERSION};
            CREATE TABLE IF NOT EXISTS tiles (key TEXT, number INTEGER, boxes BLOB, PRIMARY KEY (key, number))"""
        )

    def finished(self, key: str) -> set[int]:
        """Return the numbers that have a result."""
        with self._errors():
            return {number for (number,) in self._database.execute("SELECT number FROM tiles WHERE key = ?", [key])}

    def add(self, key: str, number: int, result: bytes) -> None:
        """Keep a result, for good once this returns."""
        with self._errors():
            self._database.execute("INSERT OR REPLACE INTO tiles VALUES (?, ?, ?)", [key, number, result])

    def read(self, key: str) -> Iterator[tuple[int, bytes]]:
        """Return each number and its result, in order."""
        with self._errors():
            yield from self._database.execute("SELECT number, boxes FROM tiles WHERE key = ? ORDER BY number", [key])

    def forget(self, key: str) -> None:
        """Free the room of results that have served."""
        with self._errors():
            self._database.execute("DELETE FROM tiles WHERE key = ?", [key])

    def close(self) -> None:
        """Let go of the file, and keep it for the next try."""
        if hasattr(self, "_database"):
            self._database.close()

    def discard(self) -> None:
        """Delete the file."""
        self.close()
        if self.path:
            self.path.unlink(missing_ok=True)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise FileError(self.path or "", f"cannot keep the finished tiles: {error}") from error
