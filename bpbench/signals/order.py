"""Order statistics of a few values, for use inside other kernels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import Indices, Samples
from bpbench.signals.jit import leaf


@leaf
def median_of(scratch: NDArray[Any], count: int) -> float:
    """The median of `scratch[:count]`, which is left sorted; NaN if there are none."""
    if count == 0:
        return np.nan
    # Every comparison is made, since branches on so few values would be mispredicted.
    for i in range(1, count):
        value = scratch[np.uint64(i)]
        for j in range(i):
            other = scratch[np.uint64(j)]
            scratch[np.uint64(j)] = other if other < value else value
            value = value if other < value else other
        scratch[np.uint64(i)] = value
    return 0.5 * scratch[(count - 1) // 2] + 0.5 * scratch[count // 2]


@leaf
def median_interval(beats: Indices, k: int, each_side: int, scratch: Samples) -> float:
    """The median of the intervals around beat `k`. `scratch` needs room for 2 × `each_side`."""
    first, last = max(k - each_side, 0), min(k + each_side, len(beats) - 1)
    for i in range(first, last):
        scratch[i - first] = beats[i + 1] - beats[i]
    return median_of(scratch, last - first)
