"""The rules that give each scoring window its part. docs/evaluation.md specifies them."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from enum import IntEnum
from typing import Final

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import WINDOW_S, Indices, Mask
from bpbench.splitting.protocols import SplitSettings
from bpbench.storage.datasets import Dataset
from bpbench.storage.windows import Windows, key_record, key_start_s

Parts = NDArray[np.int8]

GAP_WINDOWS: Final = 60 // WINDOW_S
HOLD_WINDOWS: Final = 60 // WINDOW_S
_DRAWS: Final = 1_000_000


@dataclass(frozen=True)
class Timeline:
    """One entry per record of a dataset."""

    subject: Indices
    """Index into `Dataset.subjects`; −1 for a record with no kept window."""
    windows_before: Indices
    """Kept windows in the subject's earlier records."""
    start_s: NDArray[np.float64]
    """From the start of the subject's first record."""
    subject_windows: Indices
    """Kept windows of each of `Dataset.subjects`."""

    def subject_of(self, key: Indices) -> Indices:
        return self.subject[key_record(key)]

    def time_s(self, key: Indices) -> NDArray[np.float64]:
        return self.start_s[key_record(key)] + key_start_s(key)

    def rank(self, key: Indices) -> Indices:
        """Each window's place among its subject's, given all the kept windows of whole records."""
        record = key_record(key)
        return self.windows_before[record] + np.arange(len(key)) - np.searchsorted(record, record)


def _clock_s(start_time: str | None) -> float | None:
    try:
        moment = datetime.fromisoformat(start_time or "").replace(tzinfo=None)
    except ValueError:
        return None
    return (moment - datetime(2000, 1, 1)).total_seconds()


def build_timeline(dataset: Dataset) -> Timeline:
    """Order records by start time, then name. Dated records keep the time between them."""
    records = dataset.records
    number = {subject: index for index, subject in enumerate(dataset.subjects)}
    timeline = Timeline(
        np.full(len(records), -1, np.int64),
        np.zeros(len(records), np.int64),
        np.zeros(len(records)),
        np.zeros(len(number), np.int64),
    )
    end_s = np.zeros(len(number))
    origin_s: dict[int, float] = {}
    used = [index for index, record in enumerate(records) if record.windows_kept]
    for index in sorted(used, key=lambda i: (records[i].start_time or "", records[i].record)):
        record = records[index]
        subject = number[record.subject]
        start_s = end_s[subject]
        if (clock_s := _clock_s(record.start_time)) is not None:
            start_s = max(start_s, clock_s - origin_s.setdefault(subject, clock_s - start_s))
        timeline.subject[index] = subject
        timeline.windows_before[index] = timeline.subject_windows[subject]
        timeline.start_s[index] = start_s
        timeline.subject_windows[subject] += record.windows_kept
        end_s[subject] = start_s + record.duration_s
    return timeline


class Part(IntEnum):
    TRAIN = 0
    VALIDATION = 1
    TEST = 2
    CALIBRATION = 3
    GAP = 4


PART_NAMES: Final = tuple(part.name.lower() for part in Part)


def seeded_hash(seed: int, name: str) -> int:
    digest = hashlib.sha256(f"{seed}:{name}".encode(errors="surrogateescape")).digest()
    return int.from_bytes(digest[:8], "big")


def _splitmix64(seed: NDArray[np.uint64], index: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Output `index`, counted from 0, of SplitMix64 (Steele, Lea and Flood 2014)."""
    z = seed + (index + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def _share(count: int, percent: int) -> int:
    return max(1, (count * percent + 50) // 100)


def _deal(place: Indices, count: int, settings: SplitSettings, fold: int) -> Parts:
    """Of `count` places in a ring, one run is tested, the next validates, and the rest train."""
    first, stop = count * fold // settings.folds, count * (fold + 1) // settings.folds
    if settings.folds == 1:
        stop = 0 if settings.test_dataset else _share(count, settings.test_percent)
    tested = stop - first
    edges = [tested, tested + _share(count, settings.validation_percent)]
    runs = np.array([Part.TEST, Part.VALIDATION, Part.TRAIN], np.int8)
    return runs[np.searchsorted(edges, (place - first) % count, side="right")]


def deal_subjects(subjects: Sequence[str], settings: SplitSettings, fold: int) -> Parts:
    hashes = np.array([seeded_hash(settings.seed, subject) for subject in subjects], np.uint64)
    place = np.argsort(np.argsort(hashes, kind="stable"))
    return _deal(place, len(subjects), settings, fold)


def time_cuts(windows: Indices, settings: SplitSettings) -> tuple[Indices, Indices, Indices]:
    """The ranks at which validation, the gap and the test begin, for subjects of these sizes."""
    usable = np.maximum(windows - GAP_WINDOWS, 0)
    tested = usable * settings.test_percent // 100
    gap = np.where(tested > 0, usable - tested, windows)
    validation = gap - np.where(tested > 0, usable * settings.validation_percent // 100, 0)
    return validation, gap, windows - tested


@dataclass(frozen=True)
class Assignment:
    """The parts of one dataset's windows in one fold.

    Its methods take the keys of all the kept windows of whole records, such as a shard's.
    """

    dataset: Dataset
    timeline: Timeline
    settings: SplitSettings
    fold: int
    subject_parts: Parts | None
    """The side of each of `Dataset.subjects`, under a protocol that splits by subject."""

    def parts(self, key: Indices) -> Parts:
        if self.subject_parts is None:
            return self._by_lot(key) if self.settings.protocol == "random" else self._by_time(key)
        parts = self.subject_parts[self.timeline.subject_of(key)]
        if calibration := self.settings.calibration_windows:
            parts[(parts == Part.TEST) & (self.timeline.rank(key) < calibration)] = Part.CALIBRATION
        return parts

    def readings(self, key: Indices) -> Mask:
        """Mark the windows whose labels stand for a test subject's last cuff reading."""
        if self.settings.protocol != "temporal":
            return self.parts(key) == Part.CALIBRATION
        trained = time_cuts(self.timeline.subject_windows, self.settings)[0]
        before_end = trained[self.timeline.subject_of(key)] - self.timeline.rank(key)
        return (before_end > 0) & (before_end <= HOLD_WINDOWS)

    def shards(self) -> Iterator[tuple[Windows, Parts]]:
        for windows in self.dataset.iter_windows():
            yield windows, self.parts(windows.key)

    def _by_time(self, key: Indices) -> Parts:
        subject, rank = self.timeline.subject_of(key), self.timeline.rank(key)
        cuts = time_cuts(self.timeline.subject_windows, self.settings)
        runs = np.array([Part.TRAIN, Part.VALIDATION, Part.GAP, Part.TEST], np.int8)
        return runs[np.sum([rank >= cut[subject] for cut in cuts], axis=0)]

    def _by_lot(self, key: Indices) -> Parts:
        records, record = np.unique(key_record(key), return_inverse=True)
        seeds = [seeded_hash(self.settings.seed, self.dataset.records[r].record) for r in records]
        index = (key_start_s(key) // WINDOW_S).astype(np.uint64)
        draw = _splitmix64(np.array(seeds, np.uint64)[record], index) % np.uint64(_DRAWS)
        return _deal(draw.astype(np.int64), _DRAWS, self.settings, self.fold)
