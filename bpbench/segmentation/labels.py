"""A segment's own SBP, DBP and MAP, from the unfiltered pressure."""

import numpy as np

from bpbench.arrays import WINDOW_SAMPLES, Indices, Samples
from bpbench.segmentation.spec import InputSpec
from bpbench.signals.jit import kernel
from bpbench.signals.pulses import CYCLE_REACH, find_pulses


def _reduce(operation: np.ufunc, values: Samples, starts: Indices, stops: Indices) -> Samples:
    """Reduce spans that may overlap. `values` must go on past the last stop."""
    return operation.reduceat(values, np.stack([starts, stops], axis=1).ravel())[::2]


@kernel
def _beat_means(
    abp: Samples, beats: Indices, starts: Indices, stops: Indices, most: int
) -> Samples:
    """The mean pressure at the last `most` beats of each span; NaN if it has none."""
    out = np.empty(len(starts), np.float32)
    after = 0
    for k in range(len(starts)):
        while after < len(beats) and beats[after] < stops[k]:
            after += 1
        total, count = 0.0, 0
        while count < min(most, after) and beats[after - 1 - count] >= starts[k]:
            total += abp[beats[after - 1 - count]]
            count += 1
        out[k] = total / count if count else np.nan
    return out


def label_spans(
    abp: Samples, peaks: Indices, troughs: Indices, starts: Indices, stops: Indices, spec: InputSpec
) -> Samples:
    """(n, 3) labels for spans in time order. NaN where a span holds no beat to take them from."""
    abp = np.append(abp, np.float32(0))
    if spec.label == "extremes":
        sbp, dbp = (_reduce(extreme, abp, starts, stops) for extreme in (np.maximum, np.minimum))
    else:
        most = 1 if spec.label == "last-beat" else len(abp)
        sbp, dbp = (_beat_means(abp, beats, starts, stops, most) for beats in (peaks, troughs))
    if spec.label == "last-beat" and len(peaks) > 1:
        last = np.maximum(peaks.searchsorted(stops) - 1, 1)
        cycle = (peaks[last - 1] >= starts) & (peaks[last] < stops)
        starts, stops = (
            np.where(cycle, peaks[last - 1], starts),
            np.where(cycle, peaks[last], stops),
        )
    mean = _reduce(np.add, abp, starts, stops) / (stops - starts)
    return np.stack([sbp, dbp, mean], axis=1).astype(np.float32).round(2)


def label_drawn(waveforms: Samples, spec: InputSpec) -> Samples:
    """(n, 3) pressures of waveforms that a model drew, found as a scoring window's labels are.

    One that shows no pulse gives its highest and its lowest sample.
    """
    points = waveforms.shape[1]
    length = spec.window_samples if spec.mode == "window" else points
    first = max(length - WINDOW_SAMPLES, 0) // 2 if spec.covers else 0
    stop = min(first + WINDOW_SAMPLES, length) if spec.covers else length
    at, no_r_peaks = np.arange(length) * points / length, np.empty(0, np.int64)
    labels = np.full((len(waveforms), 3), np.nan, np.float32)
    for row in np.flatnonzero(np.isfinite(waveforms).all(axis=1)):
        abp = np.interp(at, np.arange(points), waveforms[row]).astype(np.float32)
        pulses, scored = find_pulses(abp, no_r_peaks, CYCLE_REACH), abp[first:stop]
        peaks, troughs = (b[(b >= first) & (b < stop)] for b in (pulses.peaks, pulses.troughs))
        sbp = abp[peaks].mean() if len(peaks) else scored.max()
        labels[row] = sbp, abp[troughs].mean() if len(troughs) else scored.min(), scored.mean()
    return labels
