"""Quality indices and beat statistics, one value per 5 s window."""

from typing import NamedTuple

import numpy as np

from bpbench.arrays import FS_HZ, WINDOW_SAMPLES, Indices, Mask, Samples
from bpbench.signals.jit import kernel
from bpbench.signals.order import median_interval

_SHAPE_BEFORE, _SHAPE_POINTS, _SHAPE_STEP = 14, 18, 3
_RAMP = np.arange(_SHAPE_POINTS, dtype=np.float32) - (_SHAPE_POINTS - 1) / 2
_RAMP /= np.sqrt(np.square(_RAMP).sum())
_CLEAR_OF_QRS = 17
_LONGEST_INTERVAL = 2.5 * FS_HZ
_PREMATURE, _LONGER = 0.92, 1.1
_TOO_FAST_TO_FILL = 0.42 * FS_HZ
_REFRACTORY = 0.26 * FS_HZ
_T_PEAK_S = 0.37  # the latest, at 60 beats a minute; it scales with the root of the interval


class WindowStats(NamedTuple):
    """Of the finite values in each window; NaN where there are none."""

    beats: Samples
    mean: Samples
    low: Samples
    high: Samples
    jump: Samples
    """The largest change from one value to the next."""


@kernel
def _window_stats(positions: Indices, values: Samples, windows: int) -> Samples:
    table = np.empty((5, windows), np.float32)
    k, beats = np.uint64(0), np.uint64(len(positions))
    for window in range(windows):
        count, total, low, high, jump, last = 0, 0.0, np.inf, -np.inf, 0.0, np.nan
        while k < beats and positions[k] < (window + 1) * WINDOW_SAMPLES:
            value = np.float64(values[k])
            k += np.uint64(1)
            # Every comparison with NaN is false, so the loop needs no branch to skip one.
            valid, change = value == value, abs(value - last)
            count, total = count + valid, total + (value if valid else 0.0)
            low, high = (value if value < low else low), (value if value > high else high)
            jump, last = (change if change > jump else jump), (value if valid else last)
        if not count:
            total = low = high = jump = np.nan
        table[0, window], table[1, window], table[2, window] = count, total / count, low
        table[3, window], table[4, window] = high, jump
    return table


def window_stats(positions: Indices, values: Samples, windows: int) -> WindowStats:
    """Summarize one value per beat by the window that the beat lies in."""
    table = _window_stats(positions, values, windows)
    # Unpacking an array, which ends in an IndexError, takes longer than a short record's sums.
    return WindowStats(table[0], table[1], table[2], table[3], table[4])


@kernel
def intervals_s(positions: Indices) -> Samples:
    """The time since the beat before, or NaN for a window's first beat."""
    out = np.full(len(positions), np.nan, np.float32)
    for k in range(1, len(positions)):
        if positions[k] // WINDOW_SAMPLES == positions[k - 1] // WINDOW_SAMPLES:
            out[k] = (positions[k] - positions[k - 1]) / FS_HZ
    return out


@kernel
def longest_pause_s(positions: Indices, windows: int) -> Samples:
    """The longest time inside each window with no beat."""
    out = np.empty(windows, np.float32)
    k = 0
    for window in range(windows):
        last, stop, longest = window * WINDOW_SAMPLES, (window + 1) * WINDOW_SAMPLES, 0
        while k < len(positions) and positions[k] < stop:
            longest, last = max(longest, positions[k] - last), positions[k]
            k += 1
        out[window] = max(longest, stop - last) / FS_HZ
    return out


@kernel
def interval_changes(r_peaks: Indices) -> Samples:
    """At each beat, how far the intervals on its two sides differ, over their mean."""
    out = np.full(len(r_peaks), np.nan, np.float32)
    for k in range(1, len(r_peaks) - 1):
        before, after = r_peaks[k] - r_peaks[k - 1], r_peaks[k + 1] - r_peaks[k]
        if max(before, after) <= _LONGEST_INTERVAL:
            out[k] = 2 * abs(after - before) / (after + before)
    return out


@kernel
def pulse_likeness(signal: Samples, rises: Indices, windows: int, detrend: bool) -> Samples:
    """The mean correlation between pairs of a window's pulses, weighted by their sizes.

    Only systole is compared, since an irregular rhythm changes the length of diastole most. The
    weights let a weak ectopic pulse count for little, and a large artefact for much.
    `detrend` takes a straight line out of each pulse, such as the fall of the one before it.
    """
    out = np.full(windows, np.nan, np.float32)
    shape, total = np.empty(_SHAPE_POINTS, np.float32), np.empty(_SHAPE_POINTS, np.float32)
    k = 0
    for window in range(windows):
        total[:] = 0
        sizes = squares = 0.0
        while k < len(rises) and rises[k] < (window + 1) * WINDOW_SAMPLES:
            start = rises[k] - _SHAPE_BEFORE
            k += 1
            if start < 0 or start + _SHAPE_POINTS * _SHAPE_STEP > len(signal):
                continue
            near = signal[start:]
            mean = square = tilt = np.float32(0)
            for i in range(_SHAPE_POINTS):
                shape[i] = near[i * _SHAPE_STEP] - near[0]
                mean += shape[i]
                square += shape[i] * shape[i]
            mean /= np.float32(_SHAPE_POINTS)
            square -= _SHAPE_POINTS * mean * mean
            for i in range(_SHAPE_POINTS if detrend else 0):
                tilt += shape[i] * _RAMP[i]
            square -= tilt * tilt
            if square > 0:
                sizes, squares = sizes + np.sqrt(square), squares + float(square)
                for i in range(_SHAPE_POINTS):
                    total[i] += shape[i] - mean - tilt * _RAMP[i]
        together = 0.0
        for i in range(_SHAPE_POINTS):
            together += total[i] * total[i]
        if sizes * sizes > 1.001 * squares:
            out[window] = (together - squares) / (sizes * sizes - squares)
    return out


