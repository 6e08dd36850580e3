"""Band-limited resampling at any ratio, which never reaches across a missing sample."""

import math
from functools import lru_cache

import numpy as np

from bpbench.arrays import Samples
from bpbench.signals.fir import as_taps
from bpbench.signals.gaps import true_runs
from bpbench.signals.jit import kernel, leaf

_LOBES = 6
_PHASES = 256
_KAISER_BETA = 6.0
_TILE = 512


def reach(step: float) -> int:
    """How many input samples on each side make one output sample."""
    return math.ceil(_LOBES * max(step, 1.0) / 2) * 2


@lru_cache(maxsize=16)
def _sinc_table(step: float) -> Samples:
    half = reach(step)
    lag = np.arange(1 - half, half + 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
    window = np.i0(_KAISER_BETA * np.sqrt(np.clip(1 - (lag / half) ** 2, 0, None)))
    weights = np.sinc(lag / max(step, 1.0)) * window
    return as_taps(weights / weights.sum(axis=1, keepdims=True))


@leaf
def _weigh(near: Samples, weights: Samples, centre: float) -> float:
    # Summing differences from the centre keeps a flat line exactly flat.
    a = b = c = d = np.float32(0)
    for quad in range(len(weights) >> 2):
        i = np.uint64(4 * quad)
        a += weights[i] * (near[i] - centre)
        b += weights[i + np.uint64(1)] * (near[i + np.uint64(1)] - centre)
        c += weights[i + np.uint64(2)] * (near[i + np.uint64(2)] - centre)
        d += weights[i + np.uint64(3)] * (near[i + np.uint64(3)] - centre)
    return centre + ((a + b) + (c + d))  # type: ignore[return-value]


@kernel
def _decimate(signal: Samples, step: int, weights: Samples, out: Samples) -> None:
    """`_weigh` at every `step`-th sample, sum for sum, but many outputs at a time."""
    half, rows = len(weights) // 2, _TILE + len(weights) // step + 1
    phases, sums = np.empty((step, rows), np.float32), np.empty((4, _TILE), np.float32)
    for start in range(0, len(out), _TILE):
        part, near = out[start : start + _TILE], signal[start * step :]
        for phase in range(step):
            row = phases[phase]
            for i in range(min(rows, (len(near) - phase + step - 1) // step)):
                row[i] = near[np.uint64(i * step + phase)]
        centres = phases[(half - 1) % step, (half - 1) // step :]
        sums[:] = 0
        for tap in range(len(weights)):
            total, values, weight = sums[tap & 3], phases[tap % step, tap // step :], weights[tap]
            for i in range(len(part)):
                total[i] += weight * (values[i] - centres[i])
        for i in range(len(part)):
            part[i] = centres[i] + ((sums[0, i] + sums[1, i]) + (sums[2, i] + sums[3, i]))


@kernel
def _resample(signal: Samples, first: float, step: float, table: Samples, out: Samples) -> None:
    half = table.shape[1] // 2
    padded = np.empty(2 * half, np.float32)
    run_start = run_stop = 0
    for k in range(len(out)):
        position = first + k * step + 1e-6
        at = math.floor(position)
        if at >= run_stop and 0 <= at < len(signal) and math.isfinite(signal[at]):
            run_start = run_stop = at
            while run_start > 0 and math.isfinite(signal[run_start - 1]):
                run_start -= 1
            while run_stop < len(signal) and math.isfinite(signal[run_stop]):
                run_stop += 1
        # An output sample stands for the time up to the next one: all of it must be valid.
        needed = min(math.ceil(position + step - 2e-6), len(signal))
        if at < run_start or at >= run_stop or (step > 1 and needed > run_stop):
            out[k] = np.nan
            continue
        weights = table[round((position - at) * _PHASES)]
        if at - half + 1 >= run_start and at + half < run_stop:
            out[k] = _weigh(signal[at - half + 1 :], weights, signal[at])
        else:
            for i in range(2 * half):
                padded[i] = signal[min(max(at - half + 1 + i, run_start), run_stop - 1)]
            out[k] = _weigh(padded, weights, signal[at])


def resample(signal: Samples, first: float, step: float, count: int) -> Samples:
    """Read `signal` at the fractional indices `first`, `first + step`, and so on."""
    out, table, half = np.full(count, np.nan, np.float32), _sinc_table(step), reach(step)
    rest = [(0, count)]
    if step == int(step):
        # At a whole ratio one set of weights serves, wherever it meets no gap and no end.
        at, whole = math.floor(first + 1e-6), int(step)
        low = max(-((at - half + 1) // whole), 0)
        high = min((len(signal) - 1 - half - at) // whole + 1, count)
        if low < high:
            weights = table[round((first + 1e-6 - at) * _PHASES)]
            _decimate(signal[at + low * whole - half + 1 :], whole, weights, out[low:high])
            rest = true_runs(~np.isfinite(out))
    for start, stop in rest:
        # The margin bounds the search for the ends of each run of valid samples.
        low = max(math.floor(first + start * step) - 2 * half, 0)
        near = signal[low : max(math.ceil(first + stop * step) + 2 * half, 0)]
        _resample(near, float(first + start * step - low), float(step), table, out[start:stop])
    return out
