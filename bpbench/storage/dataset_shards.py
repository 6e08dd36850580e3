"""One shard of a dataset: the signals, windows and beats of some consecutive records."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import FS_HZ, MISSING_COUNT, WINDOW_SAMPLES, Indices, Samples
from bpbench.storage.checksummed import read_hdf5, write_hdf5
from bpbench.storage.hdf5 import Appender

if TYPE_CHECKING:
    import h5py

CHANNELS = ("ecg", "ppg", "abp")
BEATS = ("r_peaks", "ppg_peaks", "abp_peaks", "abp_troughs")

_LAYOUT: dict[str, tuple[Any, tuple[int, ...], int]] = {
    "signals": (np.int16, (len(CHANNELS), WINDOW_SAMPLES), 48),
    "windows/record": (np.int32, (), 2048),
    "windows/index": (np.int32, (), 2048),
    "windows/reason": (np.uint8, (), 2048),
    "windows/labels": (np.float32, (3,), 1024),
    "windows/hr_bpm": (np.float32, (), 2048),
    "windows/pat_s": (np.float32, (), 2048),
    "windows/irregularity": (np.float32, (), 2048),
    "windows/scale": (np.float32, (len(CHANNELS),), 1024),
    "windows/offset": (np.float32, (len(CHANNELS),), 1024),
    **{f"beats/{name}": (np.int64, (), 4096) for name in BEATS},
    "sketch/key": (np.uint64, (), 2048),
    "sketch/record": (np.int32, (), 2048),
    "sketch/sample": (np.int64, (), 2048),
}
"""Each array's type, the shape of one row, and the rows in a chunk."""


class ShardWriter:
    def __init__(self, file: "h5py.File") -> None:
        self._arrays = {
            name: Appender(file, name, np.empty((0, *tail), dtype), chunk_rows)
            for name, (dtype, tail, chunk_rows) in _LAYOUT.items()
        }
        self.names: list[str] = []
        self.first_rows = [0]

    @property
    def rows(self) -> int:
        return self._arrays["signals"].rows

    def append(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        for name, rows in arrays.items():
            self._arrays[name].append(rows)

    @contextmanager
    def record(self, name: str) -> Iterator[int]:
        """Yield a new record's number. If the block raises, its rows are taken back."""
        before = {key: array.rows for key, array in self._arrays.items()}
        try:
            yield len(self.names)
        except Exception:
            for key, array in self._arrays.items():
                array.truncate(before[key])
            raise
        self.names.append(name)
        self.first_rows.append(self.rows)

    def close(self) -> None:
        for array in self._arrays.values():
            array.close()


@contextmanager
def write_dataset_shard(path: Path, reasons: Sequence[str]) -> Iterator[ShardWriter]:
    with write_hdf5(path, "dataset-shard") as file:
        file.attrs.update(fs_hz=FS_HZ, channels=",".join(CHANNELS), reasons=",".join(reasons))
        writer = ShardWriter(file)
        yield writer
        writer.close()
        names = [name.encode(errors="backslashreplace") for name in writer.names]
        file["records/name"] = np.array(names, "S")
        file["records/first_row"] = np.array(writer.first_rows, np.int64)


@dataclass(frozen=True)
class DatasetShard:
    """Rows are windows. A beat's position is its row × 625 plus its sample in that row."""

    file: "h5py.File"

    @property
    def reasons(self) -> list[str]:
        return str(self.file.attrs["reasons"]).split(",")

    @cached_property
    def _sample_arrays(self) -> list["h5py.Dataset"]:
        return [self.file[name] for name in ("signals", "windows/scale", "windows/offset")]

    @cached_property
    def _grid(self) -> tuple[Indices, Indices]:
        return self.file["records/first_row"][:], self.file["windows/index"][:].astype(np.int64)

    def record_rows(self, record: int) -> tuple[int, Indices]:
        """A record's first row, and the index on the record's grid of each of its rows."""
        first_rows, index = self._grid
        return int(first_rows[record]), index[first_rows[record] : first_rows[record + 1]]

    def counts(self, start: int, stop: int) -> tuple[NDArray[np.int16], Samples, Samples]:
        """Rows as stored: (n, 3, 625) counts, and their (n, 3) scales and offsets."""
        counts, scale, offset = (array[start:stop] for array in self._sample_arrays)
        return counts, scale, offset

    def signals(self, start: int, stop: int) -> Samples:
        """Rows as (n, 3, 625) in physical units."""
        counts, scale, offset = self.counts(start, stop)
        values = counts * scale[:, :, None] + offset[:, :, None]
        values[counts == MISSING_COUNT] = np.nan
        return values

    def stretch(self, record: int, first: int, count: int) -> Samples:
        """Samples `first` to `first + count` of a record as (3, count); NaN where it has none."""
        first_row, index = self.record_rows(record)
        low, high = first // WINDOW_SAMPLES, -(-(first + count) // WINDOW_SAMPLES)
        start, stop = np.searchsorted(index, [low, high])
        windows = np.full((len(CHANNELS), high - low, WINDOW_SAMPLES), np.nan, np.float32)
        found = self.signals(first_row + start, first_row + stop)
        windows[:, index[start:stop] - low] = found.transpose(1, 0, 2)
        return windows.reshape(len(CHANNELS), -1)[:, first - low * WINDOW_SAMPLES :][:, :count]


@contextmanager
def open_dataset_shard(path: Path) -> Iterator[DatasetShard]:
    with read_hdf5(path, "dataset-shard") as file:
        yield DatasetShard(file)
