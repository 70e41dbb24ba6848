"""How every command starts and ends: warnings as plain lines, and no traceback for bad input."""

import errno
import io
import logging
import os
import sys
from collections.abc import Callable

from rsd2.errors import Rsd2Error, printable
from rsd2.isolation import without_library_noise


def guarded(command: Callable[[], int | None]) -> int:
    """Run a command and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a file's or a class's name need not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    logging.basicConfig(format="%(levelname)s: %(message)s")
    try:
        with without_library_noise():
            status = command()
        sys.stdout.flush()
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Rsd2Error as error:
        print_error(error)
        return 1
    except OSError as error:  # the functions raise only Rsd2Error, so a full disk with no name is the command's print
        error.filename = error.filename or ("standard output" if error.errno == errno.ENOSPC else None)
        print_error(error)
        return 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    return status or 0


def print_error(error: Exception) -> None:
    """One line on standard error."""
    cause = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else error
    print(printable(f"error: {cause}"), file=sys.stderr)
