"""The arrays and constants that every stage shares."""

from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.float32]
"""Values in physical units; NaN marks a missing sample."""
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

FS_HZ: Final = 125
WINDOW_S: Final = 5
WINDOW_SAMPLES: Final = FS_HZ * WINDOW_S
MISSING_COUNT: Final = -32768
"""Marks a missing sample among stored 16-bit counts."""
FULL_SCALE_COUNT: Final = 32000
"""What a signal's largest swing is scaled to, among stored 16-bit counts."""
USUAL_PAT_S: Final = (0.05, 0.75)
"""Pulse arrival time: the body's 0.1 to 0.4 s, and the delay that most monitors add to the PPG."""
TARGETS: Final = ("sbp", "dbp", "map")
"""The column order of every (n, 3) array of pressures, in mmHg."""


def is_possible(sbp: float, dbp: float) -> bool:
    """Tell whether a living person could have these pressures, in mmHg."""
    return dbp >= 10 and sbp - dbp >= 5 and sbp <= 300


def derived_map(pressures: NDArray[Any]) -> NDArray[Any]:
    """The usual estimate of MAP from the columns SBP and DBP."""
    return (pressures[:, 0] + 2 * pressures[:, 1]) / 3


def with_map(pressures: NDArray[Any]) -> NDArray[Any]:
    """(n, 3) from (n, 3), or from (n, 2) with `derived_map`."""
    if pressures.shape[1] == 2:
        return np.column_stack([pressures, derived_map(pressures)])
    return pressures
