"""Creates HDF5 files, and writes and reads their arrays in chunks."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import h5py

_CHUNK_ROWS = 1 << 15


def create_hdf5(path: Path, user_block_bytes: int) -> "h5py.File":
    """Like `h5py.File(path, "w", locking=False)`, with no cache for arrays.

    HDF5 empties an array's cache when h5py drops the array, where an error cannot be raised. On a
    full disk that prints a traceback, loses the data, and then often crashes the process.
    """
    import h5py
    from h5py import h5f, h5p

    access, creation = h5p.create(h5p.FILE_ACCESS), h5p.create(h5p.FILE_CREATE)
    access.set_cache(0, 1, 0, 1.0)
    access.set_sieve_buf_size(0)
    access.set_file_locking(False, False)
    access.set_libver_bounds(h5f.LIBVER_EARLIEST, h5f.LIBVER_LATEST)
    creation.set_userblock(user_block_bytes)
    creation.set_obj_track_times(False)
    return h5py.File(h5f.create(os.fsencode(path), fcpl=creation, fapl=access))


def write_columns(group: "h5py.Group", columns: Mapping[str, NDArray[Any]]) -> None:
    """A table, as one chunked, checksummed array for each column."""
    for name, column in columns.items():
        tail = column.shape[1:]
        group.create_dataset(
            name,
            data=column,
            chunks=(int(np.clip(len(column), 1, _CHUNK_ROWS)), *tail),
            maxshape=(None, *tail),
            fletcher32=True,
        )


def read_columns(group: "h5py.Group", names: Iterable[str]) -> dict[str, Any]:
    return {name: group[name][:] for name in names}


class Appender:
    """One growing array, of which memory holds a single chunk.

    Whole chunks go straight to the file, past HDF5's cache and filters.
    """

    def __init__(self, file: "h5py.File", name: str, like: NDArray[Any], chunk_rows: int) -> None:
        tail = like.shape[1:]
        self._chunk = np.zeros((chunk_rows, *tail), like.dtype)
        self._array = file.create_dataset(
            name, (0, *tail), like.dtype, chunks=self._chunk.shape, maxshape=(None, *tail)
        )
        self._extent = 0
        self.rows = 0

    def _resize(self, rows: int) -> None:
        self._array.id.set_extent((rows, *self._chunk.shape[1:]))
        self._extent = rows

    def _write(self, chunk: NDArray[Any], start: int) -> None:
        if start + len(chunk) > self._extent:
            self._resize(2 * (start + len(chunk)))
        self._array.id.write_direct_chunk((start, *[0] * (chunk.ndim - 1)), chunk.data)

    def append(self, rows: NDArray[Any]) -> None:
        size = len(self._chunk)
        rows = np.ascontiguousarray(rows, self._chunk.dtype)
        while len(rows):
            filled = self.rows % size
            part, rows = rows[: size - filled], rows[size - filled :]
            if len(part) == size:
                self._write(part, self.rows)
            else:
                self._chunk[filled : filled + len(part)] = part
                if filled + len(part) == size:
                    self._write(self._chunk, self.rows - filled)
            self.rows += len(part)

    def truncate(self, rows: int) -> None:
        start = rows - rows % len(self._chunk)
        if self.rows >= start + len(self._chunk):
            stored = self._array.id.read_direct_chunk((start, *[0] * (self._chunk.ndim - 1)))[1]
            self._chunk.flat[:] = np.frombuffer(stored, self._chunk.dtype)
        self.rows = rows

    def close(self) -> None:
        if filled := self.rows % len(self._chunk):
            self._chunk[filled:] = 0
            self._write(self._chunk, self.rows - filled)
        self._resize(self.rows)
