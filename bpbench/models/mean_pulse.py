"""The features of bpbench2026: each 5 s window's mean pulse, and measures of its beats.

Beats are found window by window. All else is computed for many windows at once, since a window has
so few beats that NumPy's calls would cost more than their work.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import FS_HZ, WINDOW_SAMPLES, Indices, Samples
from bpbench.models.protocol import Inputs
from bpbench.segmentation.compiled_beats import find_complexes, find_pulses
from bpbench.signals.fir import smoothed
from bpbench.signals.pulses import FOOT_REACH, Pulses
from bpbench.signals.qrs import Complexes

Table = NDArray[np.float64]

_AROUND_RISE = np.arange(-20, 72, 2)
_PHASES = np.linspace(0, 1, 49)
_HARMONICS = np.arange(2, 9)
_BASELINE = np.hanning(2 * FS_HZ + 1) / FS_HZ
_SLOPE = np.array([-1.0, -2, -2, -1, 0, 1, 2, 2, 1])
GAINS, MEASURES = 2, 16
"""The features open with this many that depend on a monitor's gain, and this many single ones."""
FEATURES = MEASURES + len(_AROUND_RISE) + len(_PHASES) // 2 + 3 * len(_HARMONICS)
_AT_ONCE, _MOST_CACHED = 128, 8_192
_cache: dict[bytes, Table] = {}
"""Windows' features, by their samples and measurements. Many examples share a calibration."""


class _ByWindow:
    """Summarizes values by window. `window` gives each value's, and is ascending."""

    def __init__(self, window: Indices, windows: int) -> None:
        self.window, self.counts = window, np.bincount(window, minlength=windows)
        self.starts = self.counts.cumsum() - self.counts

    @classmethod
    def of(cls, arrays: Sequence[NDArray[Any]]) -> "_ByWindow":
        """Group the values of one array for each window, once those are joined."""
        return cls(np.repeat(np.arange(len(arrays)), list(map(len, arrays))), len(arrays))

    def where(self, chosen: NDArray[Any]) -> "_ByWindow":
        return _ByWindow(self.window[chosen], len(self.counts))

    def steps(self, values: NDArray[Any]) -> tuple["_ByWindow", Indices, Table]:
        """Return the changes from one value to the next of its window: groups, starts and sizes."""
        at = np.flatnonzero(self.window[1:] == self.window[:-1])
        return self.where(at), at, values[at + 1] - values[at]

    def mean(self, values: NDArray[Any]) -> Table:
        """Average along the first axis. A window with no values gets NaN."""
        means, some = np.full((len(self.counts), *values.shape[1:]), np.nan), self.counts > 0
        means[some] = (np.add.reduceat(values, self.starts[some], 0, float).T / self.counts[some]).T
        return means

    def std(self, values: NDArray[Any]) -> Table:
        return np.sqrt(self.mean(np.square(values - self.mean(values)[self.window])))

    def variation(self, values: NDArray[Any]) -> Table:
        return self.std(values) / self.mean(values)


def _joined(records: Sequence[object], name: str) -> NDArray[Any]:
    return np.concatenate([getattr(each, name) for each in records])


def _interpolated(ppg: Table, window: Indices, at: Table) -> Table:
    """Read each row of `at` from its window, between samples. The window's ends are held."""
    at = at.clip(0, WINDOW_SAMPLES - 1)
    left = np.minimum(at.astype(np.int64), WINDOW_SAMPLES - 2)
    index = left + WINDOW_SAMPLES * window[:, None]
    before = ppg.take(index)
    return np.asarray(before + (at - left) * (ppg.take(index + 1) - before))


