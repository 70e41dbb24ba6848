"""keras-retinanet's CSV, which Roboflow exports too: `image,x1,y1,x2,y2,class` in pixels, with no header.

`image,,,,,` lists an image with no objects.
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
    return csv_file.find_first_row(text, _fits)


def _fits(cells: list[str]) -> bool:
    if len(cells) < 6 or any(cells[6:]) or not is_image(Path(cells[0])):
        return False
    return not any(cells[1:]) or csv_file.could_be_box(cells[1:5])


def read(reading: Reading, files: list[Path]) -> None:
    """Add the files' labels to their images."""
    for path in files:
        table = csv_file.Table(reading.text, path, _first_row, "rows of image,x1,y1,x2,y2,class")
        rows = [
            Row(line, cells[0], layouts.CORNERS, values, {"label": csv_file.unescape(cells[5])})
            for (line, cells), values in zip(table.rows, table.numbers([1, 2, 3, 4]), strict=True)
        ]
        add_rows(reading, rows, path, doubt=layouts.SIZED)
