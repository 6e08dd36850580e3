"""Lengthens a recording that is shorter than a window, by repeating its whole beats."""

import numpy as np

from bpbench.arrays import FS_HZ, WINDOW_SAMPLES, Samples
from bpbench.signals.fir import correlate, gaussian_slope

_SLOPE = gaussian_slope(2.5)
_CYCLES = slice(round(0.3 * FS_HZ), 2 * FS_HZ)


def whole_beats(ppg: Samples) -> int:
    """Return the longest stretch of a short PPG, in samples, that holds a whole number of beats."""
    slope = np.maximum(correlate(np.nan_to_num(ppg), _SLOPE), 0).astype(np.float64)
    slope -= slope.mean()
    likeness = np.correlate(slope, slope, "full")[len(slope) - 1 :]
    cycle = _CYCLES.start + int(likeness[_CYCLES].argmax())
    return (len(ppg) - 1) // cycle * cycle


def fill_window(signal: Samples, length: int, repeated: int) -> None:
    """Fill the first window after its `length` samples, by repeating the last `repeated` of them.

    Their drift is taken out, so that each repeat starts where the one before it ended.
    """
    last = signal[length - repeated - 1 : length]
    level = last + np.linspace(last[-1] - last[0], 0, len(last))
    signal[length:WINDOW_SAMPLES] = np.resize(level[1:], WINDOW_SAMPLES - length)
