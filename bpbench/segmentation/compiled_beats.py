"""The beat detectors as single kernels, for callers with very many short stretches.

They give what `find_complexes` and `find_pulses` give, without the cost of about 50 calls from
Python. `curate` does not use them, so it need not wait for them to be compiled.
"""

from bpbench.arrays import USUAL_PAT_S, Indices, Samples
from bpbench.signals import pulses, qrs
from bpbench.signals.jit import kernel

find_complexes = kernel(qrs.find_complexes)
_pulses_of = kernel(pulses.pulses_of)


def find_pulses(
    signal: Samples,
    r_peaks: Indices,
    reach: int,
    usual_s: tuple[float, float] = USUAL_PAT_S,
    weak_waves: pulses.WeakWaves = "as_found",
) -> pulses.Pulses:
    low, high = map(float, usual_s)
    by_shape, by_ecg = weak_waves == "by_shape", weak_waves == "by_ecg"
    return _pulses_of(signal, r_peaks, reach, (low, high), by_shape, by_ecg)
