"""Pacing spikes in an ECG at 125 Hz.

An atrial spike is taken out before beats are sought. A ventricular one stays, since it marks its
beat better than the small, wide complex that follows it.
"""

import numpy as np

from bpbench.arrays import FS_HZ, Indices, Samples
from bpbench.signals.jit import kernel

_CELL = 2 * FS_HZ
_HALF_SPIKE = 3
_HALF_BRIDGE = 5  # a resampled spike rings
_SHORTEST_AV_DELAY, _LONGEST_AV_DELAY = 15, 38


@kernel
def _bend(ecg: Samples, at: int, step: int) -> float:
    return abs(2 * ecg[at] - ecg[at - step] - ecg[at + step])


@kernel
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


@kernel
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
    return sharpest > max(0.75 * (high - low), 2.5 * quiet, 0.04 * _bend(ecg, at, 1))


@kernel
def _bends(ecg: Samples) -> Samples:
    out = np.zeros(len(ecg), np.float32)
    before, here, after, inner = ecg[:-2], ecg[1:-1], ecg[2:], out[1:]
    for i in range(len(here)):
        inner[i] = abs(here[i] - before[i] + here[i] - after[i])
    return out


@kernel
def _bridge_spikes(ecg: Samples, bends: Samples, highest: Samples) -> Samples:
    out = ecg
    first, stop = 4 * _HALF_SPIKE, len(ecg) - _LONGEST_AV_DELAY - 3
    for cell in range(len(highest)):
        least = np.float32(0.1) * highest[cell]
        for at in range(max(cell * _CELL, first), min((cell + 1) * _CELL, stop)):
            bend = bends[np.uint64(at)]
            if not bend > least or bend <= bends[at - 1] or bend < bends[at + 1]:
                continue
            if bend > 3 * bends[at - 5] and _is_spike(ecg, at) and _is_atrial(ecg, at):
                out = ecg.copy() if out is ecg else out
                left, right = ecg[at - _HALF_BRIDGE], ecg[at + _HALF_BRIDGE]
                for i in range(1, 2 * _HALF_BRIDGE):
                    out[at - _HALF_BRIDGE + i] = left + (right - left) * i / (2 * _HALF_BRIDGE)
    return out


def without_atrial_spikes(ecg: Samples) -> Samples:
    """A copy with a straight line across each spike; or `ecg` itself, if it has none."""
    bends = _bends(ecg)
    return _bridge_spikes(ecg, bends, np.fmax.reduceat(bends, np.arange(0, len(ecg), _CELL)))


@kernel
def past_ventricular_spikes(ecg: Samples, r_peaks: Indices) -> Indices:
    """Move each beat that lies on a spike to the main deflection of the complex that follows."""
    out = r_peaks.copy()
    for k, at in enumerate(r_peaks):
        if 4 * _HALF_SPIKE <= at < len(ecg) - 20 and _is_spike(ecg, at):
            level, furthest = ecg[at - _HALF_SPIKE - 1], 0.04 * _bend(ecg, at, 1)
            for i in range(at + _HALF_SPIKE + 1, at + 17):
                if abs(ecg[i] - level) > furthest:
                    out[k], furthest = i, abs(ecg[i] - level)
    return out
