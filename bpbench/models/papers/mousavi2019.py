"""Mousavi et al. 2019, in outline: the PPG between two systolic peaks, PCA and AdaBoost."""

import numpy as np
from scipy.signal import find_peaks

from bpbench.arrays import FS_HZ, Samples
from bpbench.models.boosting import BoostedTrees
from bpbench.models.protocol import Inputs
from bpbench.segmentation.spec import InputSpec

_POINTS = 2 * FS_HZ
_LEAST_CYCLE_S = 0.3


def features(inputs: Inputs) -> Samples:
    """The cycle at each window's centre, scaled to 0..1 and padded with zeros."""
    cycles = np.full((len(inputs.x), _POINTS), np.nan, np.float32)
    for row, ppg in enumerate(inputs.x[:, :, 0]):
        peaks, _ = find_peaks(ppg, distance=_LEAST_CYCLE_S * FS_HZ, prominence=0.35 * np.ptp(ppg))
        if len(peaks) >= 2:
            after = np.clip(np.searchsorted(peaks, len(ppg) // 2), 1, len(peaks) - 1)
            cycle = ppg[peaks[after - 1] : peaks[after]][:_POINTS]
            cycles[row] = 0
            cycles[row, : len(cycle)] = (cycle - cycle.min()) / (np.ptp(cycle) or 1)
    return cycles


def build(spec: InputSpec) -> BoostedTrees:
    return BoostedTrees(features, components=43)
