"""Pacing spikes in an ECG at 125 Hz.

An atrial spike is taken out before beats are sought. A ventricular one stays, since it marks its
beat better than the small, wide complex that follows it.
"""

import numpy as np

from bpbench.arrays import Indices, Mask, Samples
from bpbench.signals.jit import compilable, kernel, leaf

_EDGE = 12
_HALF_SPIKE = 3
_HALF_BRIDGE = 5  # a resampled spike rings
_SHORTEST_AV_DELAY, _LONGEST_AV_DELAY = 15, 38


@leaf
def _bend(ecg: Samples, at: int, step: int) -> float:
    return abs(2 * ecg[at] - ecg[at - step] - ecg[at + step])


@leaf
def _is_spike(ecg: Samples, at: int) -> bool:
    """Its energy lies near half the sampling rate, or it is a rectangle two samples wide.

    The ratio of bends to steps is 3 for one sample, 2.7 once that is resampled, and under 2 for
    the narrowest complexes. Mains hum and muscle noise have such a ratio too, but do not stop.
    """
    bends = steps = beside = largest = 0.0
    for i in range(at - _HALF_SPIKE, at + _HALF_SPIKE + 1):
        step = (ecg[i + 1] - ecg[i]) ** 2
        bends, steps, largest = bends + _bend(ecg, i, 1) ** 2, steps + step, max(largest, step)
        beside += _bend(ecg, i - 2 * _HALF_SPIKE - 1, 1) ** 2
    rectangle = bends > 1.9 * steps and largest > 0.45 * steps
    return (bends > 2.5 * steps or rectangle) and beside < 0.04 * bends


@leaf
def _is_atrial(ecg: Samples, at: int) -> bool:
    """A quiet stretch follows, and then a sharp stroke. A T wave is too blunt to pass for one."""
    low = high = ecg[at - _HALF_BRIDGE]
    quiet = sharpest = 0.0
    for i in range(at + _HALF_BRIDGE, at + _LONGEST_AV_DELAY):
        low, high = min(low, ecg[i]), max(high, ecg[i])
        if i < at + _SHORTEST_AV_DELAY:
            quiet = high - low
        else:
            sharpest = max(sharpest, _bend(ecg, i, 3))
    # A spike much smaller than its complex does no harm.
    matters = 0.04 < sharpest / _bend(ecg, at, 1) < 3
    return matters and sharpest > max(0.75 * (high - low), 2.5 * quiet)


@kernel
def _could_be_spike(ecg: Samples) -> Mask:
    """A quick test of every sample: it bends far more than is usual, and than just before it."""
    total, count = 0.0, 0
    for at in range(1, len(ecg) - 1, 17):
        bend = _bend(ecg, at, 1)
        total, count = (total + bend, count + 1) if bend == bend else (total, count)
    least, out = np.float32(4 * total / max(count, 1)), np.zeros(len(ecg), np.bool_)
    x, marks = ecg[_EDGE - 6 :], out[_EDGE : max(len(ecg) - _LONGEST_AV_DELAY - 3, 0)]
    for i in range(len(marks)):
        left, right = x[i + 6] - x[i + 5], x[i + 6] - x[i + 7]
        before = abs(x[i + 1] - x[i] + x[i + 1] - x[i + 2])
        needed = max(least, np.float32(3) * before, np.float32(0.9) * max(abs(left), abs(right)))
        marks[i] = abs(left + right) > needed
    return out


@kernel
def _bridge_spikes(ecg: Samples, candidates: Indices) -> Samples:
    out = ecg
    for at in candidates:
        sharpest = _bend(ecg, at - 1, 1) < _bend(ecg, at, 1) >= _bend(ecg, at + 1, 1)
        if sharpest and _is_spike(ecg, at) and _is_atrial(ecg, at):
            out = ecg.copy() if out is ecg else out
            left, right = ecg[at - _HALF_BRIDGE], ecg[at + _HALF_BRIDGE]
            for i in range(1, 2 * _HALF_BRIDGE):
                out[at - _HALF_BRIDGE + i] = left + (right - left) * i / (2 * _HALF_BRIDGE)
    return out


@compilable
def without_atrial_spikes(ecg: Samples) -> Samples:
    """A copy with a straight line across each spike; or `ecg` itself, if it has none."""
    return _bridge_spikes(ecg, np.flatnonzero(_could_be_spike(ecg)))


@kernel
def past_ventricular_spikes(ecg: Samples, r_peaks: Indices) -> Indices:
    """Move each beat that lies on a spike to the main deflection of the complex that follows.

    It moves only if most of its neighbours would, or the rhythm would seem irregular.
    """
    out, paced = r_peaks.copy(), np.zeros(len(r_peaks), np.bool_)
    for k, at in enumerate(r_peaks):
        room = r_peaks[k + 1] - at > 19 if k + 1 < len(r_peaks) else True
        if room and _EDGE <= at < len(ecg) - 26 and _is_spike(ecg, at):
            level, main = ecg[at - _HALF_BRIDGE], at + _HALF_SPIKE + 1
            for i in range(main, at + 17):
                main = i if abs(ecg[i] - level) > abs(ecg[main] - level) else main
            # A narrow complex can pass for a spike. What follows it climbs on into the T wave.
            size, later = ecg[main] - level, ecg[at + 25] - level
            out[k], paced[k] = main, abs(size) > 0.04 * _bend(ecg, at, 1) and later / size < 0.9
    for k in range(len(out)):
        if out[k] != r_peaks[k]:
            # An array's own `mean` would have numba import SciPy at each start.
            near, count = paced[max(k - 12, 0) : k + 13], 0
            for value in near:
                count += value
            out[k] = out[k] if count / len(near) > 0.55 else r_peaks[k]
    return out
