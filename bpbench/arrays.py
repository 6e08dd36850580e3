"""Names for the arrays and constants that every stage shares."""

from typing import Final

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
TARGETS: Final = ("sbp", "dbp", "map")
"""The column order of every (n, 3) array of pressures, in mmHg."""
