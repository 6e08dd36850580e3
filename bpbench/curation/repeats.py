"""Finds records that share samples: sketches propose candidates, and the samples confirm them.

Sorting puts the keys that agree longest side by side, so the cost grows as n log n and no pair of
records is ever compared for its own sake. Neighbours then vote for a time offset.
"""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import FS_HZ, WINDOW_SAMPLES, Indices, Samples
from bpbench.signals.similarity import SEARCH, find_shift, same_windows
from bpbench.storage.dataset_shards import DatasetShard
from bpbench.storage.datasets import Dataset, StoredShard

_KEYS_AT_ONCE = 12_000_000
_MOST_LINKS = 8_000_000
_FEWEST_BITS = 22
_SAMPLE_BITS = 36
_SAME_OFFSET = 2

ShardAt = tuple[StoredShard, int]
"""A shard, and the number of its first record."""
_PROBE = 30 * FS_HZ
_PROBES = 3
_MISSES_PER_PAIR = 4
_WINDOWS_AT_ONCE = 48
_MOST_OPEN = 24


@dataclass(frozen=True)
class Candidate:
    """Sample `at` of record `later` may be sample `at + offset` of record `earlier`."""

    earlier: int
    later: int
    offset: int
    at: Indices
    """Each place that voted for it, the likeliest first."""


def _key_count(stored: StoredShard) -> int:
    with stored.open() as shard:
        return shard.sketch_size


def _sorted_part(
    sources: Sequence[ShardAt], part: int, parts: int
) -> tuple[NDArray[np.uint64], Indices]:
    """Keys, and their places as record and sample in one integer. Near keys share a part."""
    keys, places = [], []
    for stored, first_record in sources:
        with stored.open() as shard:
            key, record, sample = shard.sketch()
        head = (key >> np.uint64(64 - _FEWEST_BITS)).astype(np.int64)
        rows = np.flatnonzero((head * 2654435761 >> 16) % parts == part)
        keys.append(key[rows])
        places.append((record[rows].astype(np.int64) + first_record) << _SAMPLE_BITS | sample[rows])
    joined = np.concatenate(keys)
    order = np.argsort(joined, kind="stable")
    return joined[order], np.concatenate(places)[order]


