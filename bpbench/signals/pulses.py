"""Pulses of a PPG or an arterial pressure at 125 Hz, found by their upstrokes."""

from dataclasses import dataclass

import numpy as np

from bpbench.arrays import FS_HZ, USUAL_PAT_S, Indices, Mask, Samples
from bpbench.signals.arrival import pair_pulses
from bpbench.signals.fir import correlate, gaussian_slope
from bpbench.signals.gaps import valid_runs
from bpbench.signals.jit import kernel
from bpbench.signals.picking import Rules, pick_beats

_SLOPE = gaussian_slope(2.5)
_RULES = Rules(
    refractory=27, threshold=0.22, search_back=0.1, echo_before=30, echo_after=56, echo=0.4
)
_DICROTIC_WITHIN = 66
_DICROTIC_SLOPE = 0.8
_PEAK_WITHIN = 45
_LEVEL_SLOPE = 0.05
FOOT_REACH = 36
"""A trough this near the upstroke is the pulse's foot, whatever the baseline does."""
CYCLE_REACH = 2 * FS_HZ
"""With this reach, a trough is the lowest sample since the last peak."""


@dataclass(frozen=True)
class Pulses:
    """One entry per pulse, in time order."""

    rises: Indices
    """The steepest point of the upstroke."""
    peaks: Indices
    troughs: Indices
    slope: Samples
    """At `rises`, in units per sample."""
    cause: Indices
    delays: Indices
    sure: bool
    """These three are as in `arrival.Pairing`."""


@kernel
def _not_dicrotic(rises: Indices, slope: Samples, cause: Indices) -> Mask:
    """A lesser wave soon after a pulse, with no R peak of its own, is part of that pulse."""
    keep = np.ones(len(rises), np.bool_)
    last = 0
    for k in range(1, len(rises)):
        soon = rises[k] - rises[last] < _DICROTIC_WITHIN
        if cause[k] < 0 and soon and slope[k] < _DICROTIC_SLOPE * slope[last]:
            keep[k] = False
        else:
            last = k
    return keep


@kernel
def _delineate(signal: Samples, rises: Indices, reach: int) -> tuple[Indices, Indices]:
    """Peaks and troughs. One that lies against a gap may not be the true one, and is −1."""
    peaks, troughs = np.empty(len(rises), np.int64), np.empty(len(rises), np.int64)
    last_peak = 0
    for k in range(len(rises)):
        rise = rises[k]
        room = (rises[k + 1] - rise) * 5 // 8 if k + 1 < len(rises) else _PEAK_WITHIN
        peak, high = rise, signal[rise]
        for i in range(rise, min(rise + min(room, _PEAK_WITHIN), len(signal))):
            value = signal[np.uint64(i)]
            peak, high = (i, value) if value > high else (peak, high)

        # Blocks of eight first, since one long chain of comparisons would keep the CPU waiting.
        start, stop, low = max(last_peak, rise - reach), rise + 1, np.float32(np.inf)
        lowest_stop = stop
        while stop > start:
            least = np.float32(np.inf)
            for back in range(1, 9):
                value = signal[np.uint64(max(stop - back, start))]
                least = value if value < least else least
            lowest_stop, low = (stop, least) if least < low else (lowest_stop, low)
            stop -= 8
        trough, last_peak = start, peak
        for back in range(8, 0, -1):
            i = max(lowest_stop - back, start)
            trough = i if signal[np.uint64(i)] == low else trough
        peaks[k] = peak if peak + 1 < len(signal) and np.isfinite(signal[peak + 1]) else -1
        troughs[k] = trough if trough > 0 and np.isfinite(signal[trough - 1]) else -1
    return peaks, troughs


def find_pulses(
    signal: Samples, r_peaks: Indices, reach: int, usual_s: tuple[float, float] = USUAL_PAT_S
) -> Pulses:
    """Detect whole pulses in each stretch of valid samples by itself. `r_peaks` may be empty."""
    upstrokes, slopes = [np.empty(0, np.int64)], [np.empty(0, np.float32)]
    for start, stop in valid_runs(signal, FS_HZ):
        curve = correlate(signal[start:stop], _SLOPE)
        picked = pick_beats(curve, _RULES)
        upstrokes.append(start + picked)
        slopes.append(curve[picked])
    rises, slope = np.concatenate(upstrokes), np.concatenate(slopes)
    cause, delays, sure = pair_pulses(r_peaks, rises, slope, len(signal), usual_s)
    kept = np.flatnonzero(_not_dicrotic(rises, slope, cause))
    peaks, troughs = _delineate(signal, rises[kept], reach)
    whole = (peaks > troughs) & (troughs >= 0)
    kept = kept[whole]
    return Pulses(rises[kept], peaks[whole], troughs[whole], slope[kept], cause[kept], delays, sure)


@kernel
def find_feet(signal: Samples, rises: Indices, troughs: Indices, slope: Samples) -> Indices:
    """The end of diastole: going back from each upstroke, where the signal stops falling."""
    feet = troughs.copy()
    for k in range(len(rises)):
        at = rises[k] - 2
        while at - 3 > troughs[k] and signal[at] - signal[at - 3] > 3 * _LEVEL_SLOPE * slope[k]:
            at -= 1
        if at - 3 > troughs[k]:
            feet[k] = at - 3 + signal[at - 3 : at + 1].argmin()
    return feet
