"""Analyses many short stretches in one call, with exactly the result that each would get alone.

On 30 s of signal, nine tenths of `analyse` is the cost of its calls, whatever their size.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import WINDOW_SAMPLES, Indices, Samples
from bpbench.curation.context import Beats, Layout
from bpbench.segmentation import compiled_beats
from bpbench.signals.pulses import Pulses
from bpbench.signals.qrs import Complexes
from bpbench.signals.quality import pulse_likeness
from bpbench.sources.recording import Role

_GAP_WINDOWS = 3
"""As far as `running_median` reaches."""


class EndToEnd(Layout):
    """Stretches of one length, each followed by a gap."""

    find_complexes = staticmethod(compiled_beats.find_complexes)
    find_pulses = staticmethod(compiled_beats.find_pulses)

    def __init__(self, count: int, samples: int) -> None:
        self._count, self._windows = count, samples // WINDOW_SAMPLES
        self._stride = samples + _GAP_WINDOWS * WINDOW_SAMPLES
        self._starts = np.arange(count) * self._stride

    def joined(self, rows: Any, gap: float = np.nan) -> Any:
        """Lay out a row of windows or of samples for each stretch."""
        width = len(rows[0])
        table = np.empty(
            (self._count, width + width // self._windows * _GAP_WINDOWS), rows[0].dtype
        )
        table[:, :width], table[:, width:] = rows, gap
        return table.ravel()

    def rows(self, values: NDArray[Any]) -> NDArray[Any]:
        """Undo `joined`."""
        table = values.reshape(self._count, -1)
        return table[:, : table.shape[1] // (self._windows + _GAP_WINDOWS) * self._windows]

    def without_gaps(self, positions: Indices) -> Indices:
        return positions - positions // self._stride * _GAP_WINDOWS * WINDOW_SAMPLES

    def _split(self, at: Indices, *values: NDArray[Any]) -> Iterator[tuple[NDArray[Any], ...]]:
        """Cut arrays that have a value for each position of `at` into those of each stretch."""
        edges = list(pairwise([*at.searchsorted(self._starts).tolist(), len(at)]))
        return zip(*([each[start:stop] for start, stop in edges] for each in values), strict=True)

    def _positions(self, each: Sequence[Indices]) -> Indices:
        return np.concatenate(each) + self._starts.repeat(list(map(len, each)))

    def _pulses(self, trains: Sequence[Pulses], beats: Sequence[Indices]) -> Pulses:
        rises, peaks, troughs, slope, early, causes, delays, sure = zip(*trains, strict=True)
        counts, cause = list(map(len, rises)), np.concatenate(causes)
        first_beat = np.cumsum([0, *map(len, beats[:-1])]).repeat(counts)
        return Pulses(
            self._positions(rises),
            self._positions(peaks),
            self._positions(troughs),
            np.concatenate(slope),
            np.concatenate(early),
            np.where(cause < 0, cause, cause + first_beat),
            self.joined(delays, 0),
            np.repeat(sure, counts),
        )

    def beats(
        self, find: Callable[[Mapping[Role, Samples]], Beats], signals: Mapping[Role, Samples]
    ) -> Beats:
        rows = [
            dict(zip(signals, each, strict=True))
            for each in zip(*map(self.rows, signals.values()), strict=True)
        ]
        found, beats, trains = zip(*map(find, rows), strict=True)
        pulses = {role: self._pulses([each[role] for each in trains], beats) for role in trains[0]}
        at, complexes = self._positions(beats), None
        if "ecg" in signals:
            _, strength, height, energy, cleaned = zip(*found, strict=True)
            is_paced = any(each is not row["ecg"] for each, row in zip(cleaned, rows, strict=True))
            ecg = self.joined(cleaned) if is_paced else signals["ecg"]
            complexes = Complexes(
                at, np.concatenate(strength), np.concatenate(height), self.joined(energy), ecg
            )
        return complexes, at, pulses

    def by_beats(self, step: Callable[..., Any], beats: Indices, *values: Samples) -> Any:
        return np.concatenate([step(*each) for each in self._split(beats, beats, *values)])

    def by_windows(self, step: Callable[..., Samples], *values: Any) -> Any:
        return self.joined(list(map(step, *map(self.rows, values))))

    def _each(
        self, step: Callable[..., Samples], signal: Samples, *positions: Indices
    ) -> list[Samples]:
        parts = self._split(positions[0], *(each % self._stride for each in positions))
        return [step(row, *part) for row, part in zip(self.rows(signal), parts, strict=True)]

    def at_beats(
        self, step: Callable[..., Samples], signal: Samples, *positions: Indices
    ) -> Samples:
        return np.concatenate(self._each(step, signal, *positions))

    def likeness(self, signal: Samples, rises: Indices, detrend: bool) -> Any:
        def step(row: Samples, at: Indices) -> Samples:
            return pulse_likeness(row, at, self._windows, detrend)

        return self.joined(self._each(step, signal, rises))
