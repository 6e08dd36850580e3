"""Who is who. Records without a patient id are grouped twice, by their ECG beats and their order.

The generous groups are the subjects, which a split keeps together. The strict ones are the people,
across whose records a calibration is held. docs/subjects.md gives the rules and their evidence.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Final

import numpy as np

from bpbench.arrays import Indices
from bpbench.signals import likeness
from bpbench.signals.likeness import Beats
from bpbench.storage.datasets import by_numbers

GROUPING_VERSION: Final = 1
"""Raise it with any change to who is joined, so that `curate` gathers its shards again."""

_REACH: Final = 100
_PLAIN_CHANCE: Final = 0.01
_LUCK: Final = 0.001
_FEWEST_RIVALS: Final = 200

Link = tuple[int, int]


@dataclass(frozen=True)
class Known:
    """What is known of a record before its beats are seen."""

    record: str
    id: str
    """Records that share one are surely one person's."""
    is_patient_id: bool
    numbered: bool
    """Its database gives one patient's records neighbouring numbers."""


@dataclass(frozen=True)
class _Risk:
    """How many strangers a record may expect to be joined to."""

    nearby: float
    """At each step through its neighbours: the record k places away must be k times as sure."""
    between: float
    """The same, for also joining every record between two, which must be k times surer still."""
    anywhere: float


_STRICT: Final = _Risk(nearby=0.001, between=0.0, anywhere=0.005)
_GENEROUS: Final = _Risk(nearby=0.05, between=0.05, anywhere=0.2)


class _Groups:
    """Disjoint sets of records. Each is led by a patient's id if it has one, else by its first."""

    def __init__(self, known: Sequence[Known]) -> None:
        self._known = known
        self._leader = list(range(len(known)))

    def find(self, record: int) -> int:
        while (leader := self._leader[record]) != record:
            self._leader[record] = record = self._leader[leader]
        return record

    def join(self, links: Iterable[Link], proven: bool = False) -> None:
        """Only proof joins two patients' ids."""
        for link in links:
            first, last = sorted(map(self.find, link), key=self._precedence)
            if proven or not self._known[last].is_patient_id:
                self._leader[last] = first

    def _precedence(self, record: int) -> tuple[bool, str]:
        return not self._known[record].is_patient_id, self._known[record].id

    def ids(self) -> list[str]:
        return [self._known[self.find(record)].id for record in range(len(self._known))]


def _as_typed(name: str) -> list[str | int]:
    """Sorts `a2` before `a10`."""
    parts = re.split(r"([0-9]{1,30})", name.casefold())
    return [int(part) if at % 2 else part for at, part in enumerate(parts)]


def _neighbours_look_alike(beats: Beats, scale: float) -> bool:
    """More often than records far apart do, and than luck allows."""
    from scipy.special import pdtrc

    near, far = (
        likeness.chance(distance, scale) < _PLAIN_CHANCE
        for distance in (likeness.distances(beats[:-1], beats[1:]), likeness.far_distances(beats))
    )
    expected = len(near) * max(far.mean(), _PLAIN_CHANCE)
    return bool(near.any() and pdtrc(near.sum() - 1, expected) < _LUCK)


def _order(known: Sequence[Known], beats: Beats, scale: float) -> tuple[Indices, Indices] | None:
    """An order of these records that says something of who is who, and each one's place in it."""
    names, rows = [each.record for each in known], np.arange(len(known))
    numbers = np.array(sorted(rows, key=lambda row: by_numbers(names[row])))
    if all(each.numbered for each in known):
        last = np.array([[0, *by_numbers(names[row])[0]][-1] for row in numbers], float)
        # Where the numbers start again, a new part of the database begins.
        steps = np.diff(last, prepend=0)
        return numbers, np.where(steps < 0, last, steps).clip(max=_REACH + 1).cumsum().astype(int)
    for order in (np.array(sorted(rows, key=lambda row: _as_typed(names[row]))), numbers):
        if _neighbours_look_alike(beats[order], scale):
            return order, rows
    return None


def _neighbours(beats: Beats, place: Indices, scale: float, risk: _Risk) -> Iterator[Link]:
    filled = np.zeros(len(beats), bool)
    for step in range(1, min(_REACH, len(beats) - 1) + 1):
        doubt = likeness.chance(likeness.distances(beats[:-step], beats[step:]), scale) * step
        doubt[place[step:] - place[:-step] > _REACH] = np.inf
        yield from ((first, first + step) for first in np.flatnonzero(doubt < risk.nearby).tolist())
        filled[:-1] |= np.convolve(doubt * step < risk.between, np.ones(step)) > 0
    yield from ((first, first + 1) for first in np.flatnonzero(filled).tolist())


def _join_alike(groups: _Groups, known: Sequence[Known], all_beats: Beats, risk: _Risk) -> None:
    seen = np.flatnonzero(all_beats.any(axis=1))
    if len(seen) < 2:
        return
    beats, known = all_beats[seen], [known[record] for record in seen.tolist()]
    scale, anywhere = likeness.stranger_scale(beats), risk.anywhere
    if found := _order(known, beats, scale):
        order, place = found
        record = seen[order].tolist()
        links = _neighbours(beats[order], place, scale, risk)
        groups.join((record[a], record[b]) for a, b in links)
        # Where the order gathers a person's records, one that lies far away is seldom theirs.
        anywhere /= 10
    for search in range(likeness.SEARCHES):
        group = np.array([groups.find(record) for record in seen.tolist()])
        nearest, distance = likeness.nearest_outsiders(beats, group, search)
        doubt = likeness.chance(distance, scale) * max(len(seen), _FEWEST_RIVALS)
        rows = np.argsort(doubt, kind="stable")[: np.count_nonzero(doubt < anywhere)]
        groups.join(zip(seen[rows].tolist(), seen[nearest[rows]].tolist(), strict=True))


def who_is_who(
    known: Sequence[Known], share_samples: Iterable[Link], beats: Beats | None
) -> tuple[list[str], list[str]]:
    """Each record's subject and its person. Without `beats`, nothing is guessed."""
    groups, firsts = _Groups(known), dict[str, int]()
    same_id = [(firsts.setdefault(each.id, record), record) for record, each in enumerate(known)]
    groups.join([*same_id, *share_samples], proven=True)
    if beats is None:
        return groups.ids(), groups.ids()
    _join_alike(groups, known, beats, _STRICT)
    people = groups.ids()
    _join_alike(groups, known, beats, _GENEROUS)
    return groups.ids(), people
