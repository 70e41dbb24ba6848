"""Class names that stand in a file of their own, or in one of an object's attributes."""

import functools
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path

from rsd2.errors import FileError
from rsd2.io.folder import fold, shared_start
from rsd2.io.labels.data_folder import NAME_FILES
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import expecting
from rsd2.io.labels.values import to_number
from rsd2.structures.labels import Where

Names = dict[int, str]
# Columns and attributes that hold the class, best first, as `simplify` spells them.
CLASS_FIELDS = (
    "label",
    "class",
    "classname",
    "labelname",
    "category",
    "categoryname",
    "name",
    "type",
    "classid",
    "categoryid",
)
_NUMBERED = re.compile(r"(\d{1,9})(?:\s*[:,;=]\s*|\.?\s+)(\S.*)")


def class_name(field: str, names: Mapping[int, str], path: Path, line: int) -> str:
    """The name for a class given by number, or by name."""
    number = to_number(field)
    if number is None:
        return field
    if not number.is_integer() or number < 0:
        raise FileError(path, f"the class must be a whole number from 0, but is {field}", line)
    if names and int(number) not in names:
        raise FileError(path, f"class {field} has no name; the names are for {min(names)} to {max(names)}", line)
    return names[int(number)] if names else str(int(number))


def first_class(reading: Reading, names: Sequence[object], path: Path, where: Where) -> str:
    """The class of an object for which a tool let users tick any number. Reports none, and several."""
    if len(names) > 1:
        reading.report("several classes", f"it has the classes {list(names)}; the first is read", path, where)
    return reading.class_or_object(names[0] if names else None, path, where)


def listed_names(reading: Reading, used: Callable[[], Collection[int]]) -> Callable[[Path], Names]:
    """The names for a folder's labels, from the nearest data.yaml, *.names or classes.txt.

    `used` gives the class numbers in the labels. It is called only if a list has blank lines.
    """
    files = {}
    for path in reading.folder.files:
        if is_data_yaml(reading, path):
            files[path] = _yaml_names(reading, path)
        elif path.suffix.lower() == ".names" or fold(path.name) in NAME_FILES:
            files[path] = _list_names(reading, path, used)
    files = {path: names for path, names in files.items() if names}
    if not files:
        message = "no data.yaml, *.names or classes.txt; classes keep their numbers"
        reading.report("no class names", message, reading.folder.root)
    return _nearest(reading, files)


def is_data_yaml(reading: Reading, path: Path) -> bool:
    """Tell whether it could be Ultralytics' description of a data set."""
    return path.suffix.lower() in (".yaml", ".yml") and "names" in reading.text.head(path)


def arcgis_names(reading: Reading) -> Callable[[Path], dict[str, str]]:
    """The names for a folder's labels by class value, from the files that ArcGIS Pro exports with them."""
    files: dict[Path, Names] = {}
    definitions = reading.folder.with_suffix(".emd")
    described = {path.parent for path in definitions}
    statistics = [
        path for path in reading.folder.with_suffix(".json") if fold(path.name) == "esri_accumulated_stats.json"
    ]
    for path in definitions + [path for path in statistics if path.parent not in described]:
        with expecting("ArcGIS's list of classes", path):
            prefix = "" if path in definitions else "Class"
            classes = reading.text.json(path).get("Classes", [])
            pairs = [(str(item[f"{prefix}Value"]), str(item[f"{prefix}Name"]).strip()) for item in classes]
        if names := {int(value): name for value, name in pairs if value.isdecimal() and name}:
            files[path] = names
    nearest = _nearest(reading, files)
    return functools.cache(lambda folder: {str(value): name for value, name in nearest(folder).items()})


def _nearest(reading: Reading, files: dict[Path, Names]) -> Callable[[Path], Names]:
    """Among equally near files, data.yaml rules and the rest must agree."""
    for source, names in files.items():
        reading.declare(list(names.values()), source)

    @functools.cache
    def names_for(folder: Path) -> Names:
        def nearness(source: Path) -> tuple[int, int, bool]:
            shared = shared_start(source.parent.parts, folder.parts)
            return shared, -len(source.parts), source.suffix.lower() in (".yaml", ".yml")

        nearest = sorted(files, key=nearness, reverse=True)
        for other in nearest[1:]:
            if nearness(other) == nearness(nearest[0]) and files[other] != files[nearest[0]]:
                raise FileError(other, f"names other classes than {nearest[0]}; remove one of the two")
        return files[nearest[0]] if nearest else {}

    return names_for


def numbered_names(lines: list[str]) -> Names:
    """From lines such as `0 car` or `11:Bus`. Empty unless all are such."""
    matches = [match for line in lines if (match := _NUMBERED.fullmatch(line))]
    return {int(match[1]): match[2] for match in matches} if len(matches) == len(lines) else {}


def _list_names(reading: Reading, path: Path, used: Callable[[], Collection[int]]) -> Names:
    by_line = {number - 1: line for number, line in reading.text.lines(path)}
    in_order = dict(enumerate(by_line.values()))
    numbered = numbered_names(list(by_line.values()))
    # Names such as `2 wheeler` and `4 wheeler` do not count up.
    if numbered and list(numbered) in (list(in_order), [number + 1 for number in in_order]):
        return numbered
    is_double_spaced = len(by_line) > 2 and not any(number + 1 in by_line for number in by_line)
    if by_line == in_order or is_double_spaced or not by_line.keys() >= set(used()):
        return in_order
    if any(by_line[number] != in_order.get(number) for number in used()):
        reading.report("blank class", "blank lines count as classes, as in darknet and LabelImg", path)
    return by_line


def _yaml_names(reading: Reading, path: Path) -> Names:
    content = reading.text.yaml(path)
    names = content.get("names", []) if isinstance(content, dict) else []
    pairs = list(names.items() if isinstance(names, dict) else enumerate(names))
    if isinstance(names, str) or not all(str(key).isdecimal() and isinstance(name, str) for key, name in pairs):
        raise FileError(path, "`names` must be a list of class names, or a mapping from numbers to names")
    return dict(sorted((int(key), name.strip()) for key, name in pairs))
