"""Measures memory, and tunes glibc's allocator for work that keeps making and freeing large arrays.

By default glibc hands them back to the system, and a fifth of the time goes on faulting them in.
"""

import ctypes
import platform
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -3, -4, -8


def peak_memory_bytes() -> int | None:
    """Return the most memory that this process has held, or None on Windows."""
    try:
        from resource import RUSAGE_SELF, getrusage
    except ImportError:
        return None
    return getrusage(RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _mallopt(settings: dict[int, int]) -> None:
    if platform.libc_ver()[0] == "glibc":
        for setting, value in settings.items():
            ctypes.CDLL(None).mallopt(setting, value)


def keep_freed_memory() -> None:
    """Up to about a block's worth."""
    _mallopt({_M_MMAP_THRESHOLD: 16 << 20, _M_TRIM_THRESHOLD: 96 << 20})


def keep_all_freed_memory(threads: int) -> None:
    """For a training, whose every step needs the same buffers.

    Only the main arena keeps buffers of any size, but threads that share it wait for its lock.
    """
    _mallopt({_M_TRIM_THRESHOLD: 2**31 - 1, _M_MMAP_MAX: 0})
    if threads == 1:
        _mallopt({_M_ARENA_MAX: 1})
