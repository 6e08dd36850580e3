"""The beats in a segment, and their pulses' landmarks, for the models that use made features."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.signal import fftconvolve

from bpbench.arrays import FS_HZ, Indices, Samples
from bpbench.models.protocol import Inputs
from bpbench.segmentation.spec import InputSpec
from bpbench.signals.jit import kernel
from bpbench.signals.qrs import find_complexes

_EARLIEST_RISE = round(0.1 * FS_HZ)
"""A steeper rise sooner after the R peak belongs to the beat before."""
_COLUMNS = 10


@dataclass(frozen=True)
class PulseFeatures:
    """One row per beat, all NaN where no pulse was found. Times count from the R peak."""

    foot_s: Samples
    steepest_s: Samples
    peak_s: Samples
    inflection_s: Samples
    """Where the fall after the peak is slowest: the reflected wave."""
    hr_bpm: Samples
    reflection: Samples
    """The height of the inflection over that of the peak, both from the foot."""
    areas: Samples
    """(n, 4): between foot, steepest rise, peak, inflection and end, for a pulse of height 1."""


@kernel
def _describe(ppg: Samples, r_peak: int, cycle: int, out: Samples) -> None:
    slope = ppg[1:] - ppg[:-1]
    first, last = r_peak + _EARLIEST_RISE, min(r_peak + _EARLIEST_RISE + cycle, len(slope))
    if last <= first:
        return
    foot = steepest = peak = first + int(np.argmax(slope[first:last]))
    while foot > 0 and slope[foot - 1] > 0:
        foot -= 1
    while peak < len(slope) and slope[peak] > 0:
        peak += 1
    end = min(foot + cycle, len(slope))
    # The last fifth is left out, because the next pulse's foot is flat too.
    late = min(foot + cycle * 4 // 5, end - 1)
    height = ppg[peak] - ppg[foot]
    if not height > 0 or late <= peak + 1:
        return
    inflection, highest = (peak + late) // 2, -np.inf
    for at in range(peak + 1, late):
        if slope[at - 1] < slope[at] >= slope[at + 1] and slope[at] > highest:
            inflection, highest = at, slope[at]
    marks = (foot, steepest, peak, inflection, end)
    for number in range(4):
        out[number] = (marks[number] - r_peak) / FS_HZ
        span = ppg[marks[number] : marks[number + 1]]
        out[6 + number] = (span.sum() - len(span) * ppg[foot]) / height / FS_HZ
    out[4] = 60 * FS_HZ / cycle
    out[5] = (ppg[inflection] - ppg[foot]) / height


@kernel
def _describe_all(ppg: Samples, beats: Indices, out: Samples) -> None:
    for number in range(len(beats)):
        row, r_peak, cycle, stop = beats[number]
        _describe(ppg[row, :stop], r_peak, cycle, out[number])


def describe_pulses(
    ppg: Samples,
    rows: NDArray[Any],
    r_peaks: NDArray[Any],
    cycles: NDArray[Any],
    stops: NDArray[Any] | None = None,
) -> PulseFeatures:
    """Each beat lies in a row of `ppg`, which is padding from `stops` on. All are in samples."""
    stops = np.full(len(rows), ppg.shape[1]) if stops is None else stops
    beats = np.column_stack([rows, r_peaks, cycles, stops]).astype(np.int64)
    out = np.full((len(rows), _COLUMNS), np.nan, np.float32)
    _describe_all(np.ascontiguousarray(ppg, np.float32), beats, out)
    foot_s, steepest_s, peak_s, inflection_s, hr_bpm, reflection = out[:, :6].T
    return PulseFeatures(foot_s, steepest_s, peak_s, inflection_s, hr_bpm, reflection, out[:, 6:])


def r_peaks_of(ecg: Samples) -> Indices:
    return find_complexes(np.ascontiguousarray(ecg, np.float32)).r_peaks


def aligned(abp: Samples, inputs: Inputs, spec: InputSpec) -> Samples:
    """Each pressure wave moved by up to half a beat, to where it is most like its PPG.

    What then lacks at one end is taken from the beat beside it.
    """
    length, out = spec.length, abp.copy()
    ppg = np.gradient(inputs.x[:, :, spec.signals.index("ppg")], axis=1)
    likeness = fftconvolve(np.gradient(abp, axis=1), ppg[:, ::-1], axes=1)
    seconds = spec.seconds if spec.mode == "window" else inputs.rr_s.sum(axis=1)
    cycles = np.nan_to_num(inputs.rr_s[:, 0] * length / seconds).round().clip(0, length // 2)
    for row, cycle in enumerate(cycles.astype(int)):
        lags = np.arange(-(cycle // 2), cycle // 2 + 1)
        at = np.arange(length) + lags[likeness[row, length - 1 + lags].argmax()]
        out[row] = abp[row, at + cycle * (at < 0) - cycle * (at >= length)]
    return out
