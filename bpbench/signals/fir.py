"""Short zero-phase FIR filters for beat detection. They vectorise, which recursive ones do not."""

import numpy as np
from numpy.typing import ArrayLike

from bpbench.arrays import Samples
from bpbench.signals.jit import kernel

_TILE = 2048


def as_taps(weights: ArrayLike) -> Samples:
    """Round weights to a grid, so that the last bit of a platform's `exp` cannot reach them."""
    return (np.round(np.asarray(weights, np.float64) * 2**20) / 2**20).astype(np.float32)


def gaussian_slope(sigma: float, half_width: int) -> Samples:
    """Taps that give the smoothed slope, in units per sample."""
    lag = np.arange(-half_width, half_width + 1)
    weights = lag * np.exp(-0.5 * (lag / sigma) ** 2)
    return as_taps(weights / (weights @ lag))


@kernel
def _accumulate(out: Samples, ahead: Samples, behind: Samples, tap: float, sign: float) -> None:
    for i in range(len(out)):
        out[i] += tap * (ahead[i] + sign * behind[i])


@kernel
def correlate(signal: Samples, taps: Samples) -> Samples:
    """Apply an odd number of symmetric or antisymmetric taps, holding the signal at its ends."""
    count, half = len(signal), len(taps) // 2
    sign = np.float32(1 if taps[0] == taps[-1] else -1)
    out = np.empty(count, np.float32)
    padded = np.empty(_TILE + 2 * half, np.float32)
    for start in range(0, count, _TILE):
        tile = out[start : start + _TILE]
        if start >= half and start + len(tile) + half <= count:
            source = signal[start - half :]
        else:
            for i in range(len(tile) + 2 * half):
                padded[i] = signal[min(max(start - half + i, 0), count - 1)]
            source = padded
        centre = source[half:]
        for i in range(len(tile)):
            tile[i] = taps[half] * centre[i]
        for lag in range(1, half + 1):
            _accumulate(tile, source[half + lag :], source[half - lag :], taps[half + lag], sign)
    return out
