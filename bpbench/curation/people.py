"""Who is who. Records without a patient id are grouped twice, by their ECG beats and their order.

The generous groups are the subjects, which a split keeps together. The strict ones are the people,
across whose records a calibration is held. docs/subjects.md gives the rules and their evidence.
"""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Final

import numpy as np

from bpbench.arrays import Indices, Mask
from bpbench.signals import likeness
from bpbench.signals.likeness import Floats, TypicalBeats
from bpbench.storage.datasets import by_numbers

GROUPING_VERSION: Final = 1
"""Raise it with any change to who is joined, so that `curate` gathers its shards again."""

_REACH: Final = 100
_PLAIN_CHANCE: Final = 0.01
_ORDER_ALPHA: Final = 0.001
"""Significance level of the Poisson test that neighbouring records are unusually often alike."""
_FEWEST_COMPARISONS: Final = 200

Link = tuple[int, int]


@dataclass(frozen=True)
class RecordIdentity:
    """What is known of a record before its beats are seen."""

    record: str
    id: str
    """Records that share one are surely one person's."""
    is_patient_id: bool
    numbered: bool
    """Its database gives one patient's records neighbouring numbers."""


@dataclass(frozen=True)
class _Risk:
    """The expected number of false links from a record to other people's records."""

    nearby: float
    """At each step through its neighbours: the record k places away must be k times as sure."""
    anywhere: float
    between: int
    """How many odd records between two that are very alike may be joined with them."""


_STRICT: Final = _Risk(nearby=0.001, anywhere=0.005, between=0)
_GENEROUS: Final = _Risk(nearby=0.05, anywhere=0.2, between=3)


class _Groups:
    """Disjoint sets of records. Each is led by a patient's id if it has one, else by its first."""

    def __init__(self, known: Sequence[RecordIdentity]) -> None:
        self._known = known
        self._leader = list(range(len(known)))
        self._size = [1] * len(known)

    def find(self, record: int) -> int:
        while (leader := self._leader[record]) != record:
            self._leader[record] = record = self._leader[leader]
        return record

    def join(self, link: Iterable[int], below: float = math.inf, proven: bool = False) -> None:
        """Only if the smaller group's size is `below` that. Only proof joins two patients."""
        first, last = sorted(map(self.find, link), key=self._precedence)
        smaller = min(self._size[first], self._size[last])
        allowed = smaller < below and (proven or not self._known[last].is_patient_id)
        if allowed and first != last:
            self._leader[last] = first
            self._size[first] += self._size[last]

    def _precedence(self, record: int) -> tuple[bool, str]:
        return not self._known[record].is_patient_id, self._known[record].id

    def ids(self) -> list[str]:
        return [self._known[self.find(record)].id for record in range(len(self._known))]


def _natural_sort_key(name: str) -> list[str | int]:
    """Return a key that sorts `a2` before `a10`."""
    parts = re.split(r"([0-9]{1,30})", name.casefold())
    return [int(part) if at % 2 else part for at, part in enumerate(parts)]


def _plainly_alike(distance: Floats, scale: float) -> Mask:
    return likeness.chance(distance, scale) < _PLAIN_CHANCE


def _order(
    known: Sequence[RecordIdentity], beats: TypicalBeats, scale: float
) -> tuple[Indices, Indices] | None:
    """Return an order in which one person's records lie together, and their positions, if any."""
    from scipy.special import pdtrc

    names, rows = [each.record for each in known], np.arange(len(known))
    numbers = np.array(sorted(rows, key=lambda row: by_numbers(names[row])))
    if all(each.numbered for each in known):
        last = np.array([[0, *by_numbers(names[row])[0]][-1] for row in numbers], float)
        # Where the numbers start again, a new part of the database begins.
        steps = np.diff(last, prepend=0)
        return numbers, np.where(steps < 0, last, steps).clip(max=_REACH + 1).cumsum().astype(int)

    def alike(order: Indices) -> int:
        distance = likeness.distances(beats[order[:-1]], beats[order[1:]])
        return int(_plainly_alike(distance, scale).sum())

    best = max(
        np.array(sorted(rows, key=lambda row: _natural_sort_key(names[row]))), numbers, key=alike
    )
    far = _plainly_alike(likeness.far_distances(beats[best]), scale).mean()
    expected = (len(rows) - 1) * max(far, _PLAIN_CHANCE)
    return (best, rows) if alike(best) and pdtrc(alike(best) - 1, expected) < _ORDER_ALPHA else None


