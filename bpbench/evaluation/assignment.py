"""The rules that give each scoring window its part. docs/evaluation.md specifies them."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Final

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import WINDOW_S, Indices, Mask
from bpbench.evaluation.split_settings import SplitSettings
from bpbench.evaluation.timeline import Timeline
from bpbench.storage.datasets import Dataset
from bpbench.storage.windows import Windows, key_record, key_start_s

Parts = NDArray[np.int8]

GAP_WINDOWS: Final = 60 // WINDOW_S
HOLD_WINDOWS: Final = 60 // WINDOW_S
_DRAWS: Final = 1_000_000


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
