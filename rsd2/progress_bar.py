"""Progress on long work."""

import sys
from collections.abc import Iterable
from typing import Any, TypeVar

from tqdm import tqdm

from rsd2.printing import printable

Item = TypeVar("Item")


def progress_bar(
    items: Iterable[Item], title: str | None = None, total: int | None = None, **options: Any
) -> Iterable[Item]:
    """On standard error. Short work shows none, and a log file gets a line now and then."""
    title = title and printable(title)
    return tqdm(items, title, total, delay=2, mininterval=0.1 if sys.stderr.isatty() else 10, **options)
