"""Read and write configs as YAML. Reading one runs no code, and what is written opens under any Detectron2."""

import ast
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from detectron2.config import CfgNode, get_cfg

from rsd2.config.detectron2_keys import COMMON_KEYS
from rsd2.config.dotted import flatten, remove
from rsd2.config.migrations import migrate_config
from rsd2.errors import FileError, Rsd2Error

_MOST_VALUES = 1_000_000  # YAML's aliases could multiply without end
_ARITHMETIC = (
    *(ast.Expression, ast.List, ast.Tuple, ast.ListComp, ast.comprehension, ast.Name, ast.Load, ast.Store),
    *(ast.Constant, ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow),
)


def dump_config(cfg: CfgNode) -> str:
    """Return the config, less those keys that an older Detectron2 lacks and that have their defaults."""
    cfg = cfg.clone()
    values = flatten(cfg)
    for key, default in flatten(get_cfg()).items():
        if key not in COMMON_KEYS and key in values and values[key] == default:
            remove(cfg, key)
    return str(cfg.dump())


def parse_config(text: str) -> dict[str, Any]:
    """Return the values in plain YAML, which may come from a stranger."""
    values = yaml.safe_load(text)
    pending = [values]
    for _ in range(_MOST_VALUES):
        if not pending:
            return dict(values or {})
        value = pending.pop()
        if isinstance(value, dict | list | tuple):
            pending.extend(value.values() if isinstance(value, dict) else value)
        if len(pending) > _MOST_VALUES:
            break
    raise ValueError(f"it has more than {_MOST_VALUES:,} values")


def read_config_file(path: Path, *, with_bases: bool = True) -> CfgNode:
    """Return the values in a YAML file, over those of its _BASE_ files."""
    if not with_bases:
        return CfgNode(yaml.safe_load(_PlainConfig._open_cfg(str(path))))
    return CfgNode(_PlainConfig.load_yaml_with_base(str(path), allow_unsafe=False))


class _Loader(yaml.SafeLoader):
    """Reads the two Python tags that Detectron2's own configs have."""


def _sizes(loader: yaml.SafeLoader, node: Any) -> list[Any]:
    """RetinaNet's config computes its anchors' sizes with `eval`. Only a list made by arithmetic is allowed."""
    (text,) = loader.construct_sequence(node)
    tree = ast.parse(text, mode="eval")
    if not isinstance(tree.body, ast.List | ast.ListComp) or not all(
        isinstance(part, _ARITHMETIC) for part in ast.walk(tree)
    ):
        raise ValueError(f"it has Python code, which is never run: {text}")
    return list(eval(compile(tree, "<config>", "eval"), {"__builtins__": {}}))


_Loader.add_constructor("tag:yaml.org,2002:python/object/apply:eval", _sizes)
_Loader.add_constructor("tag:yaml.org,2002:python/tuple", lambda loader, node: loader.construct_sequence(node))


class _PlainConfig(CfgNode):
    """Follows _BASE_ as Detectron2 does, but sees each file as plain YAML of the current version."""

    @classmethod
    def _open_cfg(cls, filename: str) -> io.StringIO:
        with super()._open_cfg(filename) as file:
            return io.StringIO(yaml.safe_dump(migrate_config(yaml.load(file, _Loader) or {}, Path(filename))))


@contextmanager
def config_errors(source: str | Path) -> Iterator[None]:
    """Turn any error from reading a config into one that names its source."""
    try:
        yield
    except Rsd2Error:
        raise
    except Exception as error:  # YAML, yacs and Python's parser of literals have a dozen types between them
        raise FileError(source, f"bad config: {error}") from error
