"""From what a model predicts to the three pressures."""

import numpy as np

from bpbench.arrays import Samples


def with_map(predicted: Samples) -> Samples:
    """(n, 3) from (n, 3), or from (n, 2) with MAP = (SBP + 2 DBP) / 3."""
    if predicted.shape[1] == 2:
        predicted = np.column_stack([predicted, (predicted[:, 0] + 2 * predicted[:, 1]) / 3])
    return predicted.astype(np.float32)


def from_waveform(abp: Samples) -> Samples:
    """The highest, lowest and mean pressure of each row, as in Ibtehaz 2022."""
    return np.column_stack([abp.max(axis=1), abp.min(axis=1), abp.mean(axis=1)]).astype(np.float32)
