"""Where examples are read from: segment shards, or the table of scoring windows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Final, Protocol

import numpy as np

from bpbench.arrays import WINDOW_SAMPLES, Indices, Samples
from bpbench.execution.tasks import Execution
from bpbench.segmentation.spec import InputSpec
from bpbench.splitting.assignment import Assignment
from bpbench.storage.datasets import Dataset
from bpbench.storage.segments import (
    SMALL_COLUMNS,
    Segments,
    SegmentTable,
    open_segment_shard,
)
from bpbench.storage.windows import Windows, key_index, key_record

Columns = dict[str, np.ndarray]
"""`key`, the fields of `Inputs`, `y` and perhaps `abp`, for the same rows."""

_MOST_SKIPPED_ROWS: Final = 64
_MOST_READ_BYTES: Final = 8 << 20
_SMALL_BYTES: Final = 36


def join_columns(pieces: list[Columns]) -> Columns:
    if len(pieces) == 1:
        return pieces[0]
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


class Source(Protocol):
    """Rows in a dataset's order, in shards that each hold whole records."""

    @property
    def shards(self) -> int: ...

    @property
    def row_bytes(self) -> int: ...

    def table(self, shard: int) -> SegmentTable: ...

    def read(self, shard: int, rows: Indices) -> Iterator[Columns]:
        """The ascending `rows`, in one piece or several."""


def _as_segments(windows: Windows) -> SegmentTable:
    start = key_index(windows.key) * WINDOW_SAMPLES
    rr_s = np.repeat(60 / windows.hr_bpm[:, None], 2, axis=1).astype(np.float32)
    return SegmentTable(
        windows.key,
        start,
        start + WINDOW_SAMPLES,
        windows.labels,
        rr_s,
        windows.hr_bpm,
        windows.pat_s,
    )


@dataclass(frozen=True)
class WindowSource:
    """One example per scoring window, for a model that takes no waveform."""

    dataset: Dataset
    row_bytes: int = _SMALL_BYTES

    @property
    def shards(self) -> int:
        return len(self.dataset.shards)

    def table(self, shard: int) -> SegmentTable:
        return _as_segments(self.dataset.shard_windows(shard))

    def read(self, shard: int, rows: Indices) -> Iterator[Columns]:
        table = self.table(shard)
        nothing: Samples = np.zeros((len(rows), 0, 0), np.float32)
        yield {"x": nothing, **{name: getattr(table, name)[rows] for name in SMALL_COLUMNS}}


@dataclass(frozen=True)
class SegmentSource:
    segments: Segments
    cut: Callable[[Iterator[Columns]], Iterator[Columns]] = iter
    """Adds the samples, if the shards hold none."""

    @property
    def shards(self) -> int:
        return len(self.segments.files)

    @property
    def row_bytes(self) -> int:
        length, signals = self.segments.shape
        return _SMALL_BYTES + 4 * length * (signals + bool(self.segments.spec.get("waveform")))

    def _path(self, shard: int) -> Path:
        return self.segments.folder / self.segments.files[shard]

    def table(self, shard: int) -> SegmentTable:
        with open_segment_shard(self._path(shard)) as opened:
            return opened.table()

    def read(self, shard: int, rows: Indices) -> Iterator[Columns]:
        piece = rows // max(1, _MOST_READ_BYTES // self.row_bytes)
        cuts = np.flatnonzero((np.diff(rows) > _MOST_SKIPPED_ROWS) | (np.diff(piece) > 0)) + 1
        with open_segment_shard(self._path(shard)) as opened:
            yield from self.cut(map(opened.read, np.split(rows, cuts)))


@dataclass(frozen=True)
class Wrapped:
    """A source that alters what another one reads."""

    source: Source

    @property
    def shards(self) -> int:
        return self.source.shards

    @property
    def row_bytes(self) -> int:
        return self.source.row_bytes

    def table(self, shard: int) -> SegmentTable:
        return self.source.table(shard)


@dataclass(frozen=True)
class MisreadSource(Wrapped):
    """Calibration segments, whose labels are wrong by as much as their cuff reading."""

    assignment: Assignment

    def table(self, shard: int) -> SegmentTable:
        table = self.source.table(shard)
        return replace(table, y=table.y + self.assignment.cuff_error(table.key))

    def read(self, shard: int, rows: Indices) -> Iterator[Columns]:
        for piece in self.source.read(shard, rows):
            error = self.assignment.cuff_error(piece["key"])
            errors = {"y": error, "abp": error[:, 2:]}
            yield piece | {name: piece[name] + errors[name] for name in piece.keys() & errors}


@dataclass(frozen=True)
class DemographicSource(Wrapped):
    """Adds the age, sex and BMI of each example's record, as far as the dataset has them."""

    by_record: dict[str, Samples]

    def read(self, shard: int, rows: Indices) -> Iterator[Columns]:
        for piece in self.source.read(shard, rows):
            record = key_record(piece["key"])
            yield piece | {name: values[record] for name, values in self.by_record.items()}


def open_source(dataset: Dataset, spec: InputSpec | None) -> Source:
    """Where the examples for an input come from. A missing table of segments is made now."""
    source = _signal_source(dataset, spec)
    return DemographicSource(source, dataset.demographics) if dataset.demographics else source


def _signal_source(dataset: Dataset, spec: InputSpec | None) -> Source:
    if spec is None:
        return WindowSource(dataset)
    from bpbench.segmentation.shard import with_samples
    from bpbench.segmentation.stage import segment

    segments = segment(dataset, spec, Execution(), has_samples=False)
    assert segments is not None
    if segments.has_samples:
        return SegmentSource(segments)
    return SegmentSource(segments, partial(with_samples, dataset, spec))
