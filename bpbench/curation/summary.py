"""What `inspect` shows of a whole dataset, gathered a shard at a time."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from bpbench.arrays import Indices, Samples
from bpbench.storage.datasets import Dataset, range_mask
from bpbench.storage.windows import IRREGULAR_ABOVE, Windows, key_record, window_keys

JUMP_S = 0.1
"""Pressure moves the arrival time by tens of milliseconds; a monitor's delay, by hundreds."""

EDGES = {
    "sbp": np.arange(0, 301, 4.0),
    "dbp": np.arange(0, 201, 2.0),
    "map": np.arange(0, 241, 3.0),
    "hr_bpm": np.arange(0, 261, 4.0),
    "pat_s": np.arange(-0.4, 1.7, 0.02),
    "irregularity": np.arange(0, 1.01, 0.02),
}
_STEADY_WINDOWS = 5
_SAMPLES_PER_REASON = 3


@dataclass(frozen=True)
class Spread:
    counts: Indices
    """Between `EDGES`."""
    mean: float
    sd: float


@dataclass(frozen=True)
class Timing:
    """Of one record's kept windows."""

    record: str
    subject: str
    windows: int
    pat_median_s: float
    pat_spread_s: float
    """From the 5th to the 95th percentile."""
    pat_jumps: int
    irregular_share: float


@dataclass(frozen=True)
class DatasetSummary:
    spreads: dict[str, Spread]
    timings: list[Timing]
    samples: dict[str, list[int]]
    """For each reason, the keys of a few windows from different records, drawn by a hash."""


def count_jumps(pat_s: Samples) -> int:
    """Steps in the running median, so that one stray window is no jump."""
    if len(pat_s) < 2 * _STEADY_WINDOWS:
        return 0
    level = np.median(np.lib.stride_tricks.sliding_window_view(pat_s, _STEADY_WINDOWS), axis=1)
    stepping = np.abs(level[2:] - level[:-2]) > JUMP_S
    return int(np.count_nonzero(np.diff(stepping.astype(int), prepend=0) > 0))


def _timing(dataset: Dataset, windows: Windows) -> Timing:
    record = dataset.records[key_record(windows.key)[0]]
    pat_s = windows.pat_s[np.isfinite(windows.pat_s)]
    low, median, high = np.percentile(pat_s, [5, 50, 95]) if len(pat_s) else [np.nan] * 3
    irregular = np.mean(windows.irregularity > IRREGULAR_ABOVE)
    figures = round(float(median), 3), round(float(high - low), 3), count_jumps(pat_s)
    return Timing(record.record, record.subject, len(windows), *figures, round(float(irregular), 3))


def _draws(dataset: Dataset, shard: int) -> list[tuple[str, int, int]]:
    """Sample one window for each reason and record, as (reason, hash of the key, key)."""
    with dataset.shard(shard).open() as opened:
        table = opened.windows("record", "index", "reason")
        names = list(dict.fromkeys([*opened.reasons, "over_cap"]))
    key, reason = window_keys(table["record"], table["index"]), table["reason"].astype(np.int64)
    records = dataset.shard_records(shard)
    reason[range_mask(key, [r.repeats for r in records])] = names.index("repeat")
    reason[range_mask(key, [r.capped for r in records]) & (reason == 0)] = names.index("over_cap")
    key += dataset.shards[shard].first_record << 32
    key_hash = (key.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(16)
    order = np.argsort(key_hash)
    rows = order[np.unique((key_record(key) << 8 | reason)[order], return_index=True)[1]]
    return [(names[reason[row]], int(key_hash[row]), int(key[row])) for row in rows]


def summarise(dataset: Dataset) -> DatasetSummary:
    counts = {name: np.zeros(len(edges) - 1, np.int64) for name, edges in EDGES.items()}
    moments = {name: np.zeros(3) for name in EDGES}
    timings: list[Timing] = []
    drawn: dict[str, list[tuple[int, int]]] = defaultdict(list)
    for shard, windows in enumerate(dataset.iter_windows()):
        columns = (*windows.labels.T, windows.hr_bpm, windows.pat_s, windows.irregularity)
        for (name, edges), column in zip(EDGES.items(), columns, strict=True):
            values = column[np.isfinite(column)].astype(np.float64)
            counts[name] += np.histogram(values.clip(edges[0], edges[-1]), edges)[0]
            moments[name] += np.array([len(values), values.sum(), values @ values])
        borders = np.flatnonzero(np.diff(key_record(windows.key))) + 1
        record_rows = np.split(np.arange(len(windows)), borders)
        timings += [_timing(dataset, windows.take(rows)) for rows in record_rows if len(rows)]
        for reason, key_hash, key in _draws(dataset, shard):
            drawn[reason] = sorted([*drawn[reason], (key_hash, key)])[:_SAMPLES_PER_REASON]
    spreads = {}
    for name, (count, total, squares) in moments.items():
        mean = total / count if count else np.nan
        sd = np.sqrt(max(squares / count - mean**2, 0)) if count else np.nan
        spreads[name] = Spread(counts[name], float(mean), float(sd))
    return DatasetSummary(
        spreads, timings, {r: [key for _, key in ranked] for r, ranked in drawn.items()}
    )
