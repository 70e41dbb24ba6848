"""The finished tiles of a run, kept on disk so that the same command can carry on after a kill."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from rsd2.errors import FileError
from rsd2.structures.detections import Detections

PROGRESS_VERSION = 1


class Progress:
    """An SQLite file. A scene's `key` stands for all that its detections depend on. With no path, it is in memory."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        try:
            self._open()
        except sqlite3.DatabaseError:  # it holds nothing that cannot be computed again
            self.discard()
            with self._errors():
                self._open()

    def _open(self) -> None:
        self._database = sqlite3.connect(self.path or ":memory:", isolation_level=None)
        self._database.executescript(
            f"""PRAGMA user_version = {PROGRESS_VERSION};
            CREATE TABLE IF NOT EXISTS tiles (key TEXT, number INTEGER, boxes BLOB, PRIMARY KEY (key, number))"""
        )

    def finished(self, key: str) -> set[int]:
        with self._errors():
            return {number for (number,) in self._database.execute("SELECT number FROM tiles WHERE key = ?", [key])}

    def add(self, key: str, number: int, found: Detections) -> None:
        rows = np.column_stack(found).astype("<f8").tobytes()
        with self._errors():
            self._database.execute("INSERT OR REPLACE INTO tiles VALUES (?, ?, ?)", [key, number, rows])

    def read(self, key: str) -> list[Detections]:
        with self._errors():
            blobs = self._database.execute("SELECT boxes FROM tiles WHERE key = ? ORDER BY number", [key]).fetchall()
        tables = (np.frombuffer(blob, "<f8").reshape(-1, 6) for (blob,) in blobs)
        return [Detections(rows[:, :4], rows[:, 4], rows[:, 5].astype(np.int64)) for rows in tables]

    def close(self) -> None:
        if hasattr(self, "_database"):
            self._database.close()

    def discard(self) -> None:
        self.close()
        if self.path:
            self.path.unlink(missing_ok=True)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise FileError(self.path or "", f"cannot keep the finished tiles: {error}") from error
