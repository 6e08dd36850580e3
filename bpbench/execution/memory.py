"""Tunes glibc's allocator for work that makes and frees large arrays all the time.

By default it hands them back to the system, and a fifth of the time goes on faulting them in anew.
"""

import ctypes
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -3, -4, -8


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
