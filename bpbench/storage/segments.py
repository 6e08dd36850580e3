"""Segments on disk: a manifest, and one shard for each shard of their dataset."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bpbench.arrays import Indices, Samples
from bpbench.storage.checksummed import read_hdf5, read_json
from bpbench.storage.hdf5 import read_columns

if TYPE_CHECKING:
    import h5py

ABP_STEP_MMHG = 1 / 64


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

    def __len__(self) -> int:
        return sum(self.counts)

    @property
    def shards(self) -> list[Path]:
        return [self.folder / file for file in self.files]


@dataclass(frozen=True)
class SegmentShard:
    file: "h5py.File"

    @property
    def chunk_rows(self) -> int:
        """Reads are quickest in whole chunks, which hold this many segments."""
        return int(self.file["x"].chunks[0])

    def table(self) -> SegmentTable:
        names = [column.name for column in fields(SegmentTable)]
        return SegmentTable(**read_columns(self.file["segments"], names))

    def x(self, start: int, stop: int) -> Samples:
        """Rows `start` to `stop` as (n, length, signals)."""
        scale = self.file["x_scale"][start:stop]
        return np.multiply(self.file["x"][start:stop], scale[:, None, :], dtype=np.float32)

    def abp(self, start: int, stop: int) -> Samples | None:
        if "abp" not in self.file:
            return None
        return np.multiply(self.file["abp"][start:stop], ABP_STEP_MMHG, dtype=np.float32)


@contextmanager
def open_segment_shard(path: Path) -> Iterator[SegmentShard]:
    with read_hdf5(path, "segment-shard") as file:
        yield SegmentShard(file)


def read_segments(folder: Path) -> Segments:
    content = read_json(folder / "segments.json", "segments")
    for key in ("shape", "files", "counts"):
        content[key] = tuple(content[key])
    return Segments(folder, **content)
