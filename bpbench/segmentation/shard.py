"""Cuts segments from a dataset's shard: all of them into a file, or those that a model asks for."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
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
from bpbench.storage.dataset_shards import Channel, DatasetShard
from bpbench.storage.datasets import Dataset, StoredShard
from bpbench.storage.segments import (
    PLACE_COLUMNS,
    SMALL_COLUMNS,
    Waves,
    abp_counts,
    wave_values,
    write_segment_shard,
)
from bpbench.storage.windows import NO_READING, Windows, key_index, key_record

_BLOCK_ROWS = 192
_FILTERED_ROWS = 32
_SETTLING_ROWS = 3

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class _Source:
    shard: DatasetShard
    rows: Indices
    """Of the kept windows."""
    windows: Windows
    stretches: Stretches
    beats: dict[str, Indices]


@kernel
def _restore(
    counts: Counts, scale: Samples, offset: Samples, channels: Indices, rows: Indices
) -> Samples:
    out = np.empty((len(channels), len(rows), WINDOW_SAMPLES), np.float32)
    for k, channel in enumerate(channels):
        for at, row in enumerate(rows):
            stored, values = counts[row, channel], out[k, at]
            step, centre = scale[row, channel], offset[row, channel]
            for i in range(WINDOW_SAMPLES):
                values[i] = np.float32(stored[i]) * step + centre
    return out.reshape(len(channels), -1)


def _restored(shard: DatasetShard, rows: Indices, names: Sequence[Channel]) -> Samples:
    """These rows end to end, for each named channel. Those between them are read too."""
    first = int(rows.min())
    channels = np.array([shard.channels.index(name) for name in names])
    return _restore(*shard.counts(first, int(rows.max()) + 1), channels, rows - first)


def _cut(shard: DatasetShard, places: Sequence[Indices], spec: InputSpec) -> Waves:
    """Given the `PLACE_COLUMNS` of some segments in time order, in the shard's own samples."""
    start, stop, low, high = places
    begins = np.diff(low, prepend=-1) | np.diff(high, prepend=-1) != 0
    first, count = low[begins] // WINDOW_SAMPLES, (high - low)[begins] // WINDOW_SAMPLES
    at = np.cumsum(count) - count
    rows = np.repeat(first - at, count) + np.arange(count.sum())
    signals = _restored(shard, rows, (*spec.signals, "abp") if spec.waveform else spec.signals)
    inputs = signals[: len(spec.signals)]
    filter_stretches(inputs, filters_for(spec), at * WINDOW_SAMPLES, (at + count) * WINDOW_SAMPLES)
    shift = (at - first)[np.cumsum(begins) - 1] * WINDOW_SAMPLES
    counts, scale = cut(inputs, start + shift, stop + shift, spec)
    waves: Waves = {"x": counts, "x_scale": scale}
    if spec.waveform:
        waves["abp"] = abp_counts(read_spans(signals[-1], start + shift, stop + shift, spec))
    return waves


def _block(source: _Source, spans: Spans, spec: InputSpec, has_samples: bool) -> Columns:
    # Each segment is filtered with its neighbours on the record's own grid, and so is the same
    # whichever others are cut with it.
    windows = source.windows.take(source.rows.searchsorted(spans.row))
    index, margin = key_index(windows.key), reach_rows(spec) + _SETTLING_ROWS
    first = spans.row - index % _FILTERED_ROWS
    low = np.maximum(source.stretches.start[spans.row], (first - margin) * WINDOW_SAMPLES)
    high = (first + _FILTERED_ROWS + margin) * WINDOW_SAMPLES
    places = spans.start, spans.stop, low, np.minimum(source.stretches.stop[spans.row], high)
    shift = (index - spans.row) * WINDOW_SAMPLES
    given = windows.reading[0] != NO_READING or spec.label == "window"
    y = windows.labels if given else _labels(source, spans, spec)
    columns: Columns = {
        "key": windows.key,
        "y": np.where(np.isnan(y), windows.labels, y),
        "rr_s": cycles_s(spans, spec, windows.hr_bpm),
        "hr_bpm": windows.hr_bpm,
        "pat_s": windows.pat_s,
    }
    columns |= {name: place + shift for name, place in zip(PLACE_COLUMNS, places, strict=True)}
    return columns | (_cut(source.shard, places, spec) if has_samples else {})


def _labels(source: _Source, spans: Spans, spec: InputSpec) -> Samples:
    rows = np.arange(spans.start[0] // WINDOW_SAMPLES, -(-spans.stop.max() // WINDOW_SAMPLES))
    abp, low = _restored(source.shard, rows, ["abp"])[0], rows[0] * WINDOW_SAMPLES
    peaks, troughs = (
        at[slice(*at.searchsorted((low, low + len(abp))))] - low
        for at in (source.beats["abp_peaks"], source.beats["abp_troughs"])
    )
    return label_spans(abp, peaks, troughs, spans.start - low, spans.stop - low, spec)


def segment_shard(stored: StoredShard, spec: InputSpec, has_samples: bool, path: Path) -> None:
    keep_freed_memory()
    check_hdf5(stored.path)
    rows, windows = stored.kept()
    with (
        stored.open() as shard,
        write_segment_shard(path, spec.length, spec.signals, spec.waveform, has_samples) as out,
    ):
        key = np.full(shard.rows, -1)
        key[rows] = windows.key
        beats = {name: shard.beats(name) for name in ("abp_peaks", "abp_troughs")}
        cycles = shard.beats("r_peaks" if "ecg" in shard.channels else "ppg_peaks")
        source = _Source(shard, rows, windows, kept_stretches(key, key >= 0), beats)
        for block in np.split(rows, np.flatnonzero(np.diff(rows // _BLOCK_ROWS)) + 1):
            if len((spans := plan_spans(spec, source.stretches, cycles, block)).row):
                out.add(_block(source, spans, spec, has_samples))


def with_samples(dataset: Dataset, spec: InputSpec, pieces: Iterable[Columns]) -> Iterator[Columns]:
    """Cut the segments that pieces of a table describe. They equal those that `segment` stores."""
    with ExitStack() as stack:
        number, shard = -1, None
        for piece in pieces:
            record = key_record(piece["key"])
            # A piece ends with its record, and where reading on to the next segment would not pay.
            far = np.diff(piece["filtered_start"]) > _BLOCK_ROWS // 2 * WINDOW_SAMPLES
            cuts = np.flatnonzero((np.diff(record) != 0) | far) + 1
            for rows in map(slice, [0, *cuts], [*cuts, len(record)]):
                if (wanted := int(dataset.shard_of(record[rows][:1])[0])) != number or not shard:
                    stack.close()
                    number, shard = wanted, stack.enter_context(dataset.shard(wanted).open())
                first_row, index = shard.record_rows(
                    int(record[rows.start]) - dataset.shards[number].first_record
                )
                window = key_index(piece["key"][rows])
                shift = (first_row + index.searchsorted(window) - window) * WINDOW_SAMPLES
                waves = _cut(shard, [piece[name][rows] + shift for name in PLACE_COLUMNS], spec)
                yield {name: piece[name][rows] for name in SMALL_COLUMNS} | wave_values(waves)
