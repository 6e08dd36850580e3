"""NPY, which is mapped, and NPZ, which is loaded whole. Nothing is ever unpickled."""

import zipfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from bpbench.errors import RecordError
from bpbench.sources import limits
from bpbench.sources.formats.arrays.tree import Tree, plain, reading, tree_recording
from bpbench.sources.recording import ReadOptions, Recording, RecordRef, Role

_NO_PICKLES = "Save numbers as float arrays, and names as np.array(names, str)."


def open_recording(ref: RecordRef, options: ReadOptions, roles: Sequence[Role]) -> Recording:
    with reading(ref.path):
        tree = _load(ref.path)
    try:
        return tree_recording(ref.path, tree, options, roles)
    except RecordError as error:
        if not (pickled := [key for key, value in tree.items() if value is None]):
            raise
        raise RecordError(
            f"{error.cause}; `{pickled[0]}` is a pickle, which could run code and is never opened",
            f"{_NO_PICKLES} {error.fix}".strip(),
        ) from None


def _load(path: Path) -> Tree:
    if path.suffix.lower() == ".npy":
        return {"array": _unless_pickled(lambda: npy.open_memmap(path, "r"))}
    with zipfile.ZipFile(path) as archive, np.load(path, allow_pickle=False) as arrays:
        size = sum(member.file_size for member in archive.infolist())
        limits.check_loaded_size(size, path.name)
        limits.check_ratio(size, path.stat().st_size, path.name)
        return {key: _unless_pickled(partial(arrays.get, key)) for key in arrays}


def _unless_pickled(load: Callable[[], Any]) -> Any:
    try:
        return plain(load())
    except ValueError as error:
        if "object" not in str(error).lower():
            raise
        return None
