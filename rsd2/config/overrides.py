"""The keys that the user has set win over whatever rsd2 would choose."""

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from detectron2.config import CfgNode

from rsd2.config.dotted import flatten, locate
from rsd2.config.migrations import migrate_config
from rsd2.errors import Rsd2Error


def overrides_of(opts: Sequence[Any]) -> dict[str, Any]:
    """Turn KEY, value, KEY, value... into values by key."""
    if isinstance(opts, str | Mapping) or len(opts) % 2:
        raise Rsd2Error(f"settings come in pairs of KEY VALUE, but got: {opts}")
    given = dict(zip(map(str, opts[::2]), opts[1::2], strict=True))
    return given if "RSD2_VERSION" in given else flatten(migrate_config(given, Path()))


def to_opts(settings: Mapping[str, Any]) -> list[Any]:
    """Undo `overrides_of`."""
    return [word for pair in settings.items() for word in pair]


@dataclass(frozen=True)
class Draft:
    """A config that rsd2 is still filling in, and the keys of it that the user has set."""

    cfg: CfgNode
    users_keys: Collection[str] = ()

    def is_users(self, *keys: str) -> bool:
        """Tell whether the user has set any of the keys."""
        return any(key in self.users_keys for key in keys)

    def choose(self, key: str, value: Any) -> bool:
        """Set a key unless the user has, and return whether it was set."""
        if self.is_users(key):
            return False
        node, name = locate(self.cfg, key)
        node[name] = copy.deepcopy(value)
        return True

    def choose_all(self, settings: Mapping[str, Any]) -> None:
        """Set those of the keys that the user has not."""
        for key, value in settings.items():
            self.choose(key, value)
