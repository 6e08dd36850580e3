"""Compiles kernels, and caches them wherever this user may write."""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast, get_args, get_origin

import numba
import numpy as np
from numba.extending import is_jitted, register_jitable
from numpy.typing import NDArray

from bpbench.arrays import Indices, Mask, Samples

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: reordered sums would make the kept windows depend on the CPU.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_DTYPES: dict[Any, Any] = {Samples: "f4", Indices: "i8", Mask: "?", NDArray[np.int16]: "i2"}


def _use_temporary_cache() -> None:
    folder = Path(tempfile.gettempdir()) / f"bpbench-kernels-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    # The cache holds machine code, so a folder that others can write to is not used.
    if status.st_uid == os.getuid() and not status.st_mode & 0o077:
        numba.config.CACHE_DIR = str(folder)


@cache
def _last_change() -> float:
    """Return the time of the latest change to any file of this folder."""
    return max((path.stat().st_mtime for path in Path(__file__).parent.glob("*.py")), default=0)


def _cached(function: Callable[..., Any]) -> Any:
    dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
    # A kernel holds copies of those that it calls, but numba watches only its own file.
    with suppress(AttributeError):
        index = dispatcher._cache._cache_file
        index._source_stamp = index._source_stamp, _last_change()
    return _load_lightly(dispatcher)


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


def kernel(function: Function) -> Function:
    """Like `numba.njit(cache=True)`, but it also works from a read-only install with no home."""
    with suppress(RuntimeError):
        return cast(Function, _cached(function))
    with suppress(RuntimeError, OSError, AttributeError):
        _use_temporary_cache()
        return cast(Function, _cached(function))
    return cast(Function, numba.njit(**_OPTIONS)(function))


def leaf(function: Function) -> Function:
    """Mark a small function that makes no array, to be inlined in the kernels that call it.

    Called from Python, it runs as plain Python.
    """
    options = _OPTIONS | {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True}
    return cast(Function, register_jitable(**options)(function))


def compilable(function: Function) -> Function:
    """Mark a function that runs as plain Python, and that a kernel may call too.

    Compiling it pays only where it is called on very many short stretches, as in `predict`.
    """
    return cast(Function, register_jitable(**_OPTIONS, no_cpython_wrapper=True)(function))


def _example(annotation: Any) -> Any:
    """Make a value of this type. An array has one dimension, unless `Annotated` gives a number."""
    kind, dimensions = (
        get_args(annotation) if get_origin(annotation) is Annotated else (annotation, 1)
    )
    if kind in _DTYPES:
        return np.empty([0] * dimensions, _DTYPES[kind])
    is_named_tuple = issubclass(kind, tuple)
    return kind(*map(_example, kind.__annotations__.values() if is_named_tuple else ()))


def _kernels(module: str) -> list[Any]:
    members = vars(import_module(module)).values()
    return [each for each in members if is_jitted(each) and each.__module__ == module]


def annotated_signatures(module: str) -> dict[Any, tuple[Any, ...]]:
    """Map each of a module's kernels to the argument types that its annotations give."""
    return {
        each: tuple(
            numba.typeof(_example(annotation))
            for name, annotation in each.py_func.__annotations__.items()
            if name != "return"
        )
        for each in _kernels(module)
    }


def compile_ahead(module: str) -> None:
    """Put a module's kernels in the cache. A call with other types still compiles its own."""
    for each, signature in annotated_signatures(module).items():
        each.compile(signature)


def awaits_compiling(module: str) -> bool:
    """Tell whether the module has a cache, with nothing in it that is newer than the source."""
    source = Path(str(import_module(module).__file__))
    if not (folder := _kernels(module)[0].stats.cache_path):
        return False
    changed = max(source.stat().st_mtime, _last_change())
    return all(
        index.stat().st_mtime < changed for index in Path(folder).glob(f"{source.stem}.*.nbi")
    )
