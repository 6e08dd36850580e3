"""Creates HDF5 files, and writes and reads their arrays in chunks."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

if TYPE_CHECKING:
    import h5py

_CHUNK_ROWS = 1 << 15
_CACHED_CHUNKS = 16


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


def _deflated(chunk: NDArray[Any]) -> bytes:
    """What HDF5's own shuffle and gzip filters read, made several times as fast."""
    if chunk.dtype == np.int16:
        # NumPy narrows numbers far faster than it transposes bytes.
        planes = np.empty((2, *chunk.shape), np.uint8)
        planes[0], planes[1] = chunk, chunk >> 8
    else:
        planes = np.ascontiguousarray(chunk.reshape(-1, 1).view(np.uint8).T)
    return isal_zlib.compress(planes.data, 1)


class RowReader:
    """Reads an array's rows. It unpacks what `Appender` packed twice as fast as HDF5 does."""

    def __init__(self, array: "h5py.Dataset") -> None:
        self._array, self._dtype, self._shape = array, array.dtype, array.chunks
        self._deflated = array.shuffle and array.compression == "gzip" and not array.fletcher32
        self._cache: dict[int, NDArray[Any]] = {}

    def _chunk(self, first: int) -> NDArray[Any]:
        if first not in self._cache:
            if len(self._cache) == _CACHED_CHUNKS:
                del self._cache[next(iter(self._cache))]
            mask, data = self._array.id.read_direct_chunk((first, *[0] * (len(self._shape) - 1)))
            if mask:
                return self._array[first : first + self._shape[0]]
            try:
                planes = np.frombuffer(isal_zlib.decompress(data), np.uint8)
            except isal_zlib.error as error:  # type: ignore[misc]
                raise OSError(f"a chunk cannot be unpacked: {error}") from None
            planes = planes.reshape(self._dtype.itemsize, -1)
            if self._dtype == np.int16:
                values = planes[1].astype(np.int16) << 8 | planes[0]
            else:
                values = planes.T.copy().view(self._dtype)
            self._cache[first] = values.reshape(self._shape)
        return self._cache[first]

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        """`rows` must lie within the array."""
        if not self._deflated or rows.start >= rows.stop:
            return self._array[rows]
        size = self._shape[0]
        firsts = range(rows.start - rows.start % size, rows.stop, size)
        return np.concatenate(
            [self._chunk(first)[max(rows.start - first, 0) : rows.stop - first] for first in firsts]
        )


class Appender:
    """One growing array, of which memory holds a single chunk.

    Whole chunks go straight to the file, past HDF5's cache and filters.
    """

    def __init__(
        self,
        file: "h5py.File",
        name: str,
        like: NDArray[Any],
        chunk_rows: int,
        deflate: bool = True,
    ) -> None:
        tail, self._deflate = like.shape[1:], deflate
        self._chunk = np.zeros((chunk_rows, *tail), like.dtype)
        self._array = file.create_dataset(
            name,
            (0, *tail),
            like.dtype,
            chunks=self._chunk.shape,
            maxshape=(None, *tail),
            shuffle=deflate,
            compression=1 if deflate else None,
        )
        self._extent = 0
        self.rows = 0

    def _resize(self, rows: int) -> None:
        self._array.id.set_extent((rows, *self._chunk.shape[1:]))
        self._extent = rows

    def _write(self, chunk: NDArray[Any], start: int) -> None:
        if start + len(chunk) > self._extent:
            self._resize(2 * (start + len(chunk)))
        data = _deflated(chunk) if self._deflate else chunk.data
        self._array.id.write_direct_chunk((start, *[0] * (chunk.ndim - 1)), data)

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
            self._chunk[:] = self._array[start : start + len(self._chunk)]
        self.rows = rows

    def close(self) -> None:
        if filled := self.rows % len(self._chunk):
            self._chunk[filled:] = 0
            self._write(self._chunk, self.rows - filled)
        self._resize(self.rows)
