"""Google's AutoML Vision CSV, which Roboflow exports too: `split,image,class,x1,y1,,,x2,y2,,` with no header.

Coordinates are shares of the image. The empty cells may hold the box's other two corners.
"""

from pathlib import Path

from rsd2.io.folder import is_image
from rsd2.io.labels import csv_file, layouts
from rsd2.io.labels.formats.table import Row, add_rows
from rsd2.io.labels.reading import Reading


def find(reading: Reading) -> list[Path]:
    """The files that could be in this format."""
    return reading.folder.starting_with(_first_row, *csv_file.SUFFIXES)


def _first_row(text: str) -> csv_file.Header | None:
    header = csv_file.find_first_row(text, _fits)
    return header and header._replace(titles=[""] * 11)


def _fits(cells: list[str]) -> bool:
    if len(cells) < 9 or any(cells[11:]) or not is_image(Path(cells[1])):
        return False
    return not any(cells[2:]) or csv_file.could_be_box(cells[3:5] + cells[7:9])


def read(reading: Reading, files: list[Path]) -> None:
    """Add the files' labels to their images."""
    for path in files:
        table = csv_file.Table(reading.text, path, _first_row, "rows of split,image,class,x1,y1,,,x2,y2,,")
        rows = [
            Row(
                line,
                cells[1],
                layouts.CORNERS,
                values,
                {"split": cells[0].replace("VALIDATE", "val"), "label": cells[2]},
            )
            for (line, cells), values in zip(table.rows, table.numbers([3, 4, 7, 8]), strict=True)
        ]
        add_rows(reading, rows, path, expect_shares=True)
