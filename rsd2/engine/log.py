"""Where a run's messages go while it lasts. Afterwards, logging is as the caller had it."""

import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from rsd2.errors import naming_errors, printable

_LOGGERS = ("rsd2", "detectron2")
_TIME = "%m/%d %H:%M:%S"


class _ScreenFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        level = f"{record.levelname}: " if record.levelno >= logging.WARNING else ""
        return printable(f"[{self.formatTime(record, _TIME)}] {level}{super().format(record)}")


class _LogFile(logging.FileHandler):
    """Raises if the disk is full, where logging would print a traceback for each line and go on."""

    def handleError(self, record: logging.LogRecord) -> None:
        with naming_errors(self.baseFilename):
            if isinstance(error := sys.exc_info()[1], OSError):
                raise error
        super().handleError(record)

    def close(self) -> None:
        with naming_errors(self.baseFilename):
            super().close()


@contextmanager
def logging_to_screen(rank: int = 0) -> Iterator[None]:
    """Print progress on standard output, once: from the first process, and unless a handler prints it already."""
    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(_ScreenFormatter())
    with closing(handler), ExitStack() as stack:
        for logger in map(logging.getLogger, _LOGGERS):
            stack.callback(logger.setLevel, logger.level)
            stack.callback(setattr, logger, "propagate", logger.propagate)
            logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))
            logger.propagate = False
            printed = any(getattr(other, "stream", None) in (sys.stdout, sys.stderr) for other in logger.handlers)
            if rank == 0 and not printed:
                logger.addHandler(handler)
                stack.callback(logger.removeHandler, handler)
        yield


@contextmanager
def logging_to_file(folder: Path, rank: int = 0) -> Iterator[None]:
    """Add to log.txt in `folder`, or for a further process to a file of its own, as Detectron2 does."""
    path = folder / (f"log.txt.rank{rank}" if rank else "log.txt")
    handler = _LogFile(path, encoding="utf-8", errors="backslashreplace")
    handler.setFormatter(logging.Formatter("[%(asctime)s] %(name)s %(levelname)s: %(message)s", _TIME))
    with closing(handler), ExitStack() as stack:
        for logger in map(logging.getLogger, _LOGGERS):
            logger.addHandler(handler)
            stack.callback(logger.removeHandler, handler)
        yield
