"""Compiles kernels, and caches them wherever this user may write."""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: reordered sums would make the kept windows depend on the CPU.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def _use_temporary_cache() -> None:
    folder = Path(tempfile.gettempdir()) / f"bpbench-kernels-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    # The cache holds machine code, so a folder that others can write to is not used.
    if status.st_uid == os.getuid() and not status.st_mode & 0o077:
        numba.config.CACHE_DIR = str(folder)


def _load_lightly(dispatcher: Any) -> Any:
    """Skip numba's import of its whole compiler and of SciPy, which a cached kernel never needs.

    That is a third of the start-up. It rests on numba's internals, so on any surprise the usual
    way is taken.
    """
    with suppress(AttributeError, ImportError):
        from numba.core.runtime import rtsys

        light, usual = dispatcher._cache._load_overload, dispatcher._cache.load_overload

        def load(signature: Any, context: Any) -> Any:
            with suppress(Exception):
                rtsys.initialize(context)
                return light(signature, context)
            return usual(signature, context)

        dispatcher._cache.load_overload = load
    return dispatcher


def kernel(function: Function, **options: bool) -> Function:
    """Like `numba.njit(cache=True)`, but it also works from a read-only install with no home."""
    options |= _OPTIONS
    with suppress(RuntimeError):
        return cast(Function, _load_lightly(numba.njit(cache=True, **options)(function)))
    with suppress(RuntimeError, OSError, AttributeError):
        _use_temporary_cache()
        return cast(Function, _load_lightly(numba.njit(cache=True, **options)(function)))
    return cast(Function, numba.njit(**options)(function))


def leaf(function: Function) -> Function:
    """A small kernel that makes no array. Inlined, and with no references to count, it is free."""
    return kernel(function, forceinline=True, _nrt=False)
