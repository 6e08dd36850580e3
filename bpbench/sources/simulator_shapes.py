"""The simulated ECG, arterial and PPG waveforms, given each beat's time and pressure."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def _bump(time_s: Floats, centre_s: float | Floats, width_s: float | Floats) -> Floats:
    return np.exp(-0.5 * ((time_s - centre_s) / width_s) ** 2)


def _since(time_s: Floats, starts_s: Floats) -> tuple[NDArray[np.int64], Floats]:
    """For each sample, the latest beat to have started and the time since it did."""
    beat = np.searchsorted(starts_s, time_s, side="right") - 1
    return beat, time_s - starts_s[beat]


def ecg_mv(rng: np.random.Generator, time_s: Floats, r_s: Floats, has_p_wave: bool) -> Floats:
    """P, Q, R, S and T as five bumps. `r_s` must reach past both ends of `time_s`."""
    beat, after_s = _since(time_s, r_s)
    before_s = time_s - r_s[beat + 1]
    nearest_s = np.where(after_s < -before_s, after_s, before_s)
    root_rr = np.sqrt(np.diff(r_s))[beat]
    width_s, r_mv = rng.uniform(0.010, 0.016), rng.uniform(0.7, 1.5)
    qrs = (
        _bump(nearest_s, 0, width_s)
        - rng.uniform(0.03, 0.15) * _bump(nearest_s, -2.4 * width_s, 0.8 * width_s)
        - rng.uniform(0.1, 0.45) * _bump(nearest_s, 2.5 * width_s, width_s)
    )
    p_wave = rng.uniform(0.06, 0.15) * _bump(before_s, -rng.uniform(0.13, 0.18), 0.022)
    t_height = rng.uniform(0.12, 0.32) * rng.choice([1, -0.6], p=[0.85, 0.15])
    t_wave = t_height * _bump(after_s, rng.uniform(0.26, 0.31) * root_rr, 0.05 * root_rr)
    return r_mv * (qrs + t_wave) + has_p_wave * p_wave


def _pulses(time_s: Floats, feet_s: Floats, beat: NDArray[np.int64], raw: Floats) -> Floats:
    """Bend each beat of `raw` to leave from 0, peak at 1 and come back to 0 at the next foot."""
    phase = (time_s - feet_s[beat]) / np.diff(feet_s)[beat]
    firsts = np.flatnonzero(np.diff(beat, prepend=-1))
    lasts = np.append(firsts[1:], len(beat)) - 1
    order = beat - beat[0]
    closed = np.maximum(raw - raw[lasts][order] * phase**2, 0)
    return closed / np.maximum(np.maximum.reduceat(closed, firsts), 1e-6)[order]


def arterial_pulses(
    rng: np.random.Generator, time_s: Floats, feet_s: Floats, stiffness: Floats
) -> Floats:
    """Ejection, a reflection that grows with `stiffness`, the dicrotic notch and the run-off."""
    beat, since_s = _since(time_s, feet_s)
    stiff = stiffness[beat]
    ejection_s = rng.uniform(0.30, 0.35) * np.sqrt(np.minimum(np.diff(feet_s), 1.1))[beat]
    rise = since_s / (rng.uniform(0.30, 0.38) * ejection_s)
    raw = (
        rise**3 * np.exp(3 * (1 - rise))
        + rng.uniform(0.6, 0.9) * -np.expm1(-(rise**2)) * np.exp(-since_s / rng.uniform(0.4, 0.7))
        + (rng.uniform(0.1, 0.25) + 0.1 * stiff)
        * _bump(since_s, (0.68 - 0.05 * stiff) * ejection_s, 0.13 * ejection_s)
        - rng.uniform(0.06, 0.16) * _bump(since_s, ejection_s, 0.018)
        + rng.uniform(0.05, 0.14) * _bump(since_s, ejection_s + 0.065, 0.04)
    )
    return _pulses(time_s, feet_s, beat, raw)


def finger_pulses(
    rng: np.random.Generator, time_s: Floats, feet_s: Floats, stiffness: Floats
) -> Floats:
    """A rounder pulse, whose diastolic wave comes earlier and fades as `stiffness` rises."""
    beat, since_s = _since(time_s, feet_s)
    stiff = stiffness[beat]
    root_rr = np.sqrt(np.minimum(np.diff(feet_s), 1.1))[beat]
    rise = since_s / ((rng.uniform(0.15, 0.18) + 0.012 * stiff) * root_rr)
    diastolic_s = (rng.uniform(0.42, 0.48) - 0.035 * stiff) * root_rr
    raw = (
        rise**3 * np.exp(3 * (1 - rise))
        + rng.uniform(0.3, 0.5) * -np.expm1(-(rise**2)) * np.exp(-since_s / 0.6)
        + (rng.uniform(0.14, 0.28) - 0.07 * stiff) * _bump(since_s, diastolic_s, 0.075 * root_rr)
    )
    return _pulses(time_s, feet_s, beat, raw)
