"""Text on its way to a screen, a log, a page or a picture."""


def printable(text: object) -> str:
    """The text, with an escape for each byte of a file's name that is not UTF-8, which nothing could encode."""
    return str(text).encode(errors="backslashreplace").decode()
