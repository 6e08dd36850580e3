"""MATLAB files of any version as plain values: dicts, lists, text and arrays.

Version 7.3 is HDF5, and its arrays stay on disk until they are sliced. Older files load whole.
"""

import math
import struct
import zlib
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from bpbench.errors import RecordError
from bpbench.sources import limits
from bpbench.sources.formats.arrays.tree import AGAIN, Tree
from bpbench.sources.formats.wfdb_header import is_web_page

_COMPRESSED = 15
_MAX_DEPTH = 3
_MAX_FIELDS = 256
_SMALL = 4096


def open_hdf5(path: Path) -> h5py.File | None:
    """None for a file older than version 7.3."""
    return h5py.File(path, "r", locking=False) if h5py.is_hdf5(path) else None


def variables_in(file: h5py.File) -> list[str]:
    return [name for name in file if not name.startswith("#")]


def element_counts(path: Path) -> dict[str, int]:
    """For each variable, its length if it is a cell or struct array, else 0."""
    if file := open_hdf5(path):
        with file:
            counts = {name: _elements(file[name]) for name in variables_in(file)}
    else:
        variables = _old_variables(path)
        # Cells beside a large array describe it, and the file need not be loaded to see that.
        large = any(kind != "cell" and math.prod(shape) > _SMALL for _, shape, kind in variables)
        counts = {
            name: math.prod(shape)
            if (kind == "struct" and max(shape) > 1) or (kind == "cell" and not large)
            else 0
            for name, shape, kind in variables
        }
    if max(counts.values(), default=0) > limits.MAX_MEMBERS:
        raise RecordError(f"{path.name} has over the limit of {limits.MAX_MEMBERS} cells")
    return counts


def load(path: Path, variable: str = "", index: int = 0) -> Tree:
    """Give the variables; of `variable`, only one element. An HDF5 file closes with its arrays."""
    if file := open_hdf5(path):
        return {
            name: _element(file[name], index) if name == variable else _plain(file[name], 0)
            for name in variables_in(file)[:_MAX_FIELDS]
        }
    status = path.stat()
    return {
        name: _element_old(v.ravel("F")[index], 0) if name == variable else _plain_old(v, 0)
        for name, v in _load_old(path, status.st_size, status.st_mtime_ns).items()
    }


def is_references(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is not None


def text_of(codes: Any) -> str:
    return "".join(map(chr, np.ravel(codes)[:_SMALL])).strip("\0 ")


def _elements(node: Any) -> int:
    if isinstance(node, h5py.Group):
        # A struct array keeps a reference per element in each field; a cell also has a class.
        fields = list(node.values())
        if fields and all(is_references(f) and "MATLAB_class" not in f.attrs for f in fields):
            return fields[0].size
    return node.size if is_references(node) else 0


def _element(node: Any, index: int) -> Any:
    if isinstance(node, h5py.Group):
        return {name: _element(field, index) for name, field in node.items()}
    return _plain(node.file[node[np.unravel_index(index, node.shape)]], 1)


def _plain(node: Any, depth: int) -> Any:
    if depth > _MAX_DEPTH or node.attrs.get("MATLAB_empty", 0):
        return None
    if isinstance(node, h5py.Group):
        return {name: _plain(node[name], depth + 1) for name in list(node)[:_MAX_FIELDS]}
    if is_references(node):
        small = node.size <= _MAX_FIELDS and depth < _MAX_DEPTH
        return [_plain(node.file[r], _MAX_DEPTH) for r in node[()].ravel()] if small else None
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        rows = [text_of(row) for row in np.atleast_2d(node[()].T)] if node.size <= _SMALL else []
        return rows[0] if len(rows) == 1 else rows
    if node.chunks:
        limits.check_loaded_size(math.prod(node.chunks) * node.dtype.itemsize, node.name)
    return node if node.dtype.kind in "fiu" else None


def _plain_old(value: Any, depth: int) -> Any:
    if not isinstance(value, np.ndarray) or not value.size or depth > _MAX_DEPTH:
        return None
    if value.dtype.kind == "U":
        rows = [row.strip() for row in value.ravel()[:_SMALL]]
        return rows[0] if len(rows) == 1 else rows
    if value.dtype.names:
        return _element_old(value.flat[0], depth) if value.size == 1 else None
    if value.dtype.kind == "O":
        return [_plain_old(cell, _MAX_DEPTH) for cell in value.ravel("F")[:_MAX_FIELDS]]
    return value if value.dtype.kind in "fiu" else None


def _element_old(element: Any, depth: int) -> Any:
    if isinstance(element, np.void):
        return {name: _plain_old(element[name], depth + 1) for name in element.dtype.names or ()}
    return _plain_old(element, depth + 1)


@lru_cache(maxsize=1)
def _load_old(path: Path, size: int, modified_ns: int) -> dict[str, Any]:
    """Kaggle's parts hold a thousand records each, in one compressed block."""
    from scipy.io import loadmat

    _old_variables(path)
    with path.open("rb") as file:
        return {name: v for name, v in loadmat(file).items() if not name.startswith("__")}


def _old_variables(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    from scipy.io import whosmat

    _check_sizes(path)
    with path.open("rb") as file:
        variables = whosmat(file)
    limits.check_loaded_size(sum(math.prod(shape) for _, shape, _ in variables), path.name)
    return variables


def _check_sizes(path: Path) -> None:
    """Add up the sizes that version 5 declares, before anything is decompressed."""
    size = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(128)
        if is_web_page(header):
            raise RecordError(f"{path.name} is an HTML page", "Download it again.")
        if header[126:] not in (b"IM", b"MI"):
            if 0 not in header[:4]:
                raise RecordError(f"{path.name} is {'not a MAT file' if size else 'empty'}", AGAIN)
            limits.check_loaded_size(size, path.name)
            return
        tag = struct.Struct("<II" if header[126:] == b"IM" else ">II")
        at, total = 128, 0
        while at < size:
            file.seek(at)
            kind, length = tag.unpack(file.read(tag.size))
            at += tag.size + length
            if kind == _COMPRESSED:
                _, length = tag.unpack(zlib.decompressobj().decompress(file.read(4096), tag.size))
            total += length
            limits.check_loaded_size(total, path.name)
            if at > size or not length:
                raise RecordError(f"{path.name} is truncated or damaged", AGAIN)