def _exact_rises(ppg: Table, window: Indices, rises: Indices) -> Table:
    """Place each upstroke between samples, with a parabola through the slopes around it."""
    around = (rises[:, None] + [-1, 0, 1]).clip(0, WINDOW_SAMPLES - 1)
    padded = np.pad(ppg, ((0, 0), (len(_SLOPE) // 2,) * 2))
    near = padded[window[:, None, None], around[:, :, None] + np.arange(len(_SLOPE))]
    before, top, after = (near * _SLOPE).sum(axis=2).T
    shift = (before - after) / np.fmin(2 * (before - 2 * top + after), -1e-9)
    return np.asarray(rises + shift.clip(-1, 1))


def _arrival(
    by_pulse: _ByWindow, rises: Table, complexes: Sequence[Complexes], hr_bpm: Table, pat_s: Table
) -> list[Table]:
    """Return the arrival time, and the mean and SD of the delays from R peak to rise near it."""
    r_peaks = np.full((len(complexes), max(len(each.r_peaks) for each in complexes)), np.nan)
    for row, each in zip(r_peaks, complexes, strict=True):
        row[: len(each.r_peaks)] = each.r_peaks
    window = by_pulse.window
    delays_s = (rises[:, None] - r_peaks[window]) / FS_HZ
    near = np.abs(delays_s - pat_s[window, None] - 0.06) < 18 / hr_bpm[window, None]
    by_delay = by_pulse.where(near.nonzero()[0])
    return [pat_s, by_delay.mean(delays_s[near]), by_delay.std(delays_s[near])]


def _texture(ppg: Samples, height: Table) -> list[Table]:
    """Return the PPG's noise, its baseline's wander and its skewness.

    A monitor scales a weak pulse up, so the first two show a narrowing vessel that it would hide.
    """
    noise = np.median(np.abs(ppg - np.array([smoothed(row, 2) for row in ppg])), axis=1)
    wander = np.std([np.convolve(row, _BASELINE, "valid") for row in ppg], axis=1)
    centred = ppg - ppg.mean(axis=1, keepdims=True)
    skewness = np.mean(np.square(centred) * centred, axis=1) / ppg.std(axis=1) ** 3
    return [np.log(noise / height), np.log(wander / height), skewness]


def _pulse_by_phase(ppg: Table, by_pulse: _ByWindow, rises: Table) -> tuple[Table, Table]:
    """Return the mean of the cycles of usual length, each less its drift, and their mean SD."""
    by_cycle, first, cycles = by_pulse.steps(rises)
    median = cycles[np.lexsort((cycles, by_cycle.window))][by_cycle.starts + by_cycle.counts // 2]
    usual = np.abs(cycles / median[by_cycle.window] - 1) < 0.25
    by_cycle, at = by_cycle.where(usual), rises[first[usual], None] + cycles[usual, None] * _PHASES
    each = _interpolated(ppg, by_cycle.window, at)
    each = (each - (each[:, -1:] - each[:, :1]) * _PHASES)[:, :-1]
    return by_cycle.mean(each), by_cycle.std(each).mean(axis=1)


def _measure(
    ppg: Samples,
    pulses: Sequence[Pulses],
    complexes: Sequence[Complexes],
    hr_bpm: Table,
    pat_s: Table,
) -> Table:
    """Compute the features of windows that have two beats or more.

    With no `complexes`, the PPG's texture stands in for the arrival time, and the mean pulse's
    slope for its level. The QRS features are then NaN.
    """
    by_pulse, wide = _ByWindow.of([each.rises for each in pulses]), ppg.astype(np.float64)
    window, peaks, troughs = by_pulse.window, _joined(pulses, "peaks"), _joined(pulses, "troughs")
    rises = _exact_rises(wide, window, _joined(pulses, "rises"))
    height = by_pulse.mean(heights := ppg[window, peaks] - ppg[window, troughs])

    at = rises[:, None] + _AROUND_RISE
    inside = (at >= 0) & (at < WINDOW_SAMPLES)
    by_time = by_pulse.mean(_interpolated(wide, window, at) * inside) / by_pulse.mean(inside)
    by_time = (by_time - by_time[:, :10].min(axis=1, keepdims=True)) / height[:, None]
    by_phase, unlikeness = _pulse_by_phase(wide, by_pulse, rises)
    spectrum = np.fft.rfft(by_phase)
    first = spectrum[:, 1:2]
    harmonics = spectrum[:, _HARMONICS] / abs(first) * (abs(first) / first) ** _HARMONICS
    by_phase -= by_phase.min(axis=1, keepdims=True)
    by_phase /= by_phase.max(axis=1, keepdims=True)

    if complexes:
        by_beat = _ByWindow.of([each.r_peaks for each in complexes])
        beats, qrs, strength = (_joined(complexes, n) for n in ("r_peaks", "height", "strength"))
        timing = _arrival(by_pulse, rises, complexes, hr_bpm, pat_s)
    else:
        by_beat, beats, timing = by_pulse, rises, _texture(ppg, height)
        qrs = strength = np.full(len(rises), np.nan)
        by_time = np.gradient(by_time, axis=1)
    by_interval, _, intervals = by_beat.steps(beats)
    measures = [
        np.log(height),
        np.log(by_beat.mean(qrs)),
        hr_bpm,
        60 / hr_bpm,
        *timing,
        by_pulse.mean(peaks - rises),
        by_pulse.mean(rises - troughs),
        by_pulse.mean(_joined(pulses, "slope") / heights),
        by_phase.mean(axis=1),
        by_pulse.variation(heights),
        unlikeness / height,
        by_interval.variation(intervals),
        by_beat.variation(qrs),
        np.log(by_beat.mean(strength / qrs)),
    ]
    shapes = [by_time, by_phase[:, ::2], harmonics.real, harmonics.imag, np.log(abs(harmonics))]
    return np.column_stack([*measures, *shapes])


def _window_features(windows: Samples, measured: Table) -> Table:
    """`windows` is (n, samples, signals), and `measured` has each one's heart rate and PAT."""
    *ecg, ppg = np.ascontiguousarray(windows.transpose(2, 0, 1), np.float32)
    complexes = [find_complexes(row) for rows in ecg for row in rows]
    r_peaks = [each.r_peaks for each in complexes] or [np.empty(0, np.int64)] * len(ppg)
    pulses = [find_pulses(row, at, FOOT_REACH) for row, at in zip(ppg, r_peaks, strict=True)]
    usable = [
        row
        for row, each in enumerate(pulses)
        if len(each.rises) >= 2 and (not complexes or len(r_peaks[row]) >= 2)
    ]
    table = np.full((len(ppg), FEATURES), np.nan)
    if usable:
        table[usable] = _measure(
            ppg[usable],
            [pulses[row] for row in usable],
            [complexes[row] for row in usable if complexes],
            *measured[usable].T,
        )
    return np.where(np.isfinite(table), table, np.nan)


def features(inputs: Inputs) -> Table:
    """(n, features), averaged over the windows that each segment holds. NaN where unknown."""
    shape = len(inputs.x), inputs.x.shape[1] // WINDOW_SAMPLES
    windows = inputs.x.reshape(-1, WINDOW_SAMPLES, inputs.x.shape[2])
    measured = np.column_stack([inputs.hr_bpm, inputs.pat_s]).astype(float).repeat(shape[1], axis=0)
    table = np.empty((len(windows), FEATURES))
    with np.errstate(all="ignore"):
        for start in range(0, len(windows), _AT_ONCE):
            if len(_cache) > _MOST_CACHED:
                _cache.clear()
            rows = range(len(windows))[start : start + _AT_ONCE]
            keys = [windows[row].tobytes() + measured[row].tobytes() for row in rows]
            if new := {key: row for key, row in zip(keys, rows, strict=True) if key not in _cache}:
                at = list(new.values())
                _cache.update(zip(new, _window_features(windows[at], measured[at]), strict=True))
            table[start : rows.stop] = [_cache[key] for key in keys]
        by_segment = table.reshape(*shape, FEATURES)
        return np.asarray(np.nansum(by_segment, axis=1) / np.isfinite(by_segment).sum(axis=1))
