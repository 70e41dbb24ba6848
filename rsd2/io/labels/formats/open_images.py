"""Open Images: CSV with `ImageID,Source,LabelName,Confidence,XMin,XMax,YMin,YMax,...`, as shares of the image.

`IsGroupOf` marks a crowd. A `LabelName` such as /m/0k4j gets its name from `class-descriptions*.csv`, if that is there.
"""

import csv
from pathlib import Path

from rsd2.io.folder import fold
from rsd2.io.labels import csv_file, layouts
from rsd2.io.labels.formats.table import Row, add_rows
from rsd2.io.labels.reading import Reading

_COLUMNS = ("imageid", "labelname", "xmin", "ymin", "xmax", "ymax")


def find(reading: Reading) -> list[Path]:
    """The files that could be in this format."""
    return reading.folder.starting_with(_header, *csv_file.SUFFIXES)


def _header(text: str) -> csv_file.Header | None:
    def fits(header: csv_file.Header) -> bool:
        return set(header.names) >= set(_COLUMNS) and header.column("source", "isgroupof") is not None

    return csv_file.find_header(text, fits)


def read(reading: Reading, files: list[Path]) -> None:
    """Add the files' labels to their images."""
    names = {
        row[0]: row[1].strip()
        for path in reading.folder.with_suffix(".csv")
        if "class-descriptions" in fold(path.name)
        for row in csv.reader(line for _, line in reading.text.lines(path))
        if len(row) == 2
    }
    for path in files:
        table = csv_file.Table(reading.text, path, _header, "the header of Open Images' boxes")
        image, label, *sides = map(table.header.names.index, _COLUMNS)
        if field := reading.folder.options.label_field:
            label = table.require_column(field)
        group = table.header.column("isgroupof")
        rows = []
        for (line, cells), values in zip(table.rows, table.numbers(sides), strict=True):
            extras = {"label": names.get(cells[label], cells[label]), "crowd": "" if group is None else cells[group]}
            rows.append(Row(line, cells[image], layouts.CORNERS, values, extras))
        add_rows(reading, rows, path, expect_shares=True)
