"""The C library's heap, whose defaults do not suit a stream of megabyte-sized temporaries.

Only glibc is tuned. Elsewhere these functions do nothing.
"""

import ctypes
import platform

TRIM_THRESHOLD, MMAP_THRESHOLD, ARENA_MAX = -1, -3, -8  # mallopt's parameters.


def keep_freed_memory() -> None:
    """Reuse it instead of faulting it in again. This holds for the whole process, so only the
    command asks for it."""
    if libc := _glibc():
        for parameter, value in ((TRIM_THRESHOLD, 2**28), (MMAP_THRESHOLD, 2**25), (ARENA_MAX, 1)):
            libc.mallopt(parameter, value)


def release_freed_memory() -> None:
    """Give back the gaps between small results, with which a long scan's memory would grow."""
    if libc := _glibc():
        libc.malloc_trim(0)


def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
