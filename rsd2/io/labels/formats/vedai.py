"""VEDAI: `cx cy angle class contained occluded x1 x2 x3 x4 y1 y2 y3 y4` in pixels.

`00000007.txt` labels the colour image `00000007_co.png`. Its infrared twin `_ir` is used only where there is no colour
one. Classes keep their numbers, since the data set comes with no list of names.
"""

import math
import re
from pathlib import Path

from rsd2.io.folder import ImageIndex
from rsd2.io.labels.class_names import class_name
from rsd2.io.labels.formats import lines
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.values import to_numbers
from rsd2.structures.labels import Label, LabelledImage, polygon_label


def fits(fields: list[str]) -> bool:
    """Tell whether a line could be in this format: its centre must lie among its corners."""
    values = lines.numbers_in(fields)
    if len(values) != 14 or abs(values[2]) > 2 * math.pi or not {0, 1} >= set(values[4:6]):
        return False
    return min(values[6:10]) <= values[0] <= max(values[6:10]) and min(values[10:]) <= values[1] <= max(values[10:])


def read(reading: Reading, files: list[Path]) -> None:
    """Add the files' labels to their images."""
    twins = {path for path in reading.folder.index.paths if _has_colour_twin(path, reading.folder.index)}
    if twins:
        reading.report("infrared images", f"{len(twins)} twins of colour images are left out", min(twins).parent)
        reading.folder.leave_out(twins)

    def reference(path: Path) -> str:
        """Annotations512 labels Vehicules512, and not Vehicules1024."""
        stems = [path.stem + suffix for suffix in ("", *lines.VEDAI_SUFFIXES)]
        stem = next((stem for stem in stems if reading.folder.index.named(stem)), path.stem)
        side = re.sub(r"\D", "", path.parent.name)
        return f"Vehicules{side}/{stem}" if side else stem

    # annotation512.txt lists the objects of all images once more.
    lines.read(reading, [path for path in files if not path.stem.startswith("annotation")], _parse, reference=reference)


def _has_colour_twin(path: Path, index: ImageIndex) -> bool:
    return path.stem.endswith("_ir") and bool(index.named(path.stem.removesuffix("_ir") + "_co"))


def _parse(fields: list[str], image: LabelledImage, path: Path, number: int) -> Label:
    if len(fields) != 14:
        raise lines.unexpected("cx cy angle class contained occluded x1 x2 x3 x4 y1 y2 y3 y4", fields, path, number)
    x1, x2, x3, x4, y1, y2, y3, y4 = to_numbers(fields[6:], path, number)
    return polygon_label(class_name(fields[3], {}, path, number), [x1, y1, x2, y2, x3, y3, x4, y4], number)
