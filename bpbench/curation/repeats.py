"""Finds records that share samples, by their content."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from bpbench.arrays import FS_HZ, WINDOW_SAMPLES, Indices, Samples
from bpbench.curation.candidates import Candidate, Source, find_candidates
from bpbench.signals.sameness import SEARCH, find_shift, same_windows
from bpbench.storage.dataset_shards import DatasetShard, open_dataset_shard
from bpbench.storage.datasets import Dataset

_PROBE = 30 * FS_HZ
_WINDOWS_AT_ONCE = 256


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

    def windows(self) -> tuple[Indices, Indices]:
        """The indices of its stored windows, and of the kept ones."""
        first, index = self.shard.record_rows(self.number)
        return index, index[self.shard.file["windows/reason"][first : first + len(index)] == 0]


@contextmanager
def _open(sources: Sequence[Source], firsts: Indices, record: int) -> Iterator[_Record]:
    path, first_record = sources[int(firsts.searchsorted(record, "right")) - 1]
    with open_dataset_shard(path) as shard:
        yield _Record(shard, record - first_record)


def _confirm(candidate: Candidate, earlier: _Record, later: _Record) -> float | None:
    for at in candidate.at:
        source = earlier.stretch(at + candidate.offset - SEARCH, _PROBE + 2 * SEARCH)
        shift = find_shift(later.stretch(at, _PROBE), source)
        if shift is not None:
            return round(candidate.offset + shift, 1)
    return None


def _repeated(earlier: _Record, later: _Record, offset: float) -> Indices:
    whole, fraction = math.floor(offset), np.float32(offset % 1)
    lead = math.floor(offset / WINDOW_SAMPLES)
    (stored, kept), (stored_before, kept_before) = later.windows(), earlier.windows()
    both = stored[np.isin(stored + lead, stored_before) | np.isin(stored + lead + 1, stored_before)]
    same, touching = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    for first in (np.unique(both // _WINDOWS_AT_ONCE) * _WINDOWS_AT_ONCE).tolist():
        last = int(both[both.searchsorted(first + _WINDOWS_AT_ONCE) - 1])
        start, count = first * WINDOW_SAMPLES, (last + 1 - first) * WINDOW_SAMPLES
        source = earlier.stretch(start + whole, count + 1)
        source = source[:, :-1] + fraction * np.diff(source) if fraction else source[:, :-1]
        agree, overlap = same_windows(later.stretch(start, count), source)
        same.append(first + np.flatnonzero(agree))
        touching.append(first + np.flatnonzero(overlap))
    # A window at the edge of a shared stretch holds some of it, but does not agree as a whole.
    near = (np.concatenate(same)[:, None] + np.arange(-1, 2)).ravel()
    shared = kept[np.isin(kept, near) & np.isin(kept, np.concatenate(touching))]
    # Where the earlier record kept nothing, this is the only copy.
    given = np.isin(shared[:, None] + lead + np.arange(-1, 3), kept_before).any(axis=1)
    return shared[given]


def find_overlaps(sources: Sequence[Source], records: int, border: int = 0) -> list[Overlap]:
    """Check candidates on the stored samples. With a `border`, only pairs on its two sides.

    The best supported come first, so a long run of false ones ends the search.
    """
    firsts = np.array([first for _, first in sources], np.int64)
    misses = 0
    overlaps = []
    for candidate in find_candidates(sources, 10_000 + 20 * records):
        a, b = candidate.earlier, candidate.later
        if border and not a < border <= b:
            continue
        with _open(sources, firsts, a) as earlier, _open(sources, firsts, b) as later:
            offset = _confirm(candidate, earlier, later)
            if offset is not None:
                overlaps.append(Overlap(a, b, offset, _repeated(earlier, later, offset)))
        misses = misses + 1 if offset is None else 0
        if misses > 50 + records // 20:
            break
    return sorted(overlaps, key=lambda found: (found.earlier, found.later, found.offset))


def shared_samples(a: Dataset, b: Dataset) -> list[tuple[str, str]]:
    """Pairs of a record of `a` and a record of `b` that hold the same samples."""
    sources = [
        (dataset.shard_path(number), before + shard.first_record)
        for dataset, before in ((a, 0), (b, len(a.records)))
        for number, shard in enumerate(dataset.shards)
    ]
    names = [record.record for record in (*a.records, *b.records)]
    overlaps = find_overlaps(sources, len(names), border=len(a.records))
    return sorted({(names[found.earlier], names[found.later]) for found in overlaps})
