"""Faults of a ward, modelled by simple formulas and put into clean signals at 125 Hz.

Each changes `signals` in place. A passing one starts at `START_S`.
"""

import numpy as np
from scipy.signal import bilinear, butter, find_peaks, lfilter, sosfiltfilt

from bpbench.signals.qrs import find_complexes

START_S = 42


def _time_s(signals):
    return np.arange(len(signals["abp"])) / 125


def _line(abp, natural_hz, damping):
    """The pressure as a catheter passes it on."""
    w = 250 * np.tan(np.pi * natural_hz / 125)
    return lfilter(*bilinear([w * w], [1, 2 * damping * w, w * w], 125), abp - abp[0]) + abp[0]


def _envelope(signals, times_s, values):
    return np.interp(_time_s(signals) - START_S, times_s, values)


def _height(abp):
    return np.median(np.ptp(abp.reshape(-1, 625), axis=1))


def _peaks(abp):
    return find_peaks(abp, prominence=0.4 * _height(abp), distance=37)[0]


def cuff(signals):
    """It stops the pulse in 4 s, and lets it grow back over 40 s."""
    share, mean = _envelope(signals, [0, 4, 10, 50], [1, 0, 0, 1]), _line(signals["abp"], 0.1, 1)
    signals["abp"] = 40 + (mean - 40) * np.sqrt(share) + (signals["abp"] - mean) * share


def damping(signals):
    share = _envelope(signals, [0, 1, 40, 41], [0, 1, 1, 0])
    signals["abp"] = signals["abp"] + share * (_line(signals["abp"], 3, 1) - signals["abp"])


def true_fall(signals):
    """No fault: the mean falls by a quarter and the pulse by half, and both come back."""
    share, mean = _envelope(signals, [0, 15, 35, 60], [0, 1, 1, 0]), _line(signals["abp"], 0.1, 1)
    signals["abp"] = mean * (1 - 0.25 * share) + (signals["abp"] - mean) * (1 - 0.5 * share)


def held_beats(signals):
    """Every 23 beats, a device holds the trace at a step for one beat."""
    abp, peaks = signals["abp"], _peaks(signals["abp"])
    for before, peak, after in zip(peaks[9::23], peaks[10::23], peaks[11::23], strict=False):
        beat = abp[before + abp[before:peak].argmin() : peak + abp[peak:after].argmin()]
        beat[:] = beat.min() + 0.3 * np.ptp(beat) + 0.05 * (beat - beat.min())


def cut_peaks(signals):
    signals["abp"] = np.minimum(
        signals["abp"], np.median(signals["abp"][_peaks(signals["abp"])]) - 8
    )


def cut_troughs(signals):
    abp = signals["abp"]
    signals["abp"] = np.maximum(abp, np.median(abp.reshape(-1, 625).min(axis=1)) + 10)


def _shake(signals, role, size):
    """Add 40 s of noise in the pulse's own band, with an SD of `size` pulses."""
    white = np.random.default_rng(0).standard_normal(len(signals[role]))
    noise = sosfiltfilt(butter(2, [0.5, 4], "band", fs=125, output="sos"), white)
    share = _envelope(signals, [-2.01, -2, 38, 38.01], [0, 1, 1, 0])
    signals[role] = signals[role] + size * _height(signals[role]) * share * noise / noise.std()


def abp_motion(signals):
    _shake(signals, "abp", 0.2)


def ppg_motion(signals):
    _shake(signals, "ppg", 0.25)


def ringing(signals):
    signals["abp"] = _line(signals["abp"], 8, 0.1)


def _after_each(signals, beats, delay_s, width_s):
    impulses = np.zeros(len(signals["abp"]))
    impulses[beats] = 1
    wave = np.exp(-0.5 * ((np.arange(125) / 125 - delay_s) / width_s) ** 2)
    return np.convolve(impulses, wave)[: len(impulses)]


def balloon_pump(signals):
    peaks = _peaks(signals["abp"])
    wave = _after_each(signals, peaks, 0.3 * np.sqrt(np.median(np.diff(peaks)) / 125), 0.05)
    signals["abp"] = signals["abp"] + 0.8 * _height(signals["abp"]) * wave


def tall_t_waves(signals):
    found = find_complexes(signals["ecg"])
    delay_s = 0.3 * np.sqrt(np.median(np.diff(found.r_peaks)) / 125)
    wave = _after_each(signals, found.r_peaks, delay_s, 0.035)
    signals["ecg"] = signals["ecg"] + 2 * np.median(found.height) * wave


def pacing(signals, shape=(1,), before=(25,)):
    """No fault: spikes of four times the complex, so many samples before each R peak."""
    found = find_complexes(signals["ecg"])
    for start in (found.r_peaks[1:-1, None] - before).ravel():
        signals["ecg"][start : start + len(shape)] += 4 * np.median(found.height) * np.array(shape)


def ecg_as_ppg(signals):
    signals["ppg"] = signals["ecg"].copy()


def ppg_as_ecg(signals):
    signals["ecg"] = signals["ppg"].copy()


def pressure_as_ppg(signals):
    signals["ppg"] = np.round(signals["abp"]) / 100


def pressure_and_ppg_swapped(signals):
    """The PPG is on a monitor's scale of 0 to 100, and so passes for a pressure."""
    low, high = np.percentile(signals["ppg"], [2, 98])
    signals["ppg"], signals["abp"] = signals["abp"], 40 + 45 * (signals["ppg"] - low) / (high - low)


def inverted_ppg(signals):
    signals["ppg"] = -signals["ppg"]
