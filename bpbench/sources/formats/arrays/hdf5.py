"""Plain HDF5. Groups that hold signals side by side are a record each."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from bpbench.errors import RecordError
from bpbench.sources import limits
from bpbench.sources.formats.arrays.tree import (
    MIN_SAMPLES,
    Tree,
    plain,
    reading,
    records_in,
    tree_recording,
)
from bpbench.sources.recording import ReadOptions, Recording, RecordRef, Role


@dataclass(frozen=True)
class _Dataset:
    """Opens its file for each slice, so that a file of many records keeps nothing open."""

    path: Path
    name: str
    field: str
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: Any) -> Any:
        with h5py.File(self.path, "r", locking=False) as file:
            return (file[self.name].fields(self.field) if self.field else file[self.name])[key]


def list_members(whole: RecordRef) -> list[RecordRef]:
    records = _records(whole.path)
    return [
        replace(
            whole,
            record=f"{whole.record}/{group}".rstrip("/"),
            member=group,
            size_bytes=whole.size_bytes // len(records),
        )
        for group in records
    ]


def open_recording(ref: RecordRef, options: ReadOptions, roles: Sequence[Role]) -> Recording:
    return tree_recording(ref.path, _records(ref.path)[ref.member], options, roles)


def _records(path: Path) -> dict[str, Tree]:
    with reading(path):
        status = path.stat()
        return _read_records(path, status.st_size, status.st_ctime_ns)


@lru_cache(maxsize=1)
def _read_records(path: Path, size: int, changed_ns: int) -> dict[str, Tree]:
    with h5py.File(path, "r", locking=False) as file:
        groups = {"": _attributes(file)}
        if str(groups[""].get("format")).startswith("bpbench-"):
            raise RecordError(f"{path.name} is one of bpbench's own files, not a recording")

        def add(name: str, node: Any) -> None:
            parent, _, key = name.rpartition("/")
            if isinstance(node, h5py.Group):
                groups[name] = _attributes(node)
                # PyTables keeps its indexes in `_i_table`.
                groups[parent][key] = None if key.startswith("_i_") else groups[name]
            elif isinstance(node, h5py.Dataset) and not (node.external or node.is_virtual):
                groups[parent][key] = _dataset(path, node)

        # This follows no link, to another file or within this one.
        file.visititems(add)
    for group in groups.values():
        if group.get("pandas_type") == "frame":
            _name_blocks(group)
    records = records_in(groups[""])
    if len(records) > limits.MAX_MEMBERS:
        raise RecordError(f"{path.name} has over the limit of {limits.MAX_MEMBERS} records")
    return records


def _name_blocks(frame: Tree) -> None:
    """pandas stores an index, and for each type a matrix of columns beside their names."""
    frame["sample"] = frame.pop("axis1", None)
    for key in [key for key in frame if key.endswith("_items")]:
        names, block = frame.pop(key), frame.pop(key.replace("_items", "_values"), None)
        if isinstance(block, dict):
            frame[names if isinstance(names, str) else key] = block | {"names": names}


def _attributes(node: Any) -> Tree:
    attributes = {}
    for key in node.attrs:
        with suppress(OSError, TypeError):
            # As a variable, `rate` is as often the heart's.
            name = "fs" if key.lower() in ("rate", "freq", "frequency", "hz") else key
            value = plain(node.attrs[key])
            if np.size(value) < MIN_SAMPLES or isinstance(value, list):
                attributes[name] = value
    return attributes


def _dataset(path: Path, node: Any) -> Any:
    if not node.size:
        return None
    limits.check_loaded_size(math.prod(node.chunks or ()) * node.dtype.itemsize, node.name)
    if h5py.check_vlen_dtype(node.dtype) not in (None, str, bytes):
        return None
    is_text = node.dtype.kind in "OS" and node.size <= limits.MAX_SIGNALS
    if is_text or (node.size < MIN_SAMPLES and node.dtype.itemsize < 4096):
        return plain(node[()])
    tree = _attributes(node)
    fields = node.dtype.names or ("",)
    if isinstance(units := tree.get("units"), list) and len(units) == len(fields):
        tree["units"] = dict(zip(fields, units, strict=True))
    for field in fields:
        kind = node.dtype[field] if field else node.dtype
        tree[field or "values"] = _Dataset(path, node.name, field, node.shape + kind.shape, kind)
    return tree
