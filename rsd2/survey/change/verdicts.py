"""Read a file of changes, and store what a person says of each."""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

import shapely

from rsd2.errors import FileError, require_choice
from rsd2.io.database import connect, transaction
from rsd2.io.layer_records import columns, open_to_read
from rsd2.io.survey.features import FeatureTable
from rsd2.io.survey.file import require_known_version
from rsd2.io.survey.imagery import Imagery, Sheet
from rsd2.io.survey.notes import has_note, read_note

LAYER = "changes"
_VERDICTS = "confirmed", "rejected"
_ORDER = {"new": 0, "gone": 0, "unsure": 1}


class Change(NamedTuple):
    """An object that only one date may have."""

    id: int
    change: str
    label: str
    date: str  # the one that has it: "before" or "after"
    verdict: str | None
    shape: shapely.Geometry  # on the map


def is_change_file(path: Path) -> bool:
    """Tell whether `rsd2 change` has written to a file."""
    with suppress(sqlite3.Error), closing(open_to_read(path)) as database:
        return has_note(database, "dates")
    return False


class ChangeFile:
    """The GeoPackage that `rsd2 change` wrote."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        with connect(path) as database:
            require_known_version(database, path)
            self.dates = [Imagery.from_note(self.path, note) for note in read_note(database, "dates")]
            self.crs = self._table(database).crs

    def changes(self) -> list[Change]:
        """Return the new and the gone, and then the unsure, but for those on ground that only one date shows."""
        changes = []
        with connect(self.path) as database:
            for rows in self._table(database).batches(
                "change", "label", "date", "verdict", "score_before", "score_after"
            ):
                for number, shape, *values, before, after in zip(
                    rows.ids.tolist(), rows.shapes, *rows.values.values(), strict=True
                ):
                    if values[0] in _ORDER and None not in (before, after):
                        changes.append(
                            ((_ORDER[values[0]], -abs(after - before)), Change._make([number, *values, shape]))
                        )
        return [change for _, change in sorted(changes, key=lambda pair: pair[0])]

    def on_date(self, change: Change, date: int) -> tuple[Sheet, shapely.Geometry] | None:
        """Return the sheet of a date that shows a change, and its shape in that sheet's pixels."""
        imagery = self.dates[date]
        centre = shapely.points(imagery.from_crs(shapely.get_coordinates(change.shape.centroid), self.crs))[0]
        places = [(sheet, imagery.to_pixels(sheet, change.shape, self.crs)) for sheet in imagery.near(centre)]
        return min(
            places, key=lambda pair: pair[1].distance(shapely.box(0, 0, pair[0].width, pair[0].height)), default=None
        )

    def judge(self, number: int, verdict: str | None) -> None:
        """Store a verdict, or with None take it back."""
        if verdict is not None:
            require_choice("the verdict", verdict, _VERDICTS)
        with transaction(self.path) as database:
            self._table(database).update(number, verdict=verdict)

    def _table(self, database: sqlite3.Connection) -> FeatureTable:
        if not columns(database, LAYER):
            raise FileError(self.path, f"its layer {LAYER} is gone. If you renamed it, name it so again")
        return FeatureTable(database, LAYER)
