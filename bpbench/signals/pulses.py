"""Pulses of a PPG or an arterial pressure at 125 Hz, found by their upstrokes."""

from typing import Literal, NamedTuple

import numpy as np

from bpbench.arrays import FS_HZ, USUAL_PAT_S, Indices, Mask, Samples
from bpbench.signals.arrival import pair_pulses
from bpbench.signals.fir import correlate, gaussian_slope
from bpbench.signals.gaps import put, valid_runs
from bpbench.signals.jit import compilable, kernel, leaf
from bpbench.signals.order import median_interval
from bpbench.signals.picking import Rules, pick_beats

_SLOPE = gaussian_slope(2.5)
_RULES = Rules(
    refractory=27, threshold=0.22, search_back=0.1, echo_before=30, echo_after=56, echo=0.4
)
_DICROTIC_WITHIN = 66
_DICROTIC_SLOPE = 0.8
_LATEST_DICROTIC = 56  # 0.45 s after the upstroke; no ejection lasts as long
_NEIGHBOURS = 5
_DISTINCT_RISE, _WHOLE_PULSE = 0.2, 0.9  # shares of the pulse's own rise
_STEP = 0.5  # share of an upstroke that no pulse makes in one sample
_DELAYED, _SAME_CYCLE = 1.15, 0.1
_FAINT_SLOPE = 0.2
_PEAK_WITHIN = 45
_LEVEL_SLOPE = 0.05
FOOT_REACH = 36
"""A trough this near the upstroke is the pulse's foot, whatever the baseline does."""
CYCLE_REACH = 2 * FS_HZ
"""With this reach, a trough is the lowest sample since the last peak."""
WeakWaves = Literal["as_found", "by_ecg", "by_shape"]
"""How to tell a weak pulse from a wave that is none, beyond the rule for dicrotic waves.

`by_ecg` also drops a faint wave that has no R peak. `by_shape`, for a record with no ECG, keeps the
waves that look like early beats. `as_found` does neither.
"""


class Pulses(NamedTuple):
    """One entry per pulse, in time order."""

    rises: Indices
    """The steepest point of the upstroke."""
    peaks: Indices
    troughs: Indices
    slope: Samples
    """At `rises`, in units per sample."""
    early: Mask
    """The signal itself shows it to be the weak pulse of an early beat, if that was asked."""
    cause: Indices
    delays: Indices
    sure: bool | Mask
    """These three are as in `arrival.Pairing`. Joined stretches have a `sure` for each pulse."""


@leaf
def _largest_rise(signal: Samples, at: int, samples: int) -> float:
    """The most that the signal rises in so many samples, within 50 ms of `at`."""
    most, centre = -np.inf, at - samples // 2
    for i in range(max(centre - 6, 0), min(centre + 7, len(signal) - samples)):
        most = max(most, signal[i + samples] - signal[i])
    return most


@leaf
def _is_unshared(signal: Samples, rises: Indices, slope: Samples, pulse: int, lag: int) -> bool:
    """Tell whether the wave that follows `pulse` by `lag` is no feature of the pulses around.

    It is none if a third of them have much less at that place, or have a whole pulse there.
    """

    def wave_after(k: int) -> float:
        return _largest_rise(signal, rises[k] + lag, 8) / _largest_rise(signal, rises[k], 8)

    lacking = sharing = 0
    least = wave_after(pulse) - _DISTINCT_RISE
    for k in range(max(pulse - _NEIGHBOURS, 0), min(pulse + _NEIGHBOURS + 1, len(rises))):
        if k != pulse and slope[k] >= _DICROTIC_SLOPE * slope[pulse]:
            lacks = not least <= wave_after(k) < _WHOLE_PULSE
            lacking, sharing = lacking + lacks, sharing + (not lacks)
    return lacking >= max(sharing / 2, 2)


