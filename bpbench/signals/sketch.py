"""Keys by which two recordings of the same heartbeats can find each other.

A key starts at a beat that is stronger than its neighbours. Its leading bits hold the heart rate,
and each further bit whether the next beat is stronger than the last. None of that depends on
gain, offset or where a file begins, and the longer two keys agree, the likelier they are one.
"""

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import FS_HZ, Indices, Samples
from bpbench.signals.jit import kernel

_NEIGHBOURS = 4
_RATE_BEATS = 16
_SIGN_BITS = 56
_LONGEST_INTERVAL = 3 * FS_HZ


@kernel
def sketch(beats: Indices, strength: Samples, family: int) -> tuple[NDArray[np.uint64], Indices]:
    """Return keys, and the beats that they start at. Keys of two families (0, 1) never agree."""
    keys = np.empty(len(beats) // _NEIGHBOURS + 1, np.uint64)
    starts = np.empty(len(keys), np.int64)
    count = 0
    for k in range(_NEIGHBOURS, len(beats) - _RATE_BEATS):
        weaker = 0
        for j in range(k - _NEIGHBOURS, k + _NEIGHBOURS + 1):
            weaker += strength[j] < strength[k]
        span = beats[k + _RATE_BEATS] - beats[k]
        if weaker < 2 * _NEIGHBOURS or span > _RATE_BEATS * _LONGEST_INTERVAL:
            continue
        key = np.uint64(family << 7 | span // 24 % 128)
        for j in range(k + 1, k + 1 + _SIGN_BITS):
            rising = j + 1 < len(beats) and strength[j + 1] > strength[j]
            key = key << np.uint64(1) | np.uint64(rising)
        keys[count], starts[count] = key, beats[k]
        count += 1
    return keys[:count], starts[:count]
