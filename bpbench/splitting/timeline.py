"""Each person's windows in order of time, and when they are calibrated.

A person is a subject, or where subjects are a guess, those of its records that are surely one's.
"""

from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Final

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import WINDOW_S, Indices
from bpbench.splitting.protocols import CalibrationPlan
from bpbench.storage.datasets import Dataset, RecordInfo, by_numbers
from bpbench.storage.windows import ScoredReadings, key_record, key_start_s

Moments = NDArray[np.complex128]
"""A person and a time as one number, which NumPy sorts by the person and then by the time."""

_ROUNDING_S: Final = 1e-3
_BETWEEN_PEOPLE_S: Final = 24 * 3600
"""So that the step from one person to the next is never taken for a change of pressure."""


@dataclass(frozen=True)
class Timeline:
    """One entry per record of a dataset.

    Where readings are scored, they take the place of windows in every count and rank.
    """

    subject: Indices
    """Index into `Dataset.subjects`; −1 for a record with no kept window."""
    person: Indices
    windows_before: Indices
    """Kept windows in the person's earlier records."""
    start_s: NDArray[np.float64]
    """From the start of the subject's first record. Its people follow one another."""
    person_windows: Indices
    """Kept windows of each person."""
    readings: ScoredReadings | None = None
    reading_rank: Indices = field(default_factory=lambda: np.empty(0, np.int64))

    @property
    def in_a_minute(self) -> int:
        """How many windows stand for one known pressure. A reading is one by itself."""
        return 1 if self.readings else 60 // WINDOW_S

    def in_a_calibration(self, plan: CalibrationPlan) -> int:
        return 1 if self.readings else plan.windows

    def scored_key(self, key: Indices) -> Indices:
        """Return the key under which each kept window is scored: its own, or its reading's."""
        return self.readings.key[self.readings.row_of(key)] if self.readings else key

    def subject_of(self, key: Indices) -> Indices:
        return self.subject[key_record(key)]

    def person_of(self, key: Indices) -> Indices:
        return self.person[key_record(key)]

    def time_s(self, key: Indices) -> NDArray[np.float64]:
        return self.start_s[key_record(key)] + key_start_s(key)

    def rank(self, key: Indices) -> Indices:
        """Each window's place among its person's, given all the kept windows of whole records."""
        if self.readings:
            return self.reading_rank[self.readings.row_of(key)]
        record = key_record(key)
        return self.windows_before[record] + np.arange(len(key)) - np.searchsorted(record, record)

    def moment(self, key: Indices) -> Moments:
        return self.person_of(key) + 1j * self.time_s(key)


def clock_s(start_time: str | None) -> float | None:
    try:
        moment = datetime.fromisoformat(start_time or "").replace(tzinfo=None)
    except ValueError:
        return None
    return (moment - datetime(2000, 1, 1)).total_seconds()


def _when(record: RecordInfo, has_readings: bool) -> tuple[str, int, tuple[list[int], str]]:
    name = by_numbers(record.record) if record.person or has_readings else ([], record.record)
    return record.start_time or "", record.visit, name


def _by_readings(timeline: Timeline, readings: ScoredReadings) -> Timeline:
    """Rank each person's readings in time. One that covers several records has one rank."""
    order = np.argsort(timeline.moment(readings.key))
    person = timeline.person_of(readings.key[order])
    _, first, same = np.unique(readings.id[order] ^ person << 44, True, True)
    number = np.cumsum(np.bincount(first, minlength=len(order)))
    rank = np.empty_like(order)
    rank[order] = (number - number[person.searchsorted(person)])[first[same]]
    counts = np.bincount(person[first], minlength=len(timeline.person_windows))
    return replace(timeline, person_windows=counts, readings=readings, reading_rank=rank)


def build_timeline(dataset: Dataset) -> Timeline:
    """Order records by start time, then name. Dated records keep the time between them."""
    records, has_readings = dataset.records, bool(dataset.readings)
    number = {subject: index for index, subject in enumerate(dataset.subjects)}
    people: dict[tuple[int, str], list[int]] = {}
    for index in sorted(range(len(records)), key=lambda index: _when(records[index], has_readings)):
        if (record := records[index]).windows_kept:
            who = number[record.subject], record.person or record.subject
            people.setdefault(who, []).append(index)
    timeline = Timeline(
        np.full(len(records), -1, np.int64),
        np.full(len(records), -1, np.int64),
        np.zeros(len(records), np.int64),
        np.zeros(len(records)),
        np.zeros(len(people), np.int64),
    )
    end_s = np.zeros(len(number))
    for person, ((subject, _), person_records) in enumerate(people.items()):
        origin_s = None
        for index in person_records:
            record, start_s = records[index], end_s[subject]
            if (dated_s := clock_s(record.start_time)) is not None:
                origin_s = dated_s - start_s if origin_s is None else origin_s
                start_s = max(start_s, dated_s - origin_s)
            timeline.subject[index], timeline.person[index] = subject, person
            timeline.windows_before[index] = timeline.person_windows[person]
            timeline.start_s[index] = start_s
            timeline.person_windows[person] += record.windows_kept
            end_s[subject] = start_s + record.duration_s
        end_s[subject] += _BETWEEN_PEOPLE_S
    return _by_readings(timeline, dataset.scored_readings) if dataset.readings else timeline


@dataclass(frozen=True)
class Calibrations:
    """One entry per calibration, person after person, and each one's in order of time."""

    key: Indices
    """Of its first window."""
    start: Moments
    end_s: NDArray[np.float64]

    def latest(self, moment: Moments) -> Indices:
        """The calibration that each of a test subject's windows belongs to, or follows."""
        return np.searchsorted(self.start, moment, side="right") - 1

    def since_s(self, moment: Moments) -> NDArray[np.float64]:
        """From the end of that calibration to the window's start; negative inside it."""
        return (moment.imag - self.end_s[self.latest(moment)]).round(3)


def plan_calibrations(timeline: Timeline, key: Indices, plan: CalibrationPlan) -> Calibrations:
    """Place the calibrations, given the keys of all the kept windows of the people to calibrate."""
    key = key[np.argsort(timeline.moment(key))]
    period_s = plan.recalibrate_min * 60 or np.inf
    starts, ends_s = [], []
    firsts = np.flatnonzero(np.diff(timeline.person_of(key), prepend=-1))
    # A calibration takes whole readings, so it can begin and end only where one begins.
    is_new = np.diff(timeline.rank(key), prepend=-1) != 0 if timeline.readings else key >= 0
    begins = np.union1d(firsts, np.flatnonzero(is_new))
    for first, time_s in zip(firsts, np.split(timeline.time_s(key), firsts[1:]), strict=True):
        start, own = 0, begins[slice(*begins.searchsorted([first, first + len(time_s)]))] - first
        edges, begin_s = np.append(own, len(time_s)), time_s[own]
        while start < len(time_s):
            after = int(edges.searchsorted(start)) + timeline.in_a_calibration(plan)
            stop = edges[min(after, len(own))]
            starts.append(first + start)
            ends_s.append(time_s[stop - 1] + WINDOW_S)
            due = begin_s.searchsorted(time_s[start] + period_s - _ROUNDING_S)
            start = int(max(stop, edges[due]))
    return Calibrations(key[starts], timeline.moment(key[starts]), np.array(ends_s))
