"""YOLO and darknet: `class cx cy w h`, or `class x1 y1 x2 y2 x3 y3 ...` for outlines, as shares of the image."""

import functools
from pathlib import Path

from rsd2.errors import FileError
from rsd2.io.folder import fold, shared_start
from rsd2.io.labels.formats import lines
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import split_fields, to_number, to_numbers
from rsd2.structures.labels import Label, LabelledImage, bounds


def fits(line: str) -> bool:
    numbers = [to_number(field) for field in split_fields(line)[1:]]
    return len(numbers) >= 4 and all(number is not None and abs(number) < 2 for number in numbers)


def read(reading: Reading, files: list[Path]) -> None:
    name_files = _name_files(reading)
    for source, names in name_files.items():
        reading.declare(list(names.values()), source)
    if not name_files:
        reading.report(
            "no class names", "no data.yaml, *.names or classes.txt; classes keep their numbers", reading.root
        )

    @functools.cache
    def names_for(folder: Path) -> dict[int, str]:
        """From the nearest file of names. Among equally near ones, data.yaml rules and the rest must agree."""

        def nearness(source: Path) -> tuple[int, int, bool]:
            shared = shared_start(source.parent.parts, folder.parts)
            return shared, -len(source.parts), source.suffix.lower() in (".yaml", ".yml")

        nearest = sorted(name_files, key=nearness, reverse=True)
        for other in nearest[1:]:
            if nearness(other) == nearness(nearest[0]) and name_files[other] != name_files[nearest[0]]:
                raise FileError(other, f"names other classes than {nearest[0]}; remove one of the two")
        return name_files[nearest[0]] if nearest else {}

    def parse(line: str, image: LabelledImage, path: Path, number: int) -> Label:
        first, *rest = split_fields(line)
        if len(rest) != 4 and (len(rest) < 6 or len(rest) % 2):
            raise FileError(
                path, f"expected `class cx cy w h` or a class and a polygon, but found {len(rest) + 1} values", number
            )
        name = lines.class_name(first, image.source_classes, path, number)
        values = to_numbers(rest, path, number)
        if min(values[:2]) > 2 and max(values) < float("inf"):
            raise FileError(
                path, f"YOLO coordinates are shares of the image, from 0 to 1, but found {max(values):g}", number
            )
        points = [value * (image.height if i % 2 else image.width) for i, value in enumerate(values)]
        if len(points) > 4:
            return Label(name, bounds(points), [points], where=number)
        x, y, width, height = points
        return Label(name, (x - width / 2, y - height / 2, x + width / 2, y + height / 2), where=number)

    lines.read(reading, files, parse, lambda path: names_for(path.parent))


def _name_files(reading: Reading) -> dict[Path, dict[int, str]]:
    found = {}
    for path in reading.files:
        if path.suffix.lower() in (".yaml", ".yml") and "names" in reading.text.head(path):
            found[path] = _yaml_names(reading, path)
        elif path.suffix.lower() == ".names" or fold(path.name) in lines.NAME_FILES:
            found[path] = dict(enumerate(line for _, line in reading.text.lines(path)))
    return {path: names for path, names in found.items() if names}


def _yaml_names(reading: Reading, path: Path) -> dict[int, str]:
    content = reading.text.yaml(path)
    names = content.get("names", []) if isinstance(content, dict) else []
    pairs = list(names.items() if isinstance(names, dict) else enumerate(names))
    if isinstance(names, str) or not all(str(key).isdecimal() and isinstance(name, str) for key, name in pairs):
        raise FileError(path, "`names` must be a list of class names, or a mapping from numbers to names")
    return dict(sorted((int(key), name.strip()) for key, name in pairs))
