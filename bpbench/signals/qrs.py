"""R peaks of an ECG at 125 Hz, after Pan and Tompkins (1985): filter, square, integrate, pick."""

from typing import NamedTuple

import numpy as np

from bpbench.arrays import Indices, Samples
from bpbench.signals.fir import as_taps, correlate, gaussian_slope
from bpbench.signals.gaps import put, valid_runs
from bpbench.signals.jit import compilable, kernel
from bpbench.signals.picking import Rules, pick_beats
from bpbench.signals.spikes import past_ventricular_spikes, without_atrial_spikes


def _band_taps() -> Samples:
    """About 7 to 22 Hz: above T waves, below mains hum and most of a pacing spike."""
    taps = gaussian_slope(1.6).astype(np.float64)
    return as_taps(taps - gaussian_slope(3.2))


_BAND = _band_taps()
_INTEGRATOR = as_taps(np.hanning(19)[1:-1] / 9)
_RULES = Rules(
    refractory=25, threshold=0.22, search_back=0.12, echo_before=38, echo_after=45, echo=0.55
)
_HALF_COMPLEX = 11
_MIN_RUN = 125


class Complexes(NamedTuple):
    r_peaks: Indices
    strength: Samples
    """The RMS slope in the QRS band at each beat."""
    height: Samples
    """From the lowest to the highest sample of each complex."""
    energy: Samples
    """The detection curve, zero where the ECG is missing."""
    ecg: Samples
    """The signal, without its atrial pacing spikes."""


@kernel
def _locate_r(ecg: Samples, centres: Indices) -> tuple[Indices, Samples]:
    """Move each beat to its main deflection, which points the way that its neighbours' do."""
    count = len(centres)
    top, bottom = np.empty(count, np.int64), np.empty(count, np.int64)
    up, down = np.empty(count, np.float32), np.empty(count, np.float32)
    for k in range(count):
        start = max(centres[k] - _HALF_COMPLEX, 0)
        near = ecg[start : centres[k] + _HALF_COMPLEX + 1]
        high = low = near[0]
        high_at = low_at = 0
        for i in range(len(near)):
            high_at, high = (i, near[i]) if near[i] > high else (high_at, high)
            low_at, low = (i, near[i]) if near[i] < low else (low_at, low)
        # A wide complex can be found by its last stroke, so the baseline is read well before it.
        a, b, c = near[0], ecg[max(start - 10, 0)], ecg[max(start - 20, 0)]
        baseline = min(max(max(min(a, b), min(max(a, b), c)), low), high)
        top[k], bottom[k] = start + high_at, start + low_at
        up[k], down[k] = high - baseline, baseline - low
    for k in range(count):
        votes = 0
        for j in range(max(k - 8, 0), min(k + 9, count)):
            votes += 1 if up[j] > 0.7 * down[j] else -1
        if not (up[k] > 0.25 * down[k] if votes >= 0 else down[k] < 0.4 * up[k]):
            top[k] = bottom[k]
    return top, up + down


@compilable
def find_complexes(ecg: Samples) -> Complexes:
    """Detect beats in each stretch of valid samples by itself."""
    ecg = without_atrial_spikes(ecg)
    runs, room = valid_runs(ecg, _MIN_RUN), 2 * len(ecg) // _RULES.refractory
    is_whole = len(runs) == 1 and runs[0] == (0, len(ecg))
    energy = np.zeros(0 if is_whole else len(ecg), np.float32)
    r_peaks, count = np.empty(room, np.int64), 0
    strength, height = np.empty(room, np.float32), np.empty(room, np.float32)
    for start, stop in runs:
        # In a kernel a constant array is read-only, for which `correlate` would be compiled again.
        band = correlate(ecg[start:stop], _BAND.copy())
        curve = correlate(np.square(band, band), _INTEGRATOR.copy())
        centres = pick_beats(curve, _RULES, True)
        located, heights = _locate_r(ecg[start:stop], centres)
        put(r_peaks, count, start + past_ventricular_spikes(ecg[start:stop], located))
        put(height, count, heights)
        put(strength, count, np.sqrt(curve[centres]))
        if is_whole:
            energy = curve
        else:
            put(energy, start, curve)
        count += len(centres)
    return Complexes(r_peaks[:count], strength[:count], height[:count], energy, ecg)
