"""Keep what a model saw below its thresholds. It tells the count's sample where objects may have been missed."""

import io
import sqlite3
from typing import TYPE_CHECKING

import numpy as np

from rsd2.io.survey.file import Layers
from rsd2.io.survey.imagery import Imagery, Sheet
from rsd2.io.survey.notes import write_notes

if TYPE_CHECKING:
    from rsd2.scene.result import Results

Faint = tuple[Sheet, np.ndarray, np.ndarray, np.ndarray]  # with its N bounds (N, 4), classes' names and scores


def store_faint(database: sqlite3.Connection, imagery: Imagery, results: "Results") -> None:
    """Note the faint detections of a prediction that has just been written."""
    tables = []
    for result in results:
        number = imagery.numbers[imagery.sheet_of(result.path).name]  # type: ignore[arg-type]
        boxes, scores, classes = result.faint
        tables.append(np.column_stack([np.full(len(scores), number), classes, scores, boxes]).astype(np.float32))
    np.save(packed := io.BytesIO(), np.vstack(tables))
    write_notes(
        database, faint=packed.getvalue(), thresholds=dict(zip(results[0].classes, results[0].thresholds, strict=True))
    )


def read_faint(layers: Layers) -> tuple[list[Faint], dict[str, float]]:
    """Return those of the last prediction, sheet by sheet, and each class's threshold. Both may be empty."""
    if not (packed := layers.note("faint")):
        return [], {}
    table = np.load(io.BytesIO(packed)).astype(float)
    thresholds = layers.note("thresholds")
    names = np.array(list(thresholds), object)
    parts = [part for part in np.split(table, np.flatnonzero(np.diff(table[:, 0])) + 1) if len(part)]
    sheets = layers.imagery.sheets
    return [
        (sheets[int(part[0, 0])], part[:, 3:], names[part[:, 1].astype(int)], part[:, 2]) for part in parts
    ], thresholds
