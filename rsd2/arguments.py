"""Checks on the arguments of the public functions, so that a wrong one is an Rsd2Error that names it."""

import math
import numbers
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from rsd2.errors import Rsd2Error

SHIPPED_MODEL = Path(__file__).parent / "models" / "general.pth"  # its card is the README beside it
DEFAULT_RECIPE = Path("CoarseToFine/cpu.yaml")
GEOMETRY_NAMES = ("upright", "oriented", "point", "outline")  # here too, so that `--help` imports no library
SUPER_RESOLVE_CHOICES = ("pixels", "gan", "frozen", "joint")


def as_path(name: str, value: Any) -> Path:
    """The argument called `name` as a path."""
    try:
        usable = b"\0" not in os.fsencode(value)
    except (TypeError, UnicodeError):
        usable = False
    if not usable:
        raise Rsd2Error(f"{name} must be a path, but is {value!r:.100}")
    return Path(os.fsdecode(value))


def as_paths(name: str, value: Any) -> list[Path]:
    """The argument called `name`, which is one path or several, as a list of at least one."""
    is_several = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
    paths = [as_path(name, item) for item in value] if is_several else [as_path(name, value)]
    if not paths:
        raise Rsd2Error(f"{name} must have at least one path")
    return paths


def as_optional_path(name: str, value: Any) -> Path | None:
    """The argument called `name` as a path, or None."""
    return None if value is None else as_path(name, value)


def as_model(name: str, value: Any) -> Path:
    """The path of a model file. The word "shipped" stands for rsd2's own."""
    return SHIPPED_MODEL if isinstance(value, str) and value == "shipped" else as_path(name, value)


def as_opts(opts: Any) -> list[Any]:
    """Overrides of a config, as the list KEY, value, KEY, value..."""
    if isinstance(opts, str | bytes | Mapping) or not isinstance(opts, Iterable):
        raise Rsd2Error(f"opts must be a list of KEY, value, KEY, value..., but is {opts!r}")
    words = list(opts)
    if len(words) % 2:
        raise Rsd2Error(f"settings come in pairs of KEY VALUE, but got: {' '.join(map(str, words))}")
    return words


def as_class_names(name: str, value: Any) -> list[str]:
    """Return the argument called `name` as a list of names that differ."""
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str | bytes) else []
    if not names or not all(isinstance(item, str) and item for item in names) or len(set(names)) < len(names):
        raise Rsd2Error(f"{name} must be a list of names that differ, but is {value!r}")
    return list(map(str, names))


def as_classes(name: str, value: Any) -> list[str]:
    """The argument called `name`, which is None, one class or several, as a list."""
    return [] if value is None else as_class_names(name, [value] if isinstance(value, str) else value)


def naming(classes: Any) -> list[Any]:
    """Return the overrides that give a model's classes these names. None leaves them as they are."""
    return [] if classes is None else ["MODEL.CLASS_NAMES", as_class_names("classes", classes)]


def as_names(name: str, value: Any) -> dict[str, str]:
    """A mapping from old names to new ones, given as such or as pairs."""
    try:
        names = dict(value or {})
    except (TypeError, ValueError):
        names = {None: None}
    if not all(isinstance(word, str) for pair in names.items() for word in pair):
        raise Rsd2Error(f"{name} must map old names to new ones, but is {value!r}")
    return names


def require_type(kind: Any, description: str, **arguments: Any) -> None:
    """Raise unless each of the `arguments` is None or of this `kind`."""
    for name, value in arguments.items():
        if value is not None and not isinstance(value, kind):
            raise Rsd2Error(f"{name} must be {description}, but is {value!r}")


def require_positive(name: str, value: Any) -> None:
    """Raise unless the argument is None, or a finite number above 0."""
    require_type(numbers.Real, "a number", **{name: value})
    if value is not None and not 0 < value < math.inf:
        raise Rsd2Error(f"{name} must be above 0, but is {value}")


def require_count(name: str, value: Any) -> None:
    """Raise unless the argument is a whole number from 0."""
    if not isinstance(value, numbers.Integral) or int(value) < 0:
        raise Rsd2Error(f"{name} must be a whole number from 0, but is {value!r}")


def require_at_most_one(**arguments: Any) -> None:
    """Raise if more than one of the `arguments` was given."""
    if sum(map(bool, arguments.values())) > 1:
        raise Rsd2Error(f"give {' or '.join(arguments)}, but not both")
