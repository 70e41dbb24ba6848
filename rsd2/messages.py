"""Show text and progress to the user."""

import functools

from tqdm import tqdm

progress_bar = functools.partial(tqdm, delay=2, mininterval=1)  # so that short work shows none


def printable(text: object) -> str:
    """Escape each byte of a file's name that is not UTF-8, which no screen, log or page could encode."""
    return str(text).encode(errors="backslashreplace").decode()
