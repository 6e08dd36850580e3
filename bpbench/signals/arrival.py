"""Pairs each pulse with the R peak that caused it, even when it arrives beats later.

In a steady rhythm any whole number of beats fits as the delay. The true one is where the changes in
the RR intervals also show in the pulse intervals. Breathing moves the arrival time itself as much
as it moves a steady rhythm, so only a clearly better fit counts as evidence.
"""

from typing import Annotated, NamedTuple

import numpy as np

from bpbench.arrays import FS_HZ, WINDOW_SAMPLES, Indices, Samples
from bpbench.signals.jit import compilable, kernel

# A monitor can shift its channels by half a second, so a pulse may seem to lead its R peak.
_EARLIEST = -24
_BIN = 4
_BINS = 58  # to 1.66 s
_POOLED_EACH_SIDE = 6
_TOLERANCE = 13
_USUAL_DELAY_WEIGHT = 1.6
_CLEARLY_BETTER_RATIO = 1.2
_FOOT_TO_RISE_S = 0.05
_PAT_S = (_EARLIEST + _BIN * (np.arange(_BINS) + 0.5)) / FS_HZ - _FOOT_TO_RISE_S


class Pairing(NamedTuple):
    cause: Indices
    """For each upstroke, its index among the R peaks, or −1."""
    delays: Indices
    """For each 5 s window, the usual samples from an R peak to its upstroke."""
    sure: bool
    """If not, the delays may be whole beats out."""


@kernel
def _running_votes(r_peaks: Indices, rises: Indices, slope: Samples, windows: int) -> Samples:
    """Row `w` holds the votes for each delay from all the windows before `w`."""
    votes = np.zeros((windows + 1, _BINS + 2), np.float32)
    first = 1
    for k in range(1, len(rises) - 1):
        while first < len(r_peaks) and rises[k] - r_peaks[first] >= _EARLIEST + _BIN * _BINS:
            first += 1
        prominence = slope[k] / max(slope[k - 1], slope[k], slope[k + 1])
        row = votes[rises[k] // WINDOW_SAMPLES + 1]
        for j in range(first, len(r_peaks)):
            delay = rises[k] - r_peaks[j]
            if delay < _EARLIEST:
                break
            misfit = abs(rises[k] - rises[k - 1] - (r_peaks[j] - r_peaks[j - 1]))
            row[(delay - _EARLIEST) // _BIN + 1] += prominence * prominence / (1.5 + misfit)
    for window in range(windows):
        before, row = votes[window], votes[window + 1]
        for i in range(len(row)):
            row[i] += before[i]
    return votes


@compilable
def _usual_delay(votes: Samples, rr: float, usual_s: tuple[float, float]) -> tuple[int, bool]:
    """The delay that fits the whole stretch, and whether the rhythm or the range singles it out.

    Its rivals fit nearly as well, and lie whole beats of `rr` samples from it.
    """
    fit = votes[:-2] + votes[1:-1] + votes[2:]
    usual = best = at = int(fit.argmax())
    needed = max((fit[best] - np.float32(1)) / np.float32(_CLEARLY_BETTER_RATIO), fit[best] / 2)
    rivals = inside = 0
    while fit[at] > needed:
        fit[max(at - 6, 0) : at + 7] = 0
        apart = abs(at - best) * _BIN % rr
        if min(apart, rr - apart) < 0.2 * rr:
            rivals += 1
            if usual_s[0] <= _PAT_S[at] <= usual_s[1]:
                usual, inside = usual if inside else at, inside + 1
        at = int(fit.argmax())
    return usual, rivals == 1 or inside == 1


@kernel
def _best_delays(votes: Annotated[Samples, 2], usual: int) -> Indices:
    windows = len(votes) - 1
    # The usual delay is left only for one that fits clearly better, and then for the nearest.
    weight = np.empty(_BINS, np.float32)
    for i in range(_BINS):
        weight[i] = _USUAL_DELAY_WEIGHT if abs(i - usual) <= 3 else 1 - 0.005 * abs(i - usual)
    delays = np.empty(windows, np.int64)
    near = np.empty(_BINS + 2, np.float32)
    for window in range(windows):
        low = votes[max(window - _POOLED_EACH_SIDE, 0)]
        high = votes[min(window + _POOLED_EACH_SIDE + 1, windows)]
        for i in range(len(near)):
            near[i] = high[i] - low[i]
        best, best_score = 0, np.float32(0)
        for i in range(_BINS):
            score = (near[i] + near[i + 1] + near[i + 2]) * weight[i]
            best, best_score = (i, score) if score > best_score else (best, best_score)
        total = near[best] + near[best + 1] + near[best + 2]
        lean = (near[best + 2] - near[best]) / total if total > 0 else 0.0
        delays[window] = _EARLIEST + int(_BIN * (best + 0.5 + lean))
    return delays


@kernel
def _pair(r_peaks: Indices, rises: Indices, delays: Indices) -> Indices:
    cause = np.empty(len(rises), np.int64)
    j, taken = 0, -1
    for k in range(len(rises)):
        cause[k] = -1
        due = rises[k] - delays[rises[k] // WINDOW_SAMPLES]
        while j > 0 and r_peaks[j] > due:
            j -= 1
        while j + 1 < len(r_peaks) and r_peaks[j + 1] - due < due - r_peaks[j]:
            j += 1
        if len(r_peaks) and abs(r_peaks[j] - due) <= _TOLERANCE and j != taken:
            cause[k] = taken = j
    return cause


@compilable
def pair_pulses(
    r_peaks: Indices, rises: Indices, slope: Samples, samples: int, usual_s: tuple[float, float]
) -> Pairing:
    """`usual_s` is where the arrival time lies if the rhythm cannot tell."""
    votes = _running_votes(r_peaks, rises, slope, -(-samples // WINDOW_SAMPLES))
    rr = max(float(np.median(r_peaks[1:] - r_peaks[:-1])), 1.0) if len(r_peaks) > 1 else 1.0
    usual, sure = _usual_delay(votes[-1], rr, usual_s)
    delays = _best_delays(votes, usual)
    return Pairing(_pair(r_peaks, rises, delays), delays, sure)
