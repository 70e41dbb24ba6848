"""Keep a survey's model within its file, so that it moves with the survey, and no later run can replace it."""

import sqlite3
from pathlib import Path

from rsd2.arguments import SHIPPED_MODEL
from rsd2.io.cache import cache_folder
from rsd2.io.files import atomic_path, bytes_digest
from rsd2.io.survey.file import SurveyFile
from rsd2.io.survey.notes import write_notes

_SHIPPED = "shipped"


def store_model(database: sqlite3.Connection, model: Path) -> None:
    """Make a model file the survey's, within the caller's transaction."""
    write_notes(database, model=_SHIPPED if model == SHIPPED_MODEL else model.read_bytes())


def model_of(file: SurveyFile) -> Path | None:
    """Return a copy of the survey's model in the cache, or None if it has no model."""
    with file.reading() as layers:
        content = layers.note("model")
    if not isinstance(content, bytes):
        return SHIPPED_MODEL if content == _SHIPPED else None
    path = cache_folder() / "survey-models-1" / f"{bytes_digest(content)}.pth"
    if not path.is_file():
        with atomic_path(path) as scratch:
            scratch.write_bytes(content)
    return path
