"""Gives each example a calibration of its own person, for a model that takes one.

A test example gets the reading that `hold` repeats. Any other gets one of its person's other
minutes, earlier or later, by a hash: the pairs are the same for every model and every seed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Final

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import WINDOW_S, Indices, Mask, Samples
from bpbench.evaluation.example_sources import Columns, Source, Wrapped, join_columns
from bpbench.splitting.assignment import Assignment, Part, Parts, splitmix64
from bpbench.splitting.timeline import Moments, Timeline
from bpbench.storage.windows import join_windows, key_index, key_record, locate

_MOST_READINGS: Final = 16
_WINDOWS_TO_A_DRAW: Final = 4
"""Neighbours share a calibration, since each one costs a read from another place."""

Numbering = Callable[[Indices, Parts], Indices]
"""For each window, the reading that it is part of, or −1. Numbers rise with person and time."""


@dataclass(frozen=True)
class _Readings:
    start: Moments
    end_s: NDArray[np.float64]
    means: Samples
    """Over its windows: SBP, DBP, MAP, heart rate and arrival time."""
    shard: Indices
    row: Indices
    """(readings, segments), evenly spread through each; −1 if it holds none."""

    def take(self, kept: Mask) -> "_Readings":
        return _Readings(*(column[kept] for column in vars(self).values()))


def _numbering(side: Assignment, part: Part) -> Numbering:
    timeline = side.timeline

    def calibrations(key: Indices, parts: Parts) -> Indices:
        return np.where(parts == Part.CALIBRATION, side.calibration_of(key), -1)

    def last_trained(key: Indices, parts: Parts) -> Indices:
        return np.where(side.last_trained(key), timeline.person_of(key), -1)

    def minutes(key: Indices, parts: Parts) -> Indices:
        person, length = timeline.person_of(key), timeline.in_a_minute
        apart = np.maximum(-(-timeline.person_windows[person] // _MOST_READINGS), length)
        number, place = np.divmod(timeline.rank(key), apart)
        taken = (place < length) & np.isin(parts, [Part.TRAIN, part])
        return np.where(taken, person * _MOST_READINGS + number, -1)

    if part in (Part.TRAIN, Part.VALIDATION):
        return minutes
    return calibrations if side.settings.calibration else last_trained


def _readings(source: Source, side: Assignment, numbering: Numbering, segments: int) -> _Readings:
    numbered = ((windows, numbering(windows.key, parts)) for windows, parts in side.shards())
    pieces = [(windows.take(n >= 0), n[n >= 0]) for windows, n in numbered]
    windows = join_windows([each for each, _ in pieces])
    _, reading = np.unique(np.concatenate([number for _, number in pieces]), return_inverse=True)
    moment, counts = side.timeline.moment(windows.key), np.bincount(reading)
    in_time, firsts = np.argsort(moment), np.cumsum(counts) - counts
    values = np.column_stack([windows.labels, windows.hr_bpm, windows.pat_s])[in_time]
    sums, known = (
        np.add.reduceat(each, firsts, dtype=np.float64)
        for each in (np.nan_to_num(values), np.isfinite(values))
    )
    means = np.where(known, sums / np.maximum(known, 1), np.nan).astype(np.float32)

    # Each wanted segment is the one nearest to its share of the way through the reading.
    way = (np.argsort(in_time) - firsts[reading] + 0.5) / counts[reading]
    least = np.full((len(counts), segments), np.inf)
    shards, rows = np.full((2, *least.shape), -1)
    for shard in range(source.shards):
        window, in_reading = locate(windows.key, source.table(shard).key)
        segment_reading = reading[window[in_reading]]
        off = np.abs(way[window[in_reading], None] - (np.arange(segments) + 0.5) / segments)
        np.minimum.at(least, segment_reading, off)
        at, slot = np.nonzero(off == least[segment_reading])
        shards[segment_reading[at], slot], rows[segment_reading[at], slot] = (
            shard,
            np.flatnonzero(in_reading)[at],
        )
    end_s = moment.imag[in_time[firsts + counts - 1]] + WINDOW_S
    return _Readings(moment[in_time[firsts]], end_s, means, shards, rows)


@dataclass(frozen=True)
class PairedSource(Wrapped):
    """Adds the columns `calibration_…` and `since_s`."""

    timeline: Timeline
    readings: _Readings
    drawn: bool

    @property
    def row_bytes(self) -> int:
        return (1 + self.readings.row.shape[1]) * self.source.row_bytes

    def can_pair(self, person: Indices) -> Mask:
        """An example is never drawn a reading that its own label is part of, so it takes two."""
        return np.asarray((self._own(person)[1] > 1) | (not self.drawn))

    def _own(self, person: Indices) -> tuple[Indices, Indices]:
        """Each person's first reading, and their number."""
        people = self.readings.start.real
        first = people.searchsorted(person)
        return first, people.searchsorted(person, "right") - first

    def _choose(self, key: Indices) -> Indices:
        moment = self.timeline.moment(key)
        latest = self.readings.start.searchsorted(moment, "right") - 1
        if not self.drawn:
            return latest
        first, count = self._own(self.timeline.person_of(key))
        inside = (latest >= first) & (moment.imag < self.readings.end_s[latest])
        seed, place = key_record(key), key_index(key) // _WINDOWS_TO_A_DRAW
        draw = (splitmix64(seed.astype(np.uint64), place.astype(np.uint64)) >> 1).astype(np.int64)
        chosen = first + draw % (count - inside)
        return np.asarray(chosen + (inside & (chosen >= latest)))

    def read(self, shard: int, rows: Indices) -> Iterator[Columns]:
        examples = join_columns(list(self.source.read(shard, rows)))
        chosen, readings = self._choose(examples["key"]), self.readings
        shards, (count, length, signals) = readings.shard[chosen], examples["x"].shape
        x = np.full((*shards.shape, length, signals), np.nan, np.float32)
        rr_s = np.full((*shards.shape, 2), np.nan, np.float32)
        for other in np.setdiff1d(shards, [-1]):
            wanted, back = np.unique(readings.row[chosen][shards == other], return_inverse=True)
            segments = join_columns(list(self.source.read(int(other), wanted)))
            x[shards == other], rr_s[shards == other] = segments["x"][back], segments["rr_s"][back]
        then = {"x": x.reshape(count, x.shape[1] * length, signals), "rr_s": rr_s.mean(axis=1)}
        means, time_s = readings.means[chosen], self.timeline.time_s(examples["key"])
        then |= {"bp": means[:, :3], "hr_bpm": means[:, 3], "pat_s": means[:, 4]}
        since_s = np.maximum(
            time_s - readings.end_s[chosen], readings.start.imag[chosen] - time_s - WINDOW_S
        )
        examples |= {f"calibration_{name}": column for name, column in then.items()}
        yield examples | {"since_s": since_s.clip(0).astype(np.float32)}


def with_calibrations(source: Source, side: Assignment, part: Part, segments: int) -> PairedSource:
    readings = _readings(source, side, _numbering(side, part), segments)
    if drawn := part in (Part.TRAIN, Part.VALIDATION):
        readings = readings.take(readings.row[:, 0] >= 0)
    elif side.settings.calibration:
        error = np.pad(side.cuff_error(side.calibrations.key), [(0, 0), (0, 2)])
        readings = replace(readings, means=readings.means + error)
    return PairedSource(source, side.timeline, readings, drawn)
