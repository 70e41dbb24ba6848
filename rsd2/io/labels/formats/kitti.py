"""KITTI: `class truncated occluded alpha x1 y1 x2 y2`, then seven values in 3D and perhaps a score.

The box is in pixels. `alpha` and the 3D values do not move it. `DontCare` is an ignored region. ArcGIS Pro exports
this as "KITTI Labels", with a class value whose name is in its .emd file.
"""

from pathlib import Path

from rsd2.io.labels.class_names import arcgis_names
from rsd2.io.labels.formats import lines
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.values import to_number, to_numbers
from rsd2.structures.labels import Label, LabelledImage


def fits(fields: list[str]) -> bool:
    """Tell whether a line could be in this format."""
    start = _first_value(fields)
    values = lines.numbers_in(fields[start:])
    if len(values) not in (14, 15):
        return False
    truncated, occluded, alpha, x1, y1, x2, y2 = values[:7]
    return abs(truncated) <= 1 and occluded in (-1, 0, 1, 2, 3) and abs(alpha) <= 10 and x1 < x2 and y1 < y2 > 2


def _first_value(fields: list[str]) -> int:
    """A class may have several words."""
    return next((place for place in range(1, len(fields)) if to_number(fields[place]) is not None), 1)


def read(reading: Reading, files: list[Path]) -> None:
    """Add the files' labels to their images."""
    names_for = arcgis_names(reading)
    names = {path: names_for(path.parent) for path in files}

    def parse(fields: list[str], image: LabelledImage, path: Path, number: int) -> Label:
        start = 1 if len(fields) == 15 else _first_value(fields)
        if len(fields) - start not in (7, 14, 15):
            raise lines.unexpected("class truncated occluded alpha x1 y1 x2 y2 and seven more", fields, path, number)
        name = " ".join(fields[:start])
        x1, y1, x2, y2 = to_numbers(fields[start + 3 : start + 7], path, number)
        return Label(names[path].get(name, name), (x1, y1, x2, y2), where=number)

    lines.read(reading, files, parse)
