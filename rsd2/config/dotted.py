"""Read and write nested configs by dotted keys, such as MODEL.WEIGHTS."""

import functools
from collections.abc import Mapping
from typing import Any


def flatten(node: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return a config's values by dotted key."""
    values: dict[str, Any] = {}
    for name, value in node.items():
        values |= flatten(value, f"{prefix}{name}.") if isinstance(value, Mapping) else {f"{prefix}{name}": value}
    return values


def locate(cfg: dict[str, Any], key: str) -> tuple[dict[str, Any], str]:
    """Return the node that would hold a dotted key, and the key's last part."""
    *parents, name = key.split(".")
    node = cfg
    for parent in parents:
        node = node[parent] if isinstance(node.get(parent), dict) else {}
    return node, name


def remove(cfg: dict[str, Any], key: str) -> None:
    """Delete a dotted key, and any section that it leaves empty."""
    node, name = locate(cfg, key)
    del node[name]
    if not node and "." in key:
        remove(cfg, key.rpartition(".")[0])


def nest(values: Mapping[str, Any]) -> dict[str, Any]:
    """Undo `flatten`."""
    root: dict[str, Any] = {}
    for key, value in values.items():
        *parents, name = key.split(".")
        functools.reduce(lambda node, parent: node.setdefault(parent, {}), parents, root)[name] = value
    return root


def value_of(cfg: dict[str, Any], key: str) -> Any:
    """Return the value of a dotted key, such as "MODEL.WEIGHTS"."""
    node, name = locate(cfg, key)
    return node[name]