def _links(keys: NDArray[np.uint64], places: Indices, most: int) -> Indices:
    """Rows of (earlier place, later place, bits shared), for keys one or two apart."""
    links = []
    for step in (1, 2):
        differing = keys[step:] ^ keys[:-step]
        apart = places[step:] >> _SAMPLE_BITS != places[:-step] >> _SAMPLE_BITS
        rows = np.flatnonzero(apart & (differing < np.uint64(1 << 64 - _FEWEST_BITS)))
        if len(rows) > most // 2:
            rows = rows[differing[rows] <= np.partition(differing[rows], most // 2)[most // 2]]
        a, b = places[rows], places[rows + step]
        bits = 64 - np.frexp(differing[rows].astype(np.float64))[1]
        links.append(np.stack([np.minimum(a, b), np.maximum(a, b), bits], axis=1))
    return np.concatenate(links)


def _vote(links: Indices) -> Iterator[Candidate]:
    low_bits = (1 << _SAMPLE_BITS) - 1
    pair = (links[:, 0] >> _SAMPLE_BITS) << 31 | links[:, 1] >> _SAMPLE_BITS
    at = links[:, 1] & low_bits
    offset = (links[:, 0] & low_bits) - at
    order = np.lexsort((offset, pair))
    pair, at, offset, bits = pair[order], at[order], offset[order], links[order, 2]
    starts = np.flatnonzero(
        np.append(True, (np.diff(pair) != 0) | (np.diff(offset) > _SAME_OFFSET))
    )
    stops = np.append(starts[1:], len(pair))
    evidence = np.add.reduceat(bits - _FEWEST_BITS + 8, starts)
    for group in np.argsort(-evidence, kind="stable"):
        start, stop = starts[group], stops[group]
        best = start + np.lexsort((at[start:stop], -bits[start:stop]))
        earlier, later = divmod(int(pair[start]), 1 << 31)
        yield Candidate(earlier, later, int(offset[(start + stop) // 2]), at[best])


def find_candidates(sources: Sequence[ShardAt]) -> Iterator[Candidate]:
    """The best supported first."""
    total = sum(_key_count(stored) for stored, _ in sources)
    parts = -(-total // _KEYS_AT_ONCE)
    links = [
        _links(*_sorted_part(sources, part, parts), _MOST_LINKS // parts) for part in range(parts)
    ]
    return _vote(np.concatenate(links)) if sum(map(len, links)) else iter(())


@dataclass(frozen=True)
class Overlap:
    earlier: int
    later: int
    offset: float
    """The later record's sample `i` is the earlier one's `i + offset`."""
    repeated: Indices
    """Kept windows of the later record whose samples the earlier one gives."""


@dataclass(frozen=True)
class _Record:
    shard: DatasetShard
    number: int

    def stretch(self, first: int, count: int) -> Samples:
        return self.shard.stretch(self.number, first, count)

    def kept(self) -> Indices:
        first, index = self.shard.record_rows(self.number)
        return index[self.shard.reason_codes(first, first + len(index)) == 0]


def _needed(earlier: _Record, later: _Record) -> int:
    """Return how many signals must agree: two, unless the PPG is all that the records share."""
    return min(2, len({*earlier.shard.channels} & {*later.shard.channels}))


class _Records:
    """Opens records by number, keeping a few shards open between candidates."""

    def __init__(self, sources: Sequence[ShardAt], stack: ExitStack) -> None:
        self._sources, self._stack = sources, stack
        self._firsts = [first for _, first in sources]
        self._shards: dict[int, DatasetShard] = {}

    def _record(self, number: int) -> _Record:
        stored, first = self._sources[bisect_right(self._firsts, number) - 1]
        if first not in self._shards:
            self._shards[first] = self._stack.enter_context(stored.open())
        return _Record(self._shards[first], number - first)

    def pair(self, candidate: Candidate) -> tuple[_Record, _Record]:
        if len(self._shards) > _MOST_OPEN:
            self._stack.close()
            self._shards.clear()
        return self._record(candidate.earlier), self._record(candidate.later)


def _confirm(candidate: Candidate, earlier: _Record, later: _Record) -> float | None:
    for at in candidate.at[:: -(-len(candidate.at) // _PROBES)].tolist():
        source = earlier.stretch(at + candidate.offset - SEARCH, _PROBE + 2 * SEARCH)
        shift = find_shift(later.stretch(at, _PROBE), source, _needed(earlier, later))
        if shift is not None:
            return round(candidate.offset + shift, 1)
    return None


def _repeated(earlier: _Record, later: _Record, offset: float, seeds: Indices) -> Indices:
    """Compare around the samples `seeds`, and on outwards for as long as windows agree."""
    whole, fraction = math.floor(offset), np.float32(offset % 1)
    same, touching = [], []
    seen = set((seeds // (_WINDOWS_AT_ONCE * WINDOW_SAMPLES)).tolist())
    waiting = sorted(seen)
    while waiting:
        part = waiting.pop()
        first, count = part * _WINDOWS_AT_ONCE, _WINDOWS_AT_ONCE * WINDOW_SAMPLES
        source = earlier.stretch(first * WINDOW_SAMPLES + whole, count + 1)
        source = source[:, :-1] + fraction * np.diff(source) if fraction else source[:, :-1]
        target = later.stretch(first * WINDOW_SAMPLES, count)
        agree, overlap = same_windows(target, source, _needed(earlier, later))
        same.append(first + np.flatnonzero(agree))
        touching.append(first + np.flatnonzero(overlap))
        if agree.any():
            waiting += {part - 1, part + 1} - seen
            seen |= {part - 1, part + 1}
    kept, lead = later.kept(), math.floor(offset / WINDOW_SAMPLES)
    # A window at the edge of a shared stretch holds some of it, but does not agree as a whole.
    near = (np.concatenate(same)[:, None] + np.arange(-1, 2)).ravel()
    shared = kept[np.isin(kept, near) & np.isin(kept, np.concatenate(touching))]
    # Where the earlier record kept nothing, this is the only copy.
    given = np.isin(shared[:, None] + lead + np.arange(-1, 3), earlier.kept()).any(axis=1)
    return shared[given]


def find_overlaps(sources: Sequence[ShardAt], records: int, border: int = 0) -> list[Overlap]:
    """Check candidates on the stored samples. With a `border`, only pairs on its two sides.

    The best supported come first, so a long run of false ones ends the search.
    """
    overlaps, misses = [], 0
    missed: Counter[tuple[int, int]] = Counter()
    with ExitStack() as stack:
        opened = _Records(sources, stack)
        for candidate in find_candidates(sources):
            a, b = candidate.earlier, candidate.later
            if missed[a, b] >= _MISSES_PER_PAIR or (border and not a < border <= b):
                continue
            earlier, later = opened.pair(candidate)
            if (offset := _confirm(candidate, earlier, later)) is not None:
                overlaps.append(
                    Overlap(a, b, offset, _repeated(earlier, later, offset, candidate.at))
                )
                misses = 0
                continue
            missed[a, b] += 1
            if (misses := misses + 1) > 30 + records // 20:
                break
    return sorted(overlaps, key=lambda overlap: (overlap.earlier, overlap.later, overlap.offset))


def shared_samples(a: Dataset, b: Dataset) -> list[tuple[str, str]]:
    """Pairs of a record of `a` and a record of `b` that hold the same samples."""
    sources = [
        (dataset.shard(number), before + shard.first_record)
        for dataset, before in ((a, 0), (b, len(a.records)))
        for number, shard in enumerate(dataset.shards)
    ]
    names = [record.record for record in (*a.records, *b.records)]
    overlaps = find_overlaps(sources, len(names), border=len(a.records))
    return sorted({(names[overlap.earlier], names[overlap.later]) for overlap in overlaps})
