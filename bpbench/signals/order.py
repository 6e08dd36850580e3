"""Order statistics of a few values, for use inside other kernels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bpbench.signals.jit import kernel


@kernel
def median_of(scratch: NDArray[Any], count: int) -> float:
    """The median of `scratch[:count]`, which is left sorted; NaN if there are none."""
    if count == 0:
        return np.nan
    for i in range(1, count):
        value = scratch[i]
        j = i
        while j > 0 and scratch[j - 1] > value:
            scratch[j] = scratch[j - 1]
            j -= 1
        scratch[j] = value
    return 0.5 * (scratch[(count - 1) // 2] + scratch[count // 2])
