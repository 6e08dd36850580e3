"""A simulated cohort, for the demo and for tests. No score on it says anything of real people."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import FS_HZ, Samples

Floats = NDArray[np.float64]
_MARGIN_S = 4.0
_IRREGULAR_EVERY = 7
_FAULT_EVERY_S = 200.0
_GAINS = (1000, 4000, 50)
"""Stored counts per mV of ECG, per unit of PPG and per mmHg."""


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
    return r_mv * (qrs + t_wave) + (p_wave if has_p_wave else 0)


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


@dataclass(frozen=True)
class Fault:
    kind: str
    """`flat`, `flush` or `motion`."""
    role: str
    start_s: float
    end_s: float


@dataclass(frozen=True)
class Person:
    """One simulated recording, and the truth about each beat whose R peak lies inside it."""

    subject: str
    fs_hz: float
    ecg: Samples
    ppg: Samples
    abp: Samples
    r_s: Floats
    abp_foot_s: Floats
    ppg_foot_s: Floats
    sbp: Floats
    dbp: Floats
    irregular: bool
    faults: tuple[Fault, ...]


def _drift(rng: np.random.Generator, time_s: Floats, shortest_s: float, longest_s: float) -> Floats:
    """A smooth wander with a standard deviation near 1."""
    periods_s = np.geomspace(shortest_s, longest_s, 4) * rng.uniform(0.8, 1.25, 4)
    waves = np.sin(2 * np.pi * (time_s[:, None] / periods_s + rng.random(4)))
    return waves @ np.array([0.3, 0.5, 0.8, 1.0])


def _r_times_s(rng: np.random.Generator, end_s: float, breath_s: float, irregular: bool) -> Floats:
    mean_rr_s = 60 / rng.uniform(58, 105)
    nominal_s = np.arange(-3 * _MARGIN_S, 1.5 * end_s + 6 * _MARGIN_S, mean_rr_s)
    change = (
        0.04 * _drift(rng, nominal_s, 25, 500)
        + rng.uniform(0.005, 0.03) * np.sin(2 * np.pi * nominal_s / breath_s)
        + (0.16 if irregular else 0.01) * rng.standard_normal(len(nominal_s))
    )
    return nominal_s[0] + np.cumsum(np.clip(mean_rr_s * np.exp(change), 0.4, 1.6))


def _add_faults(
    rng: np.random.Generator, signals: dict[str, Floats], fs_hz: float
) -> tuple[Fault, ...]:
    """Spoil a few seconds of one signal in each stretch of about `_FAULT_EVERY_S`."""
    kinds = [("flat", "ecg"), ("flush", "abp"), ("motion", "ppg"), ("flat", "ppg"), ("flat", "abp")]
    duration_s = len(signals["abp"]) / fs_hz
    count = max(1, round(duration_s / _FAULT_EVERY_S))
    stretch_s, first_kind = duration_s / count, rng.integers(len(kinds))
    faults = []
    for number in range(count):
        kind, role = kinds[(first_kind + number) % len(kinds)]
        length_s = min(rng.uniform(3, 7) if kind == "flush" else rng.uniform(6, 14), stretch_s / 4)
        start_s = stretch_s * (number + rng.uniform(0.05, 0.7))
        part = signals[role][round(start_s * fs_hz) : round((start_s + length_s) * fs_hz)]
        time_s = np.arange(len(part)) / fs_hz
        if kind == "flat":
            part[:] = part[:1] if role == "ppg" else 0
        elif kind == "flush":
            # The flush bag's pressure, then the line ringing once the valve shuts.
            after_s = np.maximum(time_s - 0.8 * length_s, 0)
            part += (280 - part) * np.exp(-after_s / 0.12) * np.cos(2 * np.pi * 12 * after_s)
        else:
            part += 0.5 * _drift(rng, time_s, 0.25, 1.7) * np.sin(np.pi * time_s / length_s) ** 0.3
        faults.append(Fault(kind, role, start_s, start_s + length_s))
    return tuple(faults)


def simulate_person(
    number: int, minutes: float, seed: int = 0, *, faults: bool = True, fs_hz: float = FS_HZ
) -> Person:
    """Person `number` (from 1) of the cohort that `seed` names. Every seventh is irregular."""
    rng = np.random.default_rng([seed, number])
    count, margin = round(minutes * 60 * fs_hz), round(_MARGIN_S * fs_hz)
    # The margins keep the beats that the two ends cut out of the result.
    time_s = np.arange(-margin, count + margin) / fs_hz
    irregular, breath_s = number % _IRREGULAR_EVERY == 0, 60 / rng.uniform(11, 22)
    shapes, noise, spoiling = rng.spawn(3)
    pressures = rng.spawn(1)[0]

    r_s = _r_times_s(rng, minutes * 60, breath_s, irregular)
    usual_sbp = pressures.uniform(100, 155)
    usual_dbp = 0.35 * usual_sbp + pressures.uniform(12, 30)
    swing = pressures.uniform(6, 11) * _drift(pressures, r_s, 60, 600)
    breathing = pressures.uniform(1, 3) * np.sin(2 * np.pi * r_s / breath_s)
    # A long pause lets the pressure fall further and fills the heart for a stronger beat.
    pause_s = np.diff(r_s, prepend=r_s[0] - 0.8) - np.median(np.diff(r_s))
    dbp = usual_dbp + 0.5 * swing + 1.5 * _drift(pressures, r_s, 40, 400) + 0.4 * breathing
    dbp += -14 * pause_s + 0.4 * noise.standard_normal(len(r_s))
    sbp = usual_sbp + swing + breathing + 10 * pause_s + 0.8 * noise.standard_normal(len(r_s))
    sbp = np.maximum(sbp, dbp + 20)

    stiffness = np.clip((usual_sbp + swing - 125) / 30, -1.5, 1.8)
    transit = np.exp(-0.16 * stiffness)
    abp_foot_s = r_s + shapes.uniform(0.10, 0.14) * transit
    ppg_foot_s = abp_foot_s + shapes.uniform(0.09, 0.14) * transit
    ppg_foot_s += 0.002 * noise.standard_normal(len(r_s))

    breath = np.sin(2 * np.pi * time_s / breath_s)
    floor = np.interp(time_s, abp_foot_s, dbp)
    ceiling = sbp[np.searchsorted(abp_foot_s, time_s, side="right") - 1]
    strength = ((sbp - dbp) / (usual_sbp - usual_dbp)) ** 0.5
    strength = strength[np.searchsorted(ppg_foot_s, time_s, side="right") - 1]
    clean = {
        "ecg": ecg_mv(shapes, time_s, r_s, not irregular) * (1 + 0.05 * breath) + 0.04 * breath,
        "ppg": finger_pulses(shapes, time_s, ppg_foot_s, stiffness) * strength * 0.5
        + (0.25 + 0.02 * breath),
        "abp": floor + (ceiling - floor) * arterial_pulses(shapes, time_s, abp_foot_s, stiffness),
    }
    noise_sd = {"ecg": shapes.uniform(0.005, 0.02), "ppg": 0.002, "abp": 0.15}
    signals = {
        role: signal[margin:-margin] + noise_sd[role] * noise.standard_normal(count)
        for role, signal in clean.items()
    }
    added = _add_faults(spoiling, signals, fs_hz) if faults else ()
    inside = (r_s >= 0) & (r_s < count / fs_hz)
    return Person(
        f"sim{number:03d}",
        fs_hz,
        signals["ecg"].astype(np.float32),
        signals["ppg"].astype(np.float32),
        signals["abp"].astype(np.float32),
        r_s[inside],
        abp_foot_s[inside],
        ppg_foot_s[inside],
        sbp[inside],
        dbp[inside],
        irregular,
        added,
    )


def _counts(person: Person) -> NDArray[np.int16]:
    """Convert the signals to WFDB's format 16, which keeps its lowest value for missing samples."""
    signals = np.column_stack([person.ecg, person.ppg, person.abp])
    counts = np.rint(signals * np.array(_GAINS, np.float32)).clip(-32767, 32767)
    return np.nan_to_num(counts, nan=-32768).astype(np.int16)


def write_cohort(folder: Path, subjects: int, minutes: float, seed: int = 0) -> None:
    """Write one WFDB record a person: `sim001`, `sim002` and so on."""
    import wfdb

    folder.mkdir(parents=True, exist_ok=True)
    for number in range(1, subjects + 1):
        person = simulate_person(number, minutes, seed)
        try:
            wfdb.wrsamp(
                person.subject,
                person.fs_hz,
                units=["mV", "NU", "mmHg"],
                sig_name=["II", "PLETH", "ABP"],
                d_signal=_counts(person),
                fmt=["16"] * 3,
                adc_gain=list(_GAINS),
                baseline=[0] * 3,
                comments=[
                    f"simulated: made by bpbench with seed {seed}; not a real person",
                    f"subject_id {person.subject}",
                ],
                write_dir=str(folder),
            )
        except OSError as error:
            if error.errno is None:
                # NumPy reports a full disk with no errno. One more byte raises the real error.
                with (folder / f"{person.subject}.dat").open("ab") as file:
                    file.write(b"\0")
            raise