@kernel
def _early_pulses(signal: Samples, rises: Indices, slope: Samples) -> Mask:
    """Mark the lesser waves that are the weak pulses of early beats, by the signal alone.

    An early beat delays the next one, whereas noise only splits an ordinary interval. It rises
    gradually, whereas a splice is a step. A dicrotic wave comes as ejection ends, after every beat.
    """
    early, scratch = np.zeros(len(rises), np.bool_), np.empty(2 * _NEIGHBOURS, np.float32)
    last = cycle = 0
    for k in range(1, len(rises) - 1):
        before, after = rises[k] - rises[last], rises[k + 1] - rises[k]
        if slope[k] >= _DICROTIC_SLOPE * slope[last]:
            last, cycle = k, before
            continue
        delays_next = before + after > _DELAYED * median_interval(rises, k, _NEIGHBOURS, scratch)
        is_step = _largest_rise(signal, rises[k], 1) > _STEP * _largest_rise(signal, rises[k], 8)
        if delays_next and not is_step:
            is_late = _LATEST_DICROTIC < before < after
            is_steady = abs(before + after - cycle) < _SAME_CYCLE * cycle
            early[k] = is_late or (
                not is_steady and _is_unshared(signal, rises, slope, last, before)
            )
        if early[k] or before >= _DICROTIC_WITHIN:
            last, cycle = k, before
    return early


@kernel
def _is_dicrotic(rises: Indices, slope: Samples, has_beat: Mask) -> Mask:
    """A lesser wave soon after a pulse, with no beat of its own, is part of that pulse."""
    dicrotic = np.zeros(len(rises), np.bool_)
    last = 0
    for k in range(1, len(rises)):
        soon = rises[k] - rises[last] < _DICROTIC_WITHIN
        if not has_beat[k] and soon and slope[k] < _DICROTIC_SLOPE * slope[last]:
            dicrotic[k] = True
        else:
            last = k
    return dicrotic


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
    signal: Samples,
    r_peaks: Indices,
    reach: int,
    usual_s: tuple[float, float] = USUAL_PAT_S,
    weak_waves: WeakWaves = "as_found",
) -> Pulses:
    """Detect whole pulses in each stretch of valid samples by itself. `r_peaks` may be empty."""
    return pulses_of(
        signal, r_peaks, reach, usual_s, weak_waves == "by_shape", weak_waves == "by_ecg"
    )


@compilable
def pulses_of(
    signal: Samples,
    r_peaks: Indices,
    reach: int,
    usual_s: tuple[float, float],
    by_shape: bool,
    by_ecg: bool,
) -> Pulses:
    room, count = 2 * len(signal) // _RULES.refractory, 0
    rises, slope = np.empty(room, np.int64), np.empty(room, np.float32)
    for start, stop in valid_runs(signal, FS_HZ):
        curve = correlate(signal[start:stop], _SLOPE.copy())
        picked = pick_beats(curve, _RULES, False)
        put(rises, count, start + picked)
        put(slope, count, curve[picked])
        count += len(picked)
    rises, slope = rises[:count], slope[:count]
    cause, delays, sure = pair_pulses(r_peaks, rises, slope, len(signal), usual_s)
    early = _early_pulses(signal, rises, slope) if by_shape else np.zeros(count, np.bool_)
    is_pulse = ~_is_dicrotic(rises, slope, early | (cause >= 0))
    if by_ecg:
        # In a true pause, the search back finds a drift or a converter's step.
        faint = slope[1:-1] < np.float32(_FAINT_SLOPE) * np.minimum(slope[:-2], slope[2:])
        put(is_pulse, 1, is_pulse[1:-1] & (~faint | (cause[1:-1] >= 0)))
    kept = np.flatnonzero(is_pulse)
    peaks, troughs = _delineate(signal, rises[kept], reach)
    whole = np.flatnonzero((peaks > troughs) & (troughs >= 0))
    kept = kept[whole]
    return Pulses(
        rises[kept],
        peaks[whole],
        troughs[whole],
        slope[kept],
        early[kept],
        cause[kept],
        delays,
        sure,
    )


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
