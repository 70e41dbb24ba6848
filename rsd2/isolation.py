"""Make a call of rsd2 raise only Rsd2Error for bad input, and leave the caller's process as it found it."""

import functools
import logging
import random
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

from rsd2.errors import Rsd2Error, from_os_error

Context = Callable[[], AbstractContextManager[None]]

# What torch says of Detectron2's and fvcore's code. A user can do nothing about it.
_NOISE = (
    r"`torch\.jit\.script(_method)?` is deprecated",
    r"torch\.meshgrid: in an upcoming release",
)


def _shared(change: Context) -> Context:
    """For a change to the whole process: of calls that overlap, the first makes it and the last undoes it."""
    lock = threading.Lock()
    undo = ExitStack()
    users = 0

    @functools.wraps(change)
    @contextmanager
    def share() -> Iterator[None]:
        nonlocal users
        with lock:
            if not users:
                undo.enter_context(change())
            users += 1
        try:
            yield
        finally:
            with lock:
                users -= 1
                if not users:
                    undo.close()

    return share


@_shared
@contextmanager
def without_library_noise() -> Iterator[None]:
    """Hide torch's warnings about Detectron2's own code, and no others."""

    def is_useful(record: logging.LogRecord) -> bool:
        return not str(record.msg).startswith("is_fx_tracing will return true")

    tracing = logging.getLogger("torch.fx._symbolic_trace")
    tracing.addFilter(is_useful)
    try:
        with warnings.catch_warnings():
            for message in _NOISE:
                warnings.filterwarnings("ignore", message)
            yield
    finally:
        tracing.removeFilter(is_useful)


@_shared
@contextmanager
def keeping_torch_state() -> Iterator[None]:
    """Put back the random generators, which building a model draws from, and torch's settings."""
    python_state = random.getstate()  # before the imports, which may draw from it

    import numpy as np
    import torch

    numpy_state = np.random.get_state()
    threads = torch.get_num_threads()
    benchmark = torch.backends.cudnn.benchmark
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()
    try:
        with torch.random.fork_rng(gpus):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
        torch.backends.cudnn.benchmark = benchmark
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)


@contextmanager
def library_call() -> Iterator[None]:
    """What every public function runs within. It also serves as their decorator."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        with without_library_noise():
            yield
    except Rsd2Error:
        raise
    except OSError as error:
        raise from_os_error(error) from error
    finally:
        if threading.current_thread() is threading.main_thread():  # no other may set a handler
            for number, handler in handlers.items():
                if handler is not None and signal.getsignal(number) is not handler:  # Ray sets its own
                    signal.signal(number, handler)
