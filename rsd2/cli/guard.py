"""How every command starts and ends: warnings as plain lines, and no traceback for bad input."""

import logging
import os
import sys
import warnings
from collections.abc import Callable

from rsd2.errors import Rsd2Error


def guarded(command: Callable[[], int | None]) -> int:
    """Run a command and return its exit status."""
    warnings.filterwarnings("ignore", r"`torch\.jit\.script(_method)?` is deprecated")  # raised by importing fvcore
    logging.basicConfig(format="%(levelname)s: %(message)s")
    try:
        status = command()
        sys.stdout.flush()
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (Rsd2Error, OSError) as error:
        print_error(error)
        return 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    return status or 0


def print_error(error: Exception) -> None:
    cause = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else error
    print(f"error: {cause}", file=sys.stderr)
