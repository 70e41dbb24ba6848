"""YOLO, darknet and Ultralytics. Coordinates are shares of the image, and classes count from 0.

    class cx cy w h                  a box
    class x1 y1 x2 y2 x3 y3 ...      an outline; with four corners, a rotated box
    class cx cy w h x y [v] ...      a pose: a box, then keypoints, which `kpt_shape` in data.yaml declares
    class cx cy w h id               CVAT's export of tracks

Keypoints are parts of an object and not objects, so only a pose's box is read.
"""

import functools
from collections.abc import Callable
from pathlib import Path

from rsd2.errors import FileError
from rsd2.io.labels.class_names import Names, class_name, is_data_yaml, listed_names
from rsd2.io.labels.formats import lines
from rsd2.io.labels.layouts import to_pixels
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.values import split_fields, to_number, to_numbers
from rsd2.structures.labels import Label, LabelledImage, centered, polygon_label


def fits(fields: list[str]) -> bool:
    """Tell whether a line could be a box, an outline or a pose."""
    values = lines.numbers_in(fields[1:])
    return len(values) >= 4 and len(values) != 5 and max(map(abs, values[:4])) < 2 and max(map(abs, values)) <= 2


def explain(fields: list[str]) -> str:
    """Advice on a line that is a box and one more number."""
    values = lines.numbers_in(fields[1:])
    if len(values) != 5 or max(values[:4]) >= 2:
        return ""
    return ". Its sixth value could be an angle, a score or a track's id; --format yolo-track passes over it"


def choose(reading: Reading, files: list[Path]) -> str:
    """Tell whether the files hold poses. Raises if they could as well be outlines."""
    if _declares_poses(reading):
        return "yolo-pose"
    sample = lines.sample(reading, files)
    rows = [lines.numbers_in(split_fields(line)[1:]) for _, _, line in sample]
    if len({len(row) for row in rows}) != 1 or len(rows[0]) <= 5:
        return "yolo"
    if all(len(row) % 3 == 1 and set(row[6::3]) <= {0, 1, 2} for row in rows):  # a visibility for each keypoint
        return "yolo-pose"
    # The second corner of an outline lies near the others. A width and a height seldom do.
    could_be_poses = all(len(row) % 2 == 0 and _within_box(row, row[4:]) for row in rows)
    if could_be_poses and sum(not _within_box(row, row[2:4]) for row in rows) > len(rows) / 2:
        path, number, line = sample[0]
        choices = "a box with keypoints (--format yolo-pose) or an outline (--format yolo)"
        raise FileError(path, f"no data.yaml has a kpt_shape, and {line[:60]!r} could be {choices}", number)
    return "yolo"


def _declares_poses(reading: Reading) -> bool:
    descriptions = [path for path in reading.folder.with_suffix(".yaml", ".yml") if is_data_yaml(reading, path)]
    contents = [reading.text.yaml(path) for path in descriptions]
    return bool(contents) and all(isinstance(content, dict) and "kpt_shape" in content for content in contents)


def _within_box(row: list[float], points: list[float]) -> bool:
    """Keypoints at 0, 0 are those that cannot be seen."""
    x1, y1, x2, y2 = centered(row[0], row[1], 1.1 * row[2], 1.1 * row[3])
    return all((x1 <= x <= x2 and y1 <= y <= y2) or x == y == 0 for x, y in zip(points[::2], points[1::2], strict=True))


def names_of(reading: Reading, files: list[Path]) -> Callable[[Path], Names]:
    """The names for a folder's class numbers, which start each line."""

    @functools.cache
    def used() -> set[int]:
        firsts = {fields[0] for path in files for _, fields in lines.rows_of(reading, path)}
        return {int(number) for first in firsts if (number := to_number(first)) is not None and number.is_integer()}

    return listed_names(reading, used)


def read(reading: Reading, files: list[Path]) -> None:
    """Add boxes and outlines to their images, or the boxes of poses that data.yaml declares."""
    if _declares_poses(reading):
        read_pose(reading, files)
    else:
        lines.read(reading, files, _parse, names_of(reading, files))


def read_pose(reading: Reading, files: list[Path]) -> None:
    """Add the boxes of poses to their images."""
    reading.report("keypoints", "the boxes are read, and their keypoints are not", files[0].parent)
    lines.read(reading, files, _parse_box, names_of(reading, files))


def read_tracks(reading: Reading, files: list[Path]) -> None:
    """Add boxes to their images, whatever follows them on the line."""
    lines.read(reading, files, _parse_box, names_of(reading, files))


def _parse_box(fields: list[str], image: LabelledImage, path: Path, number: int) -> Label:
    return _parse(fields[:5], image, path, number)


def _parse(fields: list[str], image: LabelledImage, path: Path, number: int) -> Label:
    if len(fields) != 5 and (len(fields) < 7 or len(fields) % 2 == 0):
        cause = f"expected `class cx cy w h` or a class and a polygon, but found {len(fields)} values"
        raise FileError(path, cause + explain(fields), number)
    name = class_name(fields[0], image.source_classes, path, number)
    values = to_numbers(fields[1:], path, number)
    if values[0] > 2 and values[1] > 2 and max(values) < float("inf"):
        cause = f"YOLO coordinates are shares of the image, from 0 to 1, but found {max(values):g}"
        raise FileError(path, cause, number)
    if len(values) > 4:
        return polygon_label(name, to_pixels(values, image), number)
    x, y, width, height = values
    box = centered(x * image.width, y * image.height, width * image.width, height * image.height)
    return Label(name, box, where=number)
