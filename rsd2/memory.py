"""When the C allocator keeps freed memory, which speeds up networks on the CPU, and when it gives that back."""

import ctypes
import platform

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


def keep_freed_memory() -> None:
    """Stop glibc from handing each large tensor back to the system, only to fault it in again on the next step.

    It affects the whole process, and cannot be undone, so only commands and training call it.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        if not libc.mallopt(_M_MMAP_THRESHOLD, 2**27):
            libc.mallopt(_M_MMAP_THRESHOLD, 2**25)  # the most that older versions allow
        libc.mallopt(_M_TRIM_THRESHOLD, 2**29)


def release_freed_memory() -> None:
    """Hand back what glibc holds, before many small Python objects are made. Those have an allocator of their own."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
