"""Stored counts to physical values, in one pass."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import Samples
from bpbench.signals.jit import kernel

_TILE = 4096


@kernel
def _gather(counts: NDArray[Any], stride: int, out: NDArray[Any]) -> None:
    for i in range(len(out)):
        out[i] = counts[np.uint64(i * stride)]


@kernel
def decode(
    counts: NDArray[Any], stride: int, invalid: int, zero: float, gain: float, out: Samples
) -> None:
    """Fill `out` with (count − zero) ÷ gain for every `stride`-th count; NaN where invalid."""
    shift, divisor, missing = np.float32(zero), np.float32(gain), np.float32(invalid)
    # Gathered first, a tile at a time, since only a loop over neighbours vectorises.
    tile = np.empty(_TILE, counts.dtype)
    for start in range(0, len(out), _TILE):
        part = out[start : start + _TILE]
        _gather(counts[start * stride :], stride, tile[: len(part)])
        for i in range(len(part)):
            value = np.float32(tile[i])
            part[i] = np.float32(np.nan) if value == missing else (value - shift) / divisor
