"""Writes long HDF5 arrays a chunk at a time, so that memory does not grow with them."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import h5py


class Appender:
    """One growing array. Whole chunks go straight to the file, past HDF5's cache and filters."""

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
