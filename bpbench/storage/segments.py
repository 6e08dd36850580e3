"""Segments on disk: a manifest, and one shard for each shard of their dataset.

A shard may hold only its table. The samples are then cut from the dataset whenever they are read.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import Indices, Samples
from bpbench.storage.checksummed import read_hdf5, read_json, write_hdf5
from bpbench.storage.hdf5 import Appender, read_columns

if TYPE_CHECKING:
    import h5py

ABP_STEP_MMHG = 1 / 64
SMALL_COLUMNS = ("key", "y", "rr_s", "hr_bpm", "pat_s")
"""Those of `SegmentTable` that come with each example."""
PLACE_COLUMNS = ("start", "stop", "filtered_start", "filtered_stop")
"""All that it takes to cut a segment again."""
_SEGMENTS_PER_CHUNK = 64
_TABLE_ROWS_PER_CHUNK = 2048


@dataclass(frozen=True)
class SegmentTable:
    """One row per segment of a shard, in time order."""

    key: Indices
    """The scoring window that it is centred in, or that it was cut to cover."""
    start: Indices
    stop: Indices
    """Its samples at 125 Hz, from its record's start. They lie in kept windows only."""
    y: Samples
    rr_s: Samples
    hr_bpm: Samples
    pat_s: Samples


@dataclass(frozen=True)
class Segments:
    folder: Path
    fingerprint: str
    dataset: str
    """The dataset's fingerprint."""
    spec: dict[str, Any]
    shape: tuple[int, int]
    """Of one segment: (length, signals)."""
    files: tuple[str, ...]
    counts: tuple[int, ...]
    has_samples: bool = True

    def __len__(self) -> int:
        return sum(self.counts)

    @property
    def shards(self) -> list[Path]:
        return [self.folder / file for file in self.files]


Waves = dict[str, NDArray[Any]]
"""`x`, `x_scale` and perhaps `abp`, as they are stored."""


def abp_counts(abp_mmhg: Samples) -> NDArray[np.int16]:
    steps = np.nan_to_num(abp_mmhg) / ABP_STEP_MMHG
    return steps.round().clip(-32767, 32767).astype(np.int16)


def wave_values(waves: Waves) -> dict[str, Samples]:
    values = {"x": np.multiply(waves["x"], waves["x_scale"][:, None, :], dtype=np.float32)}
    if "abp" in waves:
        values["abp"] = np.multiply(waves["abp"], ABP_STEP_MMHG, dtype=np.float32)
    return values


class SegmentWriter:
    def __init__(self, file: "h5py.File", waves: Waves) -> None:
        """`waves` are empty, and show the shapes."""
        table: dict[str, NDArray[Any]] = {
            **{name: np.empty(0, np.int64) for name in ("key", *PLACE_COLUMNS)},
            **{name: np.empty(0, np.float32) for name in ("hr_bpm", "pat_s")},
            "y": np.empty((0, 3), np.float32),
            "rr_s": np.empty((0, 2), np.float32),
        }
        self._arrays = {
            name: Appender(file, f"segments/{name}", like, _TABLE_ROWS_PER_CHUNK)
            for name, like in table.items()
        }
        for name, like in waves.items():
            rows = _TABLE_ROWS_PER_CHUNK if name == "x_scale" else _SEGMENTS_PER_CHUNK
            self._arrays[name] = Appender(file, name, like, rows, deflate=False)

    def add(self, columns: Mapping[str, NDArray[Any]]) -> None:
        for name, array in self._arrays.items():
            array.append(columns[name])

    def close(self) -> None:
        for array in self._arrays.values():
            array.close()


@contextmanager
def write_segment_shard(
    path: Path, length: int, signals: Sequence[str], waveform: bool, has_samples: bool = True
) -> Iterator[SegmentWriter]:
    waves: Waves = {
        "x": np.empty((0, length, len(signals)), np.int16),
        "x_scale": np.empty((0, len(signals)), np.float32),
        **({"abp": np.empty((0, length), np.int16)} if waveform else {}),
    }
    with write_hdf5(path, "segment-shard") as file:
        file.attrs["signals"] = ",".join(signals)
        writer = SegmentWriter(file, waves if has_samples else {})
        yield writer
        writer.close()


@dataclass(frozen=True)
class SegmentShard:
    file: "h5py.File"

    def __len__(self) -> int:
        return len(self.file["segments/key"])

    def table(self) -> SegmentTable:
        names = [column.name for column in fields(SegmentTable)]
        return SegmentTable(**read_columns(self.file["segments"], names))

    @cached_property
    def _arrays(self) -> dict[str, "h5py.Dataset"]:
        """HDF5 keeps an array's last chunks only while the array stays open."""
        waves = {name: self.file[name] for name in ("x", "x_scale", "abp") if name in self.file}
        names = SMALL_COLUMNS if waves else (*SMALL_COLUMNS, *PLACE_COLUMNS)
        return {name: self.file["segments"][name] for name in names} | waves

    def read(self, rows: Indices) -> dict[str, Any]:
        """Read ascending rows: `SMALL_COLUMNS`, with `x` and any `abp`, or else `PLACE_COLUMNS`."""
        first, stop = int(rows[0]), int(rows[-1]) + 1
        picked = slice(None) if stop - first == len(rows) else rows - first
        columns = {name: array[first:stop][picked] for name, array in self._arrays.items()}
        return (
            {n: columns[n] for n in SMALL_COLUMNS} | wave_values(columns)
            if "x" in columns
            else columns
        )


@contextmanager
def open_segment_shard(path: Path) -> Iterator[SegmentShard]:
    with read_hdf5(path, "segment-shard") as file:
        yield SegmentShard(file)


def read_segments(folder: Path) -> Segments:
    content = read_json(folder / "segments.json", "segments")
    for key in ("shape", "files", "counts"):
        content[key] = tuple(content[key])
    return Segments(folder, **content)
