"""Finds and calls the code that an entry names, as `FILE.py:function` or `module:function`."""

import re
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any, Final

from bpbench.errors import BpbenchError, UsageError, did_you_mean
from bpbench.storage.fingerprint import file_checksum, fingerprint

_FIRST_RELEASED_AS: Final = {"bpbench.models.pulse_ridge": "bpbench.models.ours"}
"""Modules that have moved. Stored runs, their fingerprints and users' registries name the old."""


def _split(reference: str) -> tuple[str, str]:
    place, _, name = reference.rpartition(":")
    return place, name


def current_name(reference: str) -> str:
    """Return the reference with today's name for its module, in case that has moved."""
    place, name = _split(reference)
    moved_to = {old: new for new, old in _FIRST_RELEASED_AS.items()}
    return f"{moved_to.get(place, place)}:{name}"


def is_built_in(reference: str) -> bool:
    place = _split(reference)[0]
    return place.startswith("bpbench.models.") and not place.endswith(".py")


def anchored(reference: str, folder: Path) -> str:
    """The reference with its file, if it names one, taken from `folder`."""
    place, name = _split(reference)
    if not place.endswith(".py"):
        return reference
    return f"{(folder / Path(place).expanduser()).absolute()}:{name}"


def source_file(reference: str) -> Path:
    place = _split(reference)[0]
    if place.endswith(".py"):
        if not Path(place).is_file():
            raise UsageError(
                f"there is no file {place}.",
                "Give its path relative to the registry file's folder.",
            )
        return Path(place)
    try:
        spec = find_spec(place)
    except (ImportError, ValueError):
        spec = None
    if spec is None or not spec.origin or not spec.has_location:
        raise UsageError(
            f"there is no module named '{place}'.",
            "Install it, or name a file beside the registry as FILE.py:function.",
        )
    return Path(spec.origin)


def source_identity(reference: str) -> str:
    """A user's code is known by its bytes, so an edit is never served from an old run."""
    place, name = _split(reference)
    if is_built_in(reference):
        return f"{_FIRST_RELEASED_AS.get(place, place)}:{name}"
    return f"{file_checksum(source_file(reference))}:{name}"


def mentions(reference: str, words: Iterable[str]) -> bool:
    """Tell whether the file that holds the code has any of these as a whole word."""
    return bool(
        re.search(rf"\b({'|'.join(words)})\b".encode(), source_file(reference).read_bytes())
    )


@contextmanager
def _blamed_on(reference: str) -> Iterator[None]:
    try:
        yield
    except (BpbenchError, MemoryError):
        raise
    except Exception as error:
        path = source_file(reference)
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        raise UsageError(
            f"{path}{lines[-1] if lines else ''}: {type(error).__name__}: {error}",
            f"Correct `{_split(reference)[1]}` in that file, or its entry in the registry.",
        ) from error


def _import_file(path: Path) -> ModuleType:
    name = f"bpbench_user_{fingerprint(str(path), file_checksum(path))}"
    if name not in sys.modules:
        spec = spec_from_file_location(name, path)
        assert spec and spec.loader
        # As for a script, so that it can import the files beside it.
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))
        sys.modules[name] = module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def resolve(reference: str) -> Callable[..., Any]:
    place, name = _split(reference)
    path = source_file(reference)
    with _blamed_on(reference):
        module = _import_file(path) if place.endswith(".py") else import_module(place)
    function: Callable[..., Any] | None = getattr(module, name, None)
    if not callable(function):
        raise UsageError(f"{path} has no function '{name}'.{did_you_mean(name, vars(module))}")
    return function


def call(reference: str, /, *arguments: Any, **options: Any) -> Any:
    function = resolve(reference)
    with _blamed_on(reference):
        return function(*arguments, **options)
