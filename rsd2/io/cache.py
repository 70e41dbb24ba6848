"""Where rsd2 keeps what it computes from users' files. Data folders may be read-only, and are never written to."""

import os
from pathlib import Path

from rsd2.io.files import file_digest


def cache_folder() -> Path:
    """The folder that holds all of it."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rsd2"


def cached_path(kind: str, source: Path, name: str) -> Path:
    """The place for a file called `name` made from the content of `source`. `kind` ends in its format's version."""
    return cache_folder() / kind / file_digest(source) / name
