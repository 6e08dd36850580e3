"""Short zero-phase FIR filters for beat detection. They vectorise, which recursive ones do not."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from bpbench.arrays import Samples
from bpbench.signals.jit import kernel

HALF = 8
"""Every filter has 17 taps: with their number fixed, the compiler keeps them in registers."""


def as_taps(weights: ArrayLike) -> Samples:
    """Round weights to a grid, so that the last bit of a platform's `exp` cannot reach them."""
    return (np.round(np.asarray(weights, np.float64) * 2**20) / 2**20).astype(np.float32)


def gaussian_slope(sigma: float) -> Samples:
    """Taps that give the smoothed slope, in units per sample."""
    lag = np.arange(-HALF, HALF + 1)
    weights = lag * np.exp(-0.5 * (lag / sigma) ** 2)
    return as_taps(weights / (weights @ lag))


@cache
def _gaussian(sigma: float) -> Samples:
    weights = np.exp(-0.5 * (np.arange(-HALF, HALF + 1) / sigma) ** 2)
    return as_taps(weights / weights.sum())


def smoothed(signal: Samples, sigma: float) -> Samples:
    """Smooth with a Gaussian. The samples beside a gap stay as they are."""
    smooth = correlate(signal, _gaussian(sigma))
    return np.where(np.isnan(smooth), signal, smooth)


@kernel
def _apply(x: Samples, taps: Samples, out: Samples) -> None:
    t0, t1, t2, t3, t4, t5, t6, t7, t8 = taps[HALF:]
    if taps[0] == taps[-1]:
        for i in range(len(out)):
            near = t0 * x[i + 8] + t1 * (x[i + 9] + x[i + 7]) + t2 * (x[i + 10] + x[i + 6])
            middle = t3 * (x[i + 11] + x[i + 5]) + t4 * (x[i + 12] + x[i + 4])
            far = t5 * (x[i + 13] + x[i + 3]) + t6 * (x[i + 14] + x[i + 2])
            out[i] = near + middle + (far + t7 * (x[i + 15] + x[i + 1]) + t8 * (x[i + 16] + x[i]))
    else:
        for i in range(len(out)):
            near = t1 * (x[i + 9] - x[i + 7]) + t2 * (x[i + 10] - x[i + 6])
            middle = t3 * (x[i + 11] - x[i + 5]) + t4 * (x[i + 12] - x[i + 4])
            far = t5 * (x[i + 13] - x[i + 3]) + t6 * (x[i + 14] - x[i + 2])
            out[i] = near + middle + (far + t7 * (x[i + 15] - x[i + 1]) + t8 * (x[i + 16] - x[i]))


@kernel
def correlate(signal: Samples, taps: Samples) -> Samples:
    """Apply symmetric or antisymmetric taps to 16 samples or more, holding the signal's ends."""
    count = len(signal)
    out, edge = np.empty(count, np.float32), np.empty(3 * HALF, np.float32)
    _apply(signal, taps, out[HALF : count - HALF])
    for start in (0, count - HALF):
        for i in range(len(edge)):
            edge[i] = signal[min(max(start - HALF + i, 0), count - 1)]
        _apply(edge, taps, out[start : start + HALF])
    return out
