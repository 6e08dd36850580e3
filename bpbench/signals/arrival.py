"""Pairs each pulse with the R peak that caused it, even when it arrives beats later.

In a steady rhythm any whole number of beats fits as the delay. The true one is where the small
changes in the RR intervals also show in the pulse intervals.
"""

import numpy as np

from bpbench.arrays import FS_HZ, WINDOW_SAMPLES, Indices, Samples
from bpbench.signals.jit import kernel

# A monitor can shift its channels by half a second, so a pulse may seem to lead its R peak.
_EARLIEST = -24
_BIN = 4
_BINS = 58  # to 1.66 s
_POOLED_EACH_SIDE = 6
_TOLERANCE = 13
_LOYALTY = 1.6

_DELAY_S = (_EARLIEST + _BIN * (np.arange(_BINS) + 0.5)) / FS_HZ
# Decides only when the rhythm is too steady to tell, as under pacing.
_PRIOR = ((1 - 0.18 * np.abs(_DELAY_S - 0.45)) * np.where(_DELAY_S < 0.1, 0.8, 1)).astype(
    np.float32
)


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


@kernel
def _best_delays(votes: Samples, prior: Samples) -> Indices:
    windows = len(votes) - 1
    # The delay that fits the whole stretch is left only for one that fits clearly better.
    usual, usual_score = 0, np.float32(0)
    for i in range(_BINS):
        score = (votes[-1, i] + votes[-1, i + 1] + votes[-1, i + 2]) * prior[i]
        usual, usual_score = (i, score) if score > usual_score else (usual, usual_score)
    weight = prior.copy()
    for i in range(max(usual - 3, 0), min(usual + 4, _BINS)):
        weight[i] *= _LOYALTY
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
    cause = np.full(len(rises), -1, np.int64)
    j, taken = 0, -1
    for k in range(len(rises) if len(r_peaks) else 0):
        due = rises[k] - delays[rises[k] // WINDOW_SAMPLES]
        while j > 0 and r_peaks[j] > due:
            j -= 1
        while j + 1 < len(r_peaks) and r_peaks[j + 1] - due < due - r_peaks[j]:
            j += 1
        if abs(r_peaks[j] - due) <= _TOLERANCE and j != taken:
            cause[k] = taken = j
    return cause


def pair_pulses(
    r_peaks: Indices, rises: Indices, slope: Samples, samples: int
) -> tuple[Indices, Indices]:
    """For each upstroke, its index in `r_peaks` or −1; and the usual delay in each window."""
    windows = -(-samples // WINDOW_SAMPLES)
    delays = _best_delays(_running_votes(r_peaks, rises, slope, windows), _PRIOR)
    return _pair(r_peaks, rises, delays), delays
