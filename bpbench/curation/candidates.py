"""Proposes pairs of records that may share samples, from their sketches alone.

Sorting puts the keys that agree longest side by side, so the cost grows as n log n and no pair of
records is ever compared for its own sake. Neighbours then vote for a time offset.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import Indices
from bpbench.storage.sealed import read_hdf5

_KEYS_AT_ONCE = 12_000_000
_MOST_LINKS = 8_000_000
_FEWEST_BITS = 22
_SAMPLE_BITS = 36
_SAME_OFFSET = 2

Source = tuple[Path, int]
"""A shard, and the number of its first record."""


@dataclass(frozen=True)
class Candidate:
    """Sample `at` of record `later` may be sample `at + offset` of record `earlier`."""

    earlier: int
    later: int
    offset: int
    at: Indices
    """Each place that voted for it, the likeliest first."""


def _key_count(path: Path) -> int:
    with read_hdf5(path, "dataset-shard") as file:
        return len(file["sketch/key"])


def _sorted_part(
    sources: Sequence[Source], part: int, parts: int
) -> tuple[NDArray[np.uint64], Indices]:
    """Keys, and their places as record and sample in one integer. Near keys share a part."""
    keys, places = [], []
    for path, first_record in sources:
        with read_hdf5(path, "dataset-shard") as file:
            key, record, sample = (file[f"sketch/{n}"][:] for n in ("key", "record", "sample"))
        head = (key >> np.uint64(64 - _FEWEST_BITS)).astype(np.int64)
        rows = np.flatnonzero((head * 2654435761 >> 16) % parts == part)
        keys.append(key[rows])
        places.append((record[rows].astype(np.int64) + first_record) << _SAMPLE_BITS | sample[rows])
    joined = np.concatenate(keys)
    order = np.argsort(joined, kind="stable")
    return joined[order], np.concatenate(places)[order]


def _links(keys: NDArray[np.uint64], places: Indices, most: int) -> Indices:
    """Rows of (earlier place, later place, bits shared), for keys one or two apart."""
    found = []
    for step in (1, 2):
        differing = keys[step:] ^ keys[:-step]
        apart = places[step:] >> _SAMPLE_BITS != places[:-step] >> _SAMPLE_BITS
        rows = np.flatnonzero(apart & (differing < np.uint64(1 << 64 - _FEWEST_BITS)))
        if len(rows) > most // 2:
            rows = rows[differing[rows] <= np.partition(differing[rows], most // 2)[most // 2]]
        a, b = places[rows], places[rows + step]
        bits = 64 - np.frexp(differing[rows].astype(np.float64))[1]
        found.append(np.stack([np.minimum(a, b), np.maximum(a, b), bits], axis=1))
    return np.concatenate(found)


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


def find_candidates(sources: Sequence[Source]) -> Iterator[Candidate]:
    """The best supported first."""
    total = sum(_key_count(path) for path, _ in sources)
    parts = -(-total // _KEYS_AT_ONCE)
    links = [
        _links(*_sorted_part(sources, part, parts), _MOST_LINKS // parts) for part in range(parts)
    ]
    return _vote(np.concatenate(links)) if sum(map(len, links)) else iter(())
