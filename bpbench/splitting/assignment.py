"""The rules that give each scoring window its part. docs/evaluation.md specifies them."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from statistics import NormalDist
from typing import ClassVar, Final

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import TARGETS, WINDOW_S, Indices, Mask, Samples, with_map
from bpbench.sources.selection import names_of
from bpbench.splitting.protocols import UNSEEN_PROTOCOLS, SplitSettings
from bpbench.splitting.timeline import Calibrations, Timeline, plan_calibrations
from bpbench.storage.datasets import Dataset
from bpbench.storage.segments import SegmentTable
from bpbench.storage.windows import Windows, key_record, key_start_s, window_id

Parts = NDArray[np.int8]

GAP_WINDOWS: Final = 60 // WINDOW_S
_DRAWS: Final = 1_000_000


class Part(IntEnum):
    TRAIN = 0
    VALIDATION = 1
    TEST = 2
    CALIBRATION = 3
    GAP = 4
    UNUSED = 5


PART_NAMES: Final = tuple(part.name.lower() for part in Part)


def seeded_hash(seed: int, name: str) -> int:
    digest = hashlib.sha256(f"{seed}:{name}".encode(errors="surrogateescape")).digest()
    return int.from_bytes(digest[:8], "big")


def splitmix64(seed: NDArray[np.uint64], index: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Output `index`, counted from 0, of SplitMix64 (Steele, Lea and Flood 2014)."""
    z = seed + (index + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def share_of(count: int, percent: int) -> int:
    return max(1, (count * percent + 50) // 100)


def ring_parts(settings: SplitSettings, fold: int, place: Indices, count: int) -> Parts:
    """Of `count` places in a ring, one run is tested, the next validates, and the rest train."""
    first, stop = count * fold // settings.folds, count * (fold + 1) // settings.folds
    if settings.folds == 1:
        stop = 0 if settings.test_dataset else share_of(count, settings.test_percent)
    tested = stop - first
    edges = [tested, tested + share_of(count, settings.validation_percent)]
    runs = np.array([Part.TEST, Part.VALIDATION, Part.TRAIN], np.int8)
    return runs[np.searchsorted(edges, (place - first) % count, side="right")]


def hash_order(subjects: Sequence[str], seed: int) -> Indices:
    """Return each subject's place in the order of their hashes."""
    hashes = np.array([seeded_hash(seed, subject) for subject in subjects], np.uint64)
    return np.argsort(np.argsort(hashes, kind="stable"))


def _by_id(subjects: Sequence[str], settings: SplitSettings) -> Parts:
    place = np.array([seeded_hash(settings.seed, subject) % 100 for subject in subjects])
    edges = [settings.test_percent, settings.test_percent + settings.validation_percent]
    # With a test dataset the training stays as it is without one, and so serves both.
    held_out = Part.UNUSED if settings.test_dataset else Part.TEST
    runs = np.array([held_out, Part.VALIDATION, Part.TRAIN], np.int8)
    return runs[np.searchsorted(edges, place, side="right")]


def listed_parts(dataset: Dataset, sides: dict[str, list[str]]) -> Parts:
    """The side whose list names each record: by its subject, or else by its longest path."""
    named = {name: Part[side.upper()] for side, names in sides.items() for name in names}
    parts = (
        next((named[n] for n in names_of(r.record, r.source_subject) if n in named), Part.UNUSED)
        for r in dataset.records
    )
    return np.fromiter(parts, np.int8)


def _by_lists(
    dataset: Dataset, subject: Indices, settings: SplitSettings, sides: dict[str, list[str]]
) -> Parts:
    parts = np.where(subject < 0, Part.UNUSED, listed_parts(dataset, sides))
    if settings.protocol in UNSEEN_PROTOCOLS:
        for side in (Part.TEST, Part.VALIDATION):
            parts[np.isin(subject, subject[parts == side]) & (parts < side)] = Part.UNUSED
        if Part.VALIDATION not in parts and len(trained := np.unique(subject[parts == Part.TRAIN])):
            place = np.array(
                [seeded_hash(settings.seed, dataset.subjects[s]) for s in trained], "u8"
            )
            validating = trained[
                np.argsort(place)[: share_of(len(trained), settings.validation_percent)]
            ]
            parts[np.isin(subject, validating) & (parts == Part.TRAIN)] = Part.VALIDATION
    return parts.astype(np.int8)


def time_cuts(timeline: Timeline, settings: SplitSettings) -> tuple[Indices, Indices, Indices]:
    """Return, for each person, the ranks at which validation, the gap and the test begin."""
    windows = timeline.person_windows
    if timeline.readings:
        # Readings are few and far apart, so each part gets at least one, and there is no gap.
        test = windows - np.maximum(windows * settings.test_percent // 100, windows > 1)
        return test - np.maximum(windows * settings.validation_percent // 100, test > 1), test, test
    usable = np.maximum(windows - GAP_WINDOWS, 0)
    tested = usable * settings.test_percent // 100
    gap = np.where(tested > 0, usable - tested, windows)
    validation = gap - np.where(tested > 0, usable * settings.validation_percent // 100, 0)
    return validation, gap, windows - tested


@dataclass(frozen=True)
class Assignment:
    """The parts of one dataset's windows in one fold.

    `parts` and `last_trained` take the keys of all the kept windows of whole records.
    """

    dataset: Dataset
    timeline: Timeline
    settings: SplitSettings
    fold: int

    def place_parts(self, place: Indices, count: int) -> Parts:
        """Give a part to each of `count` shuffled places."""
        return ring_parts(self.settings, self.fold, place, count)

    @cached_property
    def record_parts(self) -> Parts | None:
        """Each record's part, or None if the protocol cuts through records.

        A record with no kept window is unused.
        """
        settings, subjects = self.settings, self.dataset.subjects
        if sides := settings.listed_sides(self.fold):
            return _by_lists(self.dataset, self.timeline.subject, settings, sides)
        if settings.protocol not in UNSEEN_PROTOCOLS:
            return None
        if settings.sides:
            parts = _by_id(subjects, settings)
        else:
            parts = self.place_parts(hash_order(subjects, settings.seed), len(subjects))
        return np.append(parts, np.int8(Part.UNUSED))[self.timeline.subject]

    def usable_segments(self, table: SegmentTable, key: Indices) -> Mask:
        """Mark the segments that a model may be given, from the keys of their shard's windows."""
        return np.ones(len(table.key), bool)

    def parts(self, key: Indices) -> Parts:
        """Give each window its part. The windows of one reading all get the same."""
        if not self.timeline.readings:
            return self._parts(key)
        scored, reading = np.unique(self.timeline.scored_key(key), return_inverse=True)
        return self._parts(scored)[reading]

    def _parts(self, key: Indices) -> Parts:
        if self.record_parts is None:
            return (
                self._at_random(key) if self.settings.protocol == "random" else self._by_time(key)
            )
        parts = self.record_parts[key_record(key)]
        if Part.VALIDATION not in self.record_parts:
            parts[(parts == Part.TRAIN) & self._in_tail(key)] = Part.VALIDATION
        if (plan := self.settings.calibration) and (tested := parts == Part.TEST).any():
            since_s = self.calibrations.since_s(self.timeline.moment(key[tested]))
            runs = np.array([Part.CALIBRATION, Part.GAP, Part.TEST], np.int8)
            parts[tested] = runs[np.digitize(since_s, [0, plan.calibration_gap_s])]
            if self.timeline.readings:
                # The calibration's reading may cover a later record too.
                given = self.calibrations.key[self.calibration_of(key[tested])]
                again = self.timeline.rank(key[tested]) == self.timeline.rank(given)
                parts[np.flatnonzero(tested)[again]] = Part.CALIBRATION
        return parts

    @cached_property
    def calibrations(self) -> Calibrations:
        """Of the test subjects, under `calibrated`."""
        assert self.record_parts is not None and self.settings.calibration
        tested = self.record_parts == Part.TEST
        keys = (windows.key for windows in self.dataset.iter_windows())
        key = np.concatenate([key[tested[key_record(key)]] for key in keys])
        return plan_calibrations(self.timeline, key, self.settings.calibration)

    def calibration_of(self, key: Indices) -> Indices:
        """For any windows of test subjects: the latest of `calibrations`."""
        return self.calibrations.latest(self.timeline.moment(key))

    def cuff_error(self, key: Indices) -> Samples:
        """(n, 3): by how much the reading at each window's latest calibration is wrong."""
        return self._cuff_errors[self.calibration_of(key)]

    @cached_property
    def _cuff_errors(self) -> Samples:
        assert self.settings.calibration
        errors, sd = np.zeros((len(self.calibrations.key), 2)), self.settings.calibration.cuff_error
        for row, key in enumerate(self.calibrations.key if sd else ()):
            name = window_id(self.dataset.records[key_record(key)].record, int(key_start_s(key)))
            hashes = (seeded_hash(self.settings.seed, f"{name}:{target}") for target in TARGETS[:2])
            errors[row] = [NormalDist().inv_cdf(((drawn >> 12) + 0.5) / 2**52) for drawn in hashes]
        return with_map((errors * sd).round(2)).astype(np.float32)

    def last_trained(self, key: Indices) -> Mask:
        """Under `temporal`, mark the windows whose labels stand for each person's last reading."""
        trained = time_cuts(self.timeline, self.settings)[0]
        before_end = trained[self.timeline.person_of(key)] - self.timeline.rank(key)
        return (before_end > 0) & (before_end <= self.timeline.in_a_minute)

    def shards(self) -> Iterator[tuple[Windows, Parts]]:
        for windows in self.dataset.iter_windows():
            yield windows, self.parts(windows.key)

    def _in_tail(self, key: Indices) -> Mask:
        """The last `validation_percent` of each record's windows or readings."""
        record = key_record(key)
        first, stop = (np.searchsorted(record, record, side) for side in ("left", "right"))
        tail = -(-(stop - first) * self.settings.validation_percent // 100)
        return np.arange(len(key)) >= np.maximum(stop - tail, first + 1)

    def _by_time(self, key: Indices) -> Parts:
        person, rank = self.timeline.person_of(key), self.timeline.rank(key)
        cuts = time_cuts(self.timeline, self.settings)
        runs = np.array([Part.TRAIN, Part.VALIDATION, Part.GAP, Part.TEST], np.int8)
        return runs[np.sum([rank >= cut[person] for cut in cuts], axis=0)]

    def _at_random(self, key: Indices) -> Parts:
        records, record = np.unique(key_record(key), return_inverse=True)
        seeds = [seeded_hash(self.settings.seed, self.dataset.records[r].record) for r in records]
        index = (key_start_s(key) // WINDOW_S).astype(np.uint64)
        draw = splitmix64(np.array(seeds, np.uint64)[record], index) % np.uint64(_DRAWS)
        return self.place_parts(draw.astype(np.int64), _DRAWS)


class NoneValidating(Assignment):
    """The parts for a baseline, where it learns from all that is not tested."""

    def parts(self, key: Indices) -> Parts:
        parts = super().parts(key)
        return np.where(parts == Part.VALIDATION, np.int8(Part.TRAIN), parts)


@dataclass(frozen=True)
class FewerTrained(Assignment):
    """The parts when only some of the training subjects train. Larger sets hold smaller ones."""

    train_subjects: int

    @cached_property
    def record_parts(self) -> Parts:
        parts, subject = np.array(super().record_parts), self.timeline.subject
        trained = np.unique(subject[parts == Part.TRAIN])
        names = [f"train:{self.dataset.subjects[each]}" for each in trained]
        left_out = trained[hash_order(names, self.settings.seed) >= self.train_subjects]
        parts[np.isin(subject, left_out) & (parts == Part.TRAIN)] = Part.UNUSED
        return parts


class OnValidation(Assignment):
    """The parts when the validation part is scored in place of the test part, which is unused."""

    _MOVED: ClassVar = np.array(
        [Part.TRAIN, Part.TEST, Part.UNUSED, Part.UNUSED, Part.GAP, Part.UNUSED], np.int8
    )

    @cached_property
    def _usual(self) -> Assignment:
        return Assignment(self.dataset, self.timeline, self.settings, self.fold)

    @cached_property
    def record_parts(self) -> Parts | None:
        parts = self._usual.record_parts
        return None if parts is None else self._MOVED[parts]

    def parts(self, key: Indices) -> Parts:
        if self.settings.calibration:
            return super().parts(key)
        return self._MOVED[self._usual.parts(key)]


class AllTested(Assignment):
    """The parts of a second dataset, on which a model is only tested."""

    @cached_property
    def record_parts(self) -> Parts:
        return np.where(self.timeline.subject < 0, Part.UNUSED, Part.TEST).astype(np.int8)