def _neighbours(
    beats: TypicalBeats, place: Indices, scale: float, risk: float
) -> tuple[Indices, Indices, Floats]:
    """Pairs of rows that are near and alike, and the share of the `risk` that each takes."""
    pairs = []
    for step in range(1, min(_REACH, len(beats) - 1) + 1):
        chance = likeness.chance(likeness.distances(beats[:-step], beats[step:]), scale)
        rows = np.flatnonzero((chance * step < risk) & (place[step:] - place[:-step] <= _REACH))
        pairs.append((rows, rows + step, chance[rows] * step / risk))
    first, second, risk_share = map(np.concatenate, zip(*pairs, strict=True))
    return first, second, risk_share


def _join_alike(
    groups: _Groups,
    seen: Indices,
    beats: TypicalBeats,
    place: Indices | None,
    scale: float,
    risk: _Risk,
) -> None:
    """Join the groups of records whose typical ECG beats are alike.

    `beats` are those of the records `seen`. With a `place` for each, they are in order.
    """
    anywhere, between = risk.anywhere, np.zeros(len(seen), np.int64)
    if place is not None:
        first, second, risk_share = _neighbours(beats, place, scale, risk.nearby)
        # Two large groups have many chances to meet, so they need a surer link.
        for row in np.argsort(risk_share, kind="stable"):
            size_limit = max(risk_share[row], 1e-9) ** -2
            groups.join(seen[[first[row], second[row]]].tolist(), size_limit)
        sure = (risk_share * (second - first) < 1) & (second - first <= risk.between + 1)
        starts, stops = (np.bincount(ends[sure], minlength=len(seen)) for ends in (first, second))
        between = np.cumsum(starts - stops)
        # Where the order gathers a person's records, one that lies far away is seldom theirs.
        anywhere /= 10
    for search in range(likeness.SEARCHES):
        group = np.array([groups.find(record) for record in seen.tolist()])
        nearest, distance = likeness.nearest_outsiders(beats, group, search)
        false_links = likeness.chance(distance, scale) * max(len(seen), _FEWEST_COMPARISONS)
        accepted = np.count_nonzero(false_links < anywhere)
        for row in np.argsort(false_links, kind="stable")[:accepted]:
            groups.join(seen[[row, nearest[row]]].tolist())
    for row in np.flatnonzero(between):
        groups.join(seen[row : row + 2].tolist(), below=risk.between + 1)


def group_records(
    known: Sequence[RecordIdentity], share_samples: Iterable[Link], beats: TypicalBeats | None
) -> tuple[list[str], list[str]]:
    """Return each record's subject and person. Without `beats`, nothing is guessed."""
    groups, firsts = _Groups(known), dict[str, int]()
    same_id = [(firsts.setdefault(each.id, record), record) for record, each in enumerate(known)]
    for link in (*same_id, *share_samples):
        groups.join(link, proven=True)
    if beats is None or len(seen := np.flatnonzero(beats.any(axis=1))) < 2:
        return groups.ids(), groups.ids()
    scale, place = likeness.unrelated_scale(beats[seen]), None
    if ordering := _order([known[record] for record in seen.tolist()], beats[seen], scale):
        seen, place = seen[ordering[0]], ordering[1]
    _join_alike(groups, seen, beats[seen], place, scale, _STRICT)
    people = groups.ids()
    _join_alike(groups, seen, beats[seen], place, scale, _GENEROUS)
    return groups.ids(), people
