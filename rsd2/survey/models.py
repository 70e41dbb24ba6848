"""Keep a survey's model within its file, so that it moves with the survey, and no later run can replace it."""

import sqlite3
from pathlib import Path

from rsd2.arguments import SHIPPED_MODEL
from rsd2.io.cache import cache_folder
from rsd2.io.files import atomic_path, bytes_digest
from rsd2.io.survey.file import SurveyFile
from rsd2.io.survey.notes import write_notes

_SHIPPED = "shipped"


def store_model(database: sqlite3.Connection, model: Path, *, only_for_training: bool = False) -> None:
    """Make a model file the survey's, within the caller's transaction."""
    content = _SHIPPED if model == SHIPPED_MODEL else model.read_bytes()
    write_notes(database, **{"contender": content} if only_for_training else {"model": content, "contender": None})


def model_of(file: SurveyFile, *, for_training: bool = False) -> Path | None:
    """Return a copy in the cache of the survey's model, or of a later one that is only to train on. None with none."""
    with file.reading() as layers:
        content = (for_training and layers.note("contender")) or layers.note("model")
    if not isinstance(content, bytes):
        return SHIPPED_MODEL if content == _SHIPPED else None
    path = cache_folder() / "survey-models-1" / f"{bytes_digest(content)}.pth"
    if not path.is_file():
        with atomic_path(path) as scratch:
            scratch.write_bytes(content)
    return path
