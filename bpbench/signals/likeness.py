"""How alike two records' ECG beats are, and how often strangers' beats are as alike.

Beats are small integers, so every distance is exact, and the same on any CPU.
"""

from collections.abc import Iterator
from typing import Final

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import Indices, Samples

TypicalBeats = NDArray[np.int16]
"""One typical beat for each record, as (records, `BEAT_SAMPLES`). All zeros where there is none."""
Floats = NDArray[np.float64]

BEFORE_R: Final = 30
BEAT_SAMPLES: Final = 80
_FEWEST_BEATS: Final = 3
_LENGTH: Final = 2048
"""Of a beat as a vector. Products of two then stay whole numbers in float32."""
_SOFT_ABOVE: Final = 0.3
_SCALE_RANGE: Final = (0.05, 0.3)
_LEAF: Final = 1024
SEARCHES: Final = 8
"""Calls of `nearest_outsiders` that together miss few close pairs."""


def typical_beat(beats: Samples) -> TypicalBeats:
    """The median of one record's beats, with the QRS softened so that P and T waves count too."""
    beats = beats[np.isfinite(beats).all(axis=1)].astype(np.float64)
    if len(beats) < _FEWEST_BEATS:
        return np.zeros(BEAT_SAMPLES, np.int16)
    beat = np.median(beats - beats.mean(axis=1, keepdims=True), axis=0)
    beat -= np.median(beat)
    beat = np.arcsinh(beat / (_SOFT_ABOVE * np.abs(beat).max() or 1))
    beat -= beat.mean()
    return np.rint(beat * _LENGTH / (np.sqrt(np.square(beat).sum()) or 1)).astype(np.int16)


def distances(a: TypicalBeats, b: TypicalBeats) -> Floats:
    """One less the correlation of each pair of rows."""
    difference = a.astype(np.float32) - b
    return np.einsum("ij,ij->i", difference, difference).astype(np.float64) / (2 * _LENGTH**2)


def far_distances(beats: TypicalBeats) -> Floats:
    """Of pairs that lie far apart in the list, most of which are strangers."""
    shifts = {max(len(beats) * eighths // 8, 1) for eighths in (2, 3, 4)}
    return np.concatenate([distances(beats, np.roll(beats, by, axis=0)) for by in sorted(shifts)])


def unrelated_scale(beats: TypicalBeats) -> float:
    """How far apart strangers lie: as far as ICU patients do, unless these people differ less."""
    return float(np.clip(np.quantile(far_distances(beats), 0.75) / 2.4, *_SCALE_RANGE))


def chance(distance: Floats, scale: float) -> Floats:
    """The share of strangers who are this alike. docs/subjects.md gives the evidence."""
    ratio = distance / scale
    return ratio * ratio * ratio


def _leaves(beats: Samples, rows: Indices, random: np.random.RandomState) -> Iterator[Indices]:
    """Halve the rows along the line between two of them, until few are left together."""
    if len(rows) <= _LEAF:
        yield rows
        return
    a, b = beats[rows[random.randint(len(rows), size=2)]]
    for half in np.array_split(rows[np.argsort(beats[rows] @ (a - b), kind="stable")], 2):
        yield from _leaves(beats, half, random)


def nearest_outsiders(beats: TypicalBeats, group: Indices, search: int) -> tuple[Indices, Floats]:
    """For each record, the nearest one found in another group, and its distance (or infinity).

    Each `search` compares a record with another thousand or so that are like it, so that the time
    is about linear in the records.
    """
    values = beats.astype(np.float32)
    squares = np.einsum("ij,ij->i", values, values)
    nearest, distance = np.arange(len(beats)), np.full(len(beats), np.inf)
    # NumPy has frozen `RandomState`'s stream.
    for rows in _leaves(values, nearest.copy(), np.random.RandomState(search)):
        apart = squares[rows] - 2 * (values[rows] @ values[rows].T)
        apart[group[rows, None] == group[rows]] = np.inf
        nearest[rows] = rows[apart.argmin(axis=1)]
        distance[rows] = apart.min(axis=1).astype(np.float64) + squares[rows]
    return nearest, distance / (2 * _LENGTH**2)
