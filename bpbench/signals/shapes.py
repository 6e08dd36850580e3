"""What the shape of a wave says: which signal it is, and whether a device has altered it."""

import numpy as np

from bpbench.arrays import WINDOW_SAMPLES, Indices, Samples
from bpbench.signals.jit import kernel, leaf

_STRIDE, _CORRELATION_STRIDE = 3, 11
_CHORD = 5
_DIP, _HUMP = (4, 13), (9, 24)  # samples after the peak, for a line that rings at 6 to 15 Hz
_WAVES_APART = 25  # 0.2 s; the two humps of one systole are closer
_DISTINCT = 0.08
_LONGEST_CYCLE = 250


@kernel
def outline(signal: Samples) -> tuple[Samples, Samples]:
    """Each window's sharpness and uprightness.

    Sharpness is the RMS change in 16 ms over that in 96 ms: about 0.2 for a pulse wave, and 0.25
    to 1 for an ECG. Uprightness adds the skewness of the slopes to that of the values: a pulse
    rises faster than it falls, or its peaks are narrower than its troughs, or both.
    """
    rows = signal.reshape(-1, WINDOW_SAMPLES)
    sharpness, uprightness = np.empty(len(rows), np.float32), np.empty(len(rows), np.float32)
    count = (WINDOW_SAMPLES - 12) // _STRIDE
    for window in range(len(rows)):
        row = rows[window]
        quick = slow = slope2 = slope3 = level1 = level2 = level3 = 0.0
        for k in range(count):
            i = _STRIDE * k
            slope, level = np.float64(row[i + 4] - row[i]), np.float64(row[i] - row[0])
            quick, slow = quick + (row[i + 2] - row[i]) ** 2, slow + (row[i + 12] - row[i]) ** 2
            slope2, slope3 = slope2 + slope * slope, slope3 + slope * slope * slope
            level1, level2, level3 = level1 + level, level2 + level * level, level3 + level**3
        mean = level1 / count
        variance = level2 / count - mean * mean
        skew = (level3 / count - 3 * mean * variance - mean**3) / (variance * np.sqrt(variance))
        sharpness[window] = np.sqrt(quick / slow)
        uprightness[window] = skew + slope3 / slope2 / np.sqrt(slope2 / count)
    return sharpness, uprightness


@leaf
def _correlation(a: Samples, b: Samples, window: int, lag: int) -> float:
    first = window * WINDOW_SAMPLES + max(lag, 0)
    n = sx = sy = xx = yy = xy = 0.0
    for i in range(first, (window + 1) * WINDOW_SAMPLES + min(lag, 0), _CORRELATION_STRIDE):
        x, y = np.float64(a[i] - a[first]), np.float64(b[i - lag] - b[first - lag])
        n, sx, sy, xx, yy, xy = n + 1, sx + x, sy + y, xx + x * x, yy + y * y, xy + x * y
    return (n * xy - sx * sy) / np.sqrt((n * xx - sx * sx) * (n * yy - sy * sy))


@kernel
def best_correlation(a: Samples, b: Samples, lags: Indices) -> Samples:
    """In each window, of `a` with `b`: as they lie, or with `b` later by about `lags[window]`."""
    out = np.zeros(len(lags), np.float32)
    for window, near in enumerate(lags):
        best = abs(_correlation(a, b, window, 0))
        centre = _correlation(a, b, window, near)
        if centre > 0.9:
            for lag in range(near - 3, near + 4):
                best = max(best, _correlation(a, b, window, lag))
        out[window] = best if best > 0 else 0
    return out


@kernel
def ringing(abp: Samples, peaks: Indices, troughs: Indices) -> Samples:
    """The lesser of a dip and the hump that follow each peak, as a share of the pulse.

    Each is measured from the chord 40 ms each side of it, so the pulse's own fall does not hide it.
    """
    out = np.full(len(peaks), np.nan, np.float32)
    for k in range(len(peaks)):
        if _CHORD <= peaks[k] < len(abp) - _HUMP[1] - _CHORD:
            near = abp[peaks[k] - _CHORD :]
            dip = hump = np.float32(0)
            for i in range(*_DIP):
                dip = max(dip, near[i] + near[i + 2 * _CHORD] - np.float32(2) * near[i + _CHORD])
            for i in range(*_HUMP):
                hump = max(hump, np.float32(2) * near[i + _CHORD] - near[i] - near[i + 2 * _CHORD])
            out[k] = min(dip, hump) / 2 / (abp[peaks[k]] - abp[troughs[k]])
    return out


@kernel
def second_peaks(abp: Samples, peaks: Indices, troughs: Indices) -> Samples:
    """The top of each cycle's other distinct wave, from 0 at the trough to 1 at the peak."""
    out = np.full(len(peaks), np.nan, np.float32)
    for k in range(len(peaks) - 1):
        if troughs[k + 1] - troughs[k] > _LONGEST_CYCLE:
            continue
        floor = top = abp[troughs[k]]
        height = abp[peaks[k]] - floor
        for step, end in ((2, troughs[k + 1]), (-2, troughs[k])):
            low, best, best_at = abp[peaks[k]], floor, peaks[k]
            for i in range(peaks[k], end, step):
                value = abp[np.uint64(i)]
                low = value if value < low else low
                if value - low > _DISTINCT * height and value > best:
                    best, best_at = value, i
            if abs(best_at - peaks[k]) >= _WAVES_APART:
                top = max(top, best)
        out[k] = (top - floor) / height
    return out
