"""One task of `segment`: a dataset shard becomes a shard of segments, a block at a time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bpbench.arrays import WINDOW_SAMPLES, Indices, Samples
from bpbench.execution.memory import keep_freed_memory
from bpbench.segmentation.cutting import Counts, cut, filters_for, read_spans
from bpbench.segmentation.labels import label_spans
from bpbench.segmentation.spans import (
    Spans,
    Stretches,
    cycles_s,
    kept_stretches,
    plan_spans,
    reach_rows,
)
from bpbench.segmentation.spec import InputSpec
from bpbench.signals.butterworth import filter_stretches
from bpbench.signals.jit import kernel
from bpbench.storage.checksummed import check_hdf5
from bpbench.storage.dataset_shards import CHANNELS, DatasetShard, open_dataset_shard
from bpbench.storage.datasets import read_kept
from bpbench.storage.segments import SegmentTable, SegmentWriter, write_segment_shard
from bpbench.storage.windows import Windows, key_index

_BLOCK_ROWS = 192
_SETTLING_ROWS = 3


@dataclass(frozen=True)
class _Source:
    shard: DatasetShard
    rows: Indices
    """Of the kept windows."""
    windows: Windows
    stretches: Stretches
    beats: dict[str, Indices]
    as_published: bool
    """Its labels are the source's own, which segments then take too."""


@kernel
def _restore(counts: Counts, scale: Samples, offset: Samples, channels: Indices) -> Samples:
    out = np.empty((len(channels), len(counts), WINDOW_SAMPLES), np.float32)
    for k, channel in enumerate(channels):
        for row in range(len(counts)):
            stored, values = counts[row, channel], out[k, row]
            step, centre = scale[row, channel], offset[row, channel]
            for i in range(WINDOW_SAMPLES):
                values[i] = np.float32(stored[i]) * step + centre
    return out.reshape(len(channels), -1)


def _table(source: _Source, spans: Spans, y: Samples, spec: InputSpec) -> SegmentTable:
    windows = source.windows.take(source.rows.searchsorted(spans.row))
    shift = (key_index(windows.key) - spans.row) * WINDOW_SAMPLES
    return SegmentTable(
        windows.key,
        spans.start + shift,
        spans.stop + shift,
        np.where(np.isnan(y) | source.as_published, windows.labels, y),
        cycles_s(spans, spec, windows.hr_bpm),
        windows.hr_bpm,
        windows.pat_s,
    )


def _cut_block(source: _Source, rows: Indices, spec: InputSpec, out: SegmentWriter) -> None:
    spans = plan_spans(spec, source.stretches, source.beats["r_peaks"], rows)
    if not len(spans.row):
        return
    filters = filters_for(spec)
    margin = reach_rows(spec) + _SETTLING_ROWS
    low = max(source.stretches.start[rows[0]], (rows[0] - margin) * WINDOW_SAMPLES)
    high = min(source.stretches.stop[rows[-1]], (rows[-1] + 1 + margin) * WINDOW_SAMPLES)
    channels = np.array([CHANNELS.index(name) for name in (*spec.signals, "abp")])
    stored = source.shard.counts(low // WINDOW_SAMPLES, high // WINDOW_SAMPLES)
    restored = _restore(*stored, channels)
    signals, abp = restored[:-1], restored[-1]

    def local(positions: Indices) -> Indices:
        return positions[slice(*positions.searchsorted((low, high)))] - low

    edges = (np.unique(np.clip(edge[rows], low, high)) - low for edge in source.stretches)
    filter_stretches(signals, filters, *edges)
    starts, stops = spans.start - low, spans.stop - low
    peaks, troughs = local(source.beats["abp_peaks"]), local(source.beats["abp_troughs"])
    table = _table(source, spans, label_spans(abp, peaks, troughs, starts, stops, spec), spec)
    out.add(table, *cut(signals, starts, stops, spec))
    if spec.waveform:
        out.add_abp(read_spans(abp, starts, stops, spec))


def segment_shard(
    dataset_shard: Path,
    first_record: int,
    left_out: list[list[list[int]]],
    spec: InputSpec,
    as_published: bool,
    path: Path,
) -> None:
    keep_freed_memory()
    check_hdf5(dataset_shard)
    rows, windows = read_kept(dataset_shard, first_record, left_out)
    with (
        open_dataset_shard(dataset_shard) as shard,
        write_segment_shard(path, spec.length, spec.signals, spec.waveform) as out,
    ):
        key = np.full(shard.rows, -1)
        key[rows] = windows.key
        beats = {name: shard.beats(name) for name in ("r_peaks", "abp_peaks", "abp_troughs")}
        source = _Source(shard, rows, windows, kept_stretches(key, key >= 0), beats, as_published)
        for block in np.split(rows, np.flatnonzero(np.diff(rows // _BLOCK_ROWS)) + 1):
            if len(block):
                _cut_block(source, block, spec, out)