@kernel
def rhythm_at_pulses(beats: Indices, delays: Indices) -> tuple[Samples, Samples]:
    """Each window's longest interval in seconds, and its largest `interval_changes`.

    A beat counts, with the intervals on both its sides, in the window where its pulse is due.
    """
    longest_s, change = np.zeros(len(delays), np.float32), np.zeros(len(delays), np.float32)
    changes = interval_changes(beats)
    for k in range(1, len(beats) - 1):
        window = (beats[k] + delays[beats[k] // WINDOW_SAMPLES]) // WINDOW_SAMPLES
        if 0 <= window < len(delays) and changes[k] == changes[k]:
            longer = max(beats[k] - beats[k - 1], beats[k + 1] - beats[k])
            longest_s[window] = max(longest_s[window], longer / FS_HZ)
            change[window] = max(change[window], changes[k])
    return longest_s, change


@kernel
def well_filled(rises: Indices) -> Mask:
    """Pulses that end a longer interval than the one before, and so are strong by nature."""
    out = np.zeros(len(rises), np.bool_)
    for k in range(2, len(rises)):
        out[k] = (
            _LONGER * (rises[k - 1] - rises[k - 2]) < rises[k] - rises[k - 1] <= _LONGEST_INTERVAL
        )
    return out


@kernel
def ripple(signal: Samples, troughs: Indices, peaks: Indices) -> Samples:
    """The summed height of the lesser waves between each pulse's peak and the next trough."""
    out = np.full(len(peaks), np.nan, np.float32)
    for k in range(len(peaks) - 1):
        fall = signal[peaks[k] : troughs[k + 1] + 1]
        if len(fall) <= _LONGEST_INTERVAL:
            travel, steps = np.float32(0), (len(fall) - 1) // 2
            for i in range(steps):
                travel += abs(fall[2 * i + 2] - fall[2 * i])
            out[k] = (travel - (fall[0] - fall[2 * steps])) / 2
    return out


@kernel
def premature(r_peaks: Indices) -> Mask:
    """Beats that come too early for the heart to fill, and so may raise no pulse."""
    out = np.zeros(len(r_peaks), np.bool_)
    for k in range(1, len(r_peaks)):
        first, last = max(k - 4, 0), min(k + 3, len(r_peaks) - 1)
        usual = (r_peaks[last] - r_peaks[first]) / (last - first)
        interval = r_peaks[k] - r_peaks[k - 1]
        out[k] = interval < _PREMATURE * usual or interval < _TOO_FAST_TO_FILL
    return out


@kernel
def false_beats(r_peaks: Indices, answered: Samples, strength: Samples, height: Samples) -> Samples:
    """Marks beats that raise no pulse, and come where no true one could.

    One inside an ordinary interval, or hard against a neighbour, counts 1. One where a T wave
    would be counts a half, since an ectopic beat can also come there; or nothing, if it is like
    its neighbour, as in a fast irregular rhythm.
    """
    out = np.zeros(len(r_peaks), np.float32)
    scratch = np.empty(8, np.float32)
    for k in range(1, len(r_peaks) - 1):
        if answered[k]:
            continue
        before, after = r_peaks[k] - r_peaks[k - 1], r_peaks[k + 1] - r_peaks[k]
        paired_after = answered[k + 1] and r_peaks[k] % WINDOW_SAMPLES + after < WINDOW_SAMPLES
        apart, other = (after, k + 1) if paired_after and after < before else (before, k - 1)
        larger = height[k] / height[other]
        sharper = strength[k] / strength[other] / larger
        if before + after < 1.15 * median_interval(r_peaks, k, 4, scratch) or apart < _REFRACTORY:
            out[k] = 1
        elif apart < _T_PEAK_S * np.sqrt(FS_HZ * min(before + after, 1.3 * FS_HZ)):
            out[k] = 0 if 0.7 < larger < 1.4 and 0.8 < sharper < 1.25 else 0.5
    return out


@kernel
def noise_before(energy: Samples, r_peaks: Indices) -> Samples:
    """The RMS slope in the QRS band between each beat and the one before, inside its window."""
    out = np.full(len(r_peaks), np.nan, np.float32)
    for k in range(1, len(r_peaks)):
        start = max(r_peaks[k - 1] + _CLEAR_OF_QRS, r_peaks[k] // WINDOW_SAMPLES * WINDOW_SAMPLES)
        between = energy[start : max(r_peaks[k] - _CLEAR_OF_QRS, start)]
        total, count = np.float32(0), (len(between) + 3) // 4
        for i in range(count):
            total += between[4 * i]
        if count:
            out[k] = np.sqrt(total / count)
    return out


@kernel
def ignore_edge_beats(paired: Samples, at: Indices, due: Indices, margin: int) -> Samples:
    """Turn a 0 in `paired` into NaN unless the partner was due well inside the beat's own window.

    This keeps a fault in one window from costing the next.
    """
    out = paired.copy()
    for k in range(len(due)):
        into = due[k] - at[k] // WINDOW_SAMPLES * WINDOW_SAMPLES
        if not paired[k] and not margin <= into < WINDOW_SAMPLES - margin:
            out[k] = np.nan
    return out
