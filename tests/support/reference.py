"""Plain SciPy references that share no code with bpbench."""

from itertools import pairwise

import numpy as np
from scipy.signal import butter, find_peaks, sosfiltfilt

BEAT_SYMBOLS = set("NLRBAaJSVrFejnE/fQ?")
QRS_BAND = butter(2, [8, 20], "band", fs=125, output="sos")


def match_count(found, truth, tolerance):
    """How many detections can be paired, one to one, with a true beat within `tolerance`."""
    i = j = pairs = 0
    while i < len(found) and j < len(truth):
        if abs(found[i] - truth[j]) <= tolerance:
            pairs, i, j = pairs + 1, i + 1, j + 1
        elif found[i] < truth[j]:
            i += 1
        else:
            j += 1
    return pairs


def f1(found, truth, tolerance):
    return 2 * match_count(found, truth, tolerance) / (len(found) + len(truth))


def _steady_peaks(signal):
    """The peaks of a window, if they are evenly spaced and of even height; else None."""
    peaks, _ = find_peaks(signal, prominence=0.5 * np.ptp(signal), distance=37)
    if len(peaks) < 4:
        return None
    intervals = np.diff(peaks)
    steady = intervals.max() < 1.2 * intervals.min() and np.ptp(signal[peaks]) < 0.3 * np.ptp(
        signal
    )
    return (
        peaks if steady and max(peaks[0], len(signal) - peaks[-1]) < 1.6 * intervals.max() else None
    )


def plainly_clean_labels(ecg, ppg, abp):
    """(SBP, DBP, MAP) of one 5 s window at 125 Hz if nobody would doubt it; else None."""
    if not all(np.isfinite(x).all() and np.ptp(x) > 0 for x in (ecg, ppg, abp)):
        return None
    qrs = np.abs(sosfiltfilt(QRS_BAND, ecg))
    trains = [_steady_peaks(x) for x in (np.convolve(qrs, np.ones(9), "same"), ppg, abp)]
    if any(train is None for train in trains):
        return None
    rates = [np.diff(train).mean() for train in trains]
    peaks = trains[2]
    troughs = [abp[a:b].min() for a, b in pairwise(peaks)]
    sbp, dbp = abp[peaks].mean(), np.mean(troughs)
    ordinary = 70 < sbp < 200 and 35 < dbp < 120 and 20 < sbp - dbp < 120
    return (sbp, dbp, abp.mean()) if ordinary and max(rates) < 1.05 * min(rates) else None
