"""The table of scoring windows."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bpbench.arrays import WINDOW_S, Indices, Mask, Samples

IRREGULAR_ABOVE = 0.1
"""A rhythm counts as irregular when `irregularity` exceeds this."""
NO_READING = -1


def window_keys(record: ArrayLike, index: ArrayLike) -> Indices:
    """One integer per window, which sorts by record and then by time."""
    return (np.asarray(record, np.int64) << 32) | np.asarray(index, np.int64)


def key_record(key: Indices) -> Indices:
    """The position in `Dataset.records` of each window's record."""
    return key >> 32


def key_index(key: Indices) -> Indices:
    """Each window's number within its record."""
    return key & 0xFFFFFFFF


def key_start_s(key: Indices) -> Indices:
    return key_index(key) * WINDOW_S


def locate(known: Indices, key: Indices) -> tuple[Indices, Mask]:
    """Each key's row among the ascending `known` keys, and whether it is there."""
    if not len(known):
        return np.zeros(len(key), np.int64), np.zeros(len(key), bool)
    rows = np.minimum(np.searchsorted(known, key), len(known) - 1)
    return rows, known[rows] == key


def window_id(record: str, start_s: int) -> str:
    """The name that users see for a window."""
    return f"{record}@{start_s}"


@dataclass(frozen=True)
class Windows:
    """Kept windows, ascending by `key`."""

    key: Indices
    labels: Samples
    """(n, 3): SBP, DBP and MAP, rounded to 0.01 mmHg."""
    hr_bpm: Samples
    pat_s: Samples
    """Pulse arrival time: from an R peak to the foot of the PPG pulse that it caused."""
    irregularity: Samples
    """Mean change between successive RR intervals over their mean, in and around the window."""
    reading: Indices
    """The id of the reading whose label it carries, or `NO_READING` if its label is its own."""

    def __len__(self) -> int:
        return len(self.key)

    def take(self, rows: Mask | Indices | slice) -> "Windows":
        return Windows(*(getattr(self, column.name)[rows] for column in fields(self)))


@dataclass(frozen=True)
class ScoredReadings:
    """A dataset's readings, once for each record in which they have a kept window."""

    key: Indices
    """Of its first kept window, ascending. The others follow it among the kept windows."""
    id: Indices

    def row_of(self, key: Indices) -> Indices:
        """Return the reading of each kept window."""
        return np.searchsorted(self.key, key, side="right") - 1


def join_windows(parts: Sequence[Windows]) -> Windows:
    columns: list[NDArray[Any]] = [
        np.concatenate([getattr(part, column.name) for part in parts]) for column in fields(Windows)
    ]
    return Windows(*columns)
