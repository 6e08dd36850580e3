"""Clean signals in slow and irregular rhythms, from a simple model of the circulation.

The simulator gives every pulse the same height. Here a beat ejects what the heart has filled with
since the last one (Frank-Starling), and the arteries drain for as long as diastole lasts
(Windkessel). So an early beat is weak and rides on the one before it, and a long diastole is flat.
"""

import numpy as np
from scipy.signal import butter, lfilter

from bpbench.sources.simulator import ecg_mv

_MARGIN_S = 10
_BEATS = 900


def _fibrillation(rng, mean_s):
    return np.clip(mean_s * np.exp(0.25 * rng.standard_normal(_BEATS)), 0.33, 2.2)


def _sinus(rng, pattern_s):
    return np.resize(pattern_s, _BEATS) * (1 + 0.015 * rng.standard_normal(_BEATS))


RHYTHMS = {
    "sinus": lambda rng: _sinus(rng, [0.8]),
    "sinus at 45": lambda rng: _sinus(rng, [60 / 45]),
    "sinus at 33": lambda rng: _sinus(rng, [60 / 33]),
    "slow fibrillation": lambda rng: _fibrillation(rng, 1.25),
    "fibrillation": lambda rng: _fibrillation(rng, 0.72),
    "fast fibrillation": lambda rng: _fibrillation(rng, 0.48),
    "ectopic beats": lambda rng: _sinus(rng, [0.8] * 5 + [0.48, 1.12]),
    "bigeminy": lambda rng: _sinus(rng, [0.52, 1.18]),
    "dropped beats": lambda rng: _sinus(rng, [1.0] * 4 + [2.0]),
}
"""Each gives the RR intervals in seconds."""


def _lag(signal, time_constant_s):
    share = 1 - np.exp(-1 / (125 * time_constant_s))
    return lfilter([share], [1, share - 1], signal)


def _flow(rng, time_s, r_s):
    """Return the flow out of the heart, with the brief backflow that closes the valve."""
    filling_s = np.diff(r_s, prepend=r_s[0] - 1) - 0.22
    filled = 1 - np.exp(-((filling_s / rng.uniform(0.25, 0.55)) ** 1.6))
    # A poorly filled heart takes longer to open its valve, and ejects for a shorter time.
    opens_s, lasts_s = r_s + 0.2 - 0.05 * filled, 0.16 + 0.2 * filled
    beat = np.searchsorted(opens_s, time_s) - 1
    phase = (time_s - opens_s[beat]) / lasts_s[beat]
    forward = np.sin(np.pi * np.minimum(phase, 1) ** 0.65)
    back = 0.2 * np.exp(-0.5 * ((phase - 1.05) / 0.06) ** 2)
    return (forward - back) * (filled / lasts_s)[beat]


def in_rhythm(rhythm, number=1, minutes=2):
    """Return ECG, PPG and ABP at 125 Hz. An odd `number` has MIMIC-III's 8-bit steps."""
    rng = np.random.default_rng(number)
    time_s = np.arange(-_MARGIN_S * 125, minutes * 7500) / 125
    r_s = np.cumsum(RHYTHMS[rhythm](rng)) - 2 * _MARGIN_S
    flow = _flow(rng, time_s, r_s)
    wave = _lag(flow, rng.uniform(0.15, 0.7)) + rng.uniform(0.15, 0.5) * _lag(flow, 0.03)
    breath = np.sin(2 * np.pi * time_s / rng.uniform(3, 5))
    abp = wave * rng.uniform(50, 75) / np.ptp(wave[625:]) + rng.choice([0, 0.5, 2]) * breath
    abp += rng.uniform(50, 70) - abp[625:].min()
    # The finger's vessels fill slowly, and a monitor takes the drift out of their signal.
    ppg = np.roll(_lag(_lag(wave, rng.uniform(0.05, 0.3)), 0.04), 25)
    ppg = lfilter(*butter(1, rng.uniform(0.1, 0.5), "high", fs=125), ppg)
    ppg = ppg / np.ptp(ppg[625:]) + rng.choice([0, 0.03, 0.1]) * breath
    ecg = ecg_mv(rng, time_s, r_s, "fibrillation" not in rhythm)
    ecg += 0.01 * rng.standard_normal(len(ecg))
    if number % 2:
        ppg, abp = np.round(ppg * 128) / 128, np.round(abp / 0.8) * 0.8
    signals = {"ecg": ecg, "ppg": ppg, "abp": abp}
    return {role: signal[_MARGIN_S * 125 :] for role, signal in signals.items()}
