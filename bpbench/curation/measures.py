"""Everything that a recipe can judge, measured for each 5 s window of a stretch of signal."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from bpbench.arrays import FS_HZ, USUAL_PAT_S, WINDOW_SAMPLES, Indices, Samples
from bpbench.curation import context
from bpbench.curation.checks import Measures
from bpbench.curation.recipe import Recipe
from bpbench.signals import quality, shapes
from bpbench.signals.levels import Levels, equal_tops, window_levels
from bpbench.signals.pulses import CYCLE_REACH, FOOT_REACH, Pulses, find_feet, find_pulses
from bpbench.signals.qrs import Complexes, find_complexes
from bpbench.signals.quality import window_stats
from bpbench.sources.recording import Role

# A clamped line still creeps, and an ECG is still for most of every beat.
_STILLNESS = {"ecg": 0.01, "ppg": 0.015, "abp": 0.025}
_UNEVEN_CHANGE = 0.1
_HALF_COMPLEX = 16
_LARGEST = 1e12
_NO_RECIPE = Recipe("", {})


@dataclass(frozen=True)
class Analysis:
    levels: dict[Role, Levels]
    complexes: Complexes
    pulses: dict[Role, Pulses]
    measures: Measures
    """Named as in `checks.CHECKS`. NaN means that there were too few beats to tell."""


def _levels(signal: Samples, role: Role) -> Levels:
    """Marks as missing, in place, what is too large to be a measurement or to be squared."""
    with np.errstate(all="ignore"):
        levels = window_levels(signal, _STILLNESS[role])
    if (levels.high > _LARGEST).any() or (levels.low < -_LARGEST).any():
        signal[np.abs(signal) > _LARGEST] = np.nan
        return window_levels(signal, _STILLNESS[role])
    return levels


def _ecg_measures(complexes: Complexes, levels: Levels) -> Measures:
    windows, at = len(levels.low), complexes.r_peaks
    rr_s = window_stats(at, quality.intervals_s(at), windows)
    height = window_stats(at, complexes.height, windows)
    noise = window_stats(at, quality.noise_before(complexes.energy, at), windows).high
    changes = quality.interval_changes(at)
    change = window_stats(at, changes, windows)
    return {
        "hr_bpm": 60 / rr_s.mean,
        "irregularity": change.mean,
        "largest_change": change.high,
        "uneven_share": window_stats(
            at, (changes > _UNEVEN_CHANGE).astype(np.float32), windows
        ).mean,
        "ecg_beats": height.beats,
        "ecg_pause_s": quality.longest_pause_s(at, windows),
        "ecg_noise": np.fmax(noise, 0) / window_stats(at, complexes.strength, windows).mean,
        "ecg_swing": (levels.high - levels.low) / height.mean,
        "ecg_height_ratio": height.high / height.low,
        "ecg_interval_ratio": rr_s.high / rr_s.low,
    }


def _pulse_measures(
    signal: Samples, pulses: Pulses, levels: Levels, complexes: Complexes
) -> Measures:
    windows, at, r_peaks = len(levels.low), pulses.rises, complexes.r_peaks
    heights = signal[pulses.peaks] - signal[pulses.troughs]
    height = window_stats(at, heights, windows)
    interval_s = window_stats(at, quality.intervals_s(at), windows)
    caused = pulses.cause >= 0
    answered = np.zeros(len(r_peaks), np.float32)
    answered[pulses.cause[caused]] = 1
    false = window_stats(
        r_peaks,
        quality.false_beats(r_peaks, answered, complexes.strength, complexes.height),
        windows,
    )
    r_due = at - pulses.delays[at // WINDOW_SAMPLES]
    pulse_due = r_peaks + pulses.delays[r_peaks // WINDOW_SAMPLES]
    explained = quality.ignore_edge_beats(caused.astype(np.float32), at, r_due, _HALF_COMPLEX)
    answered = quality.ignore_edge_beats(answered, r_peaks, pulse_due, FOOT_REACH)
    on_time = np.where(quality.premature(r_peaks), np.float32(np.nan), answered)
    ripple = window_stats(
        pulses.peaks, quality.ripple(signal, pulses.troughs, pulses.peaks), windows
    )
    return {
        "beats": height.beats,
        "bpm": 60 / interval_s.mean,
        "pause_s": quality.longest_pause_s(at, windows),
        "rise_s": height.mean / window_stats(at, pulses.slope, windows).mean / FS_HZ,
        "likeness": quality.pulse_likeness(signal, at, windows),
        "swing": (levels.high - levels.low) / height.mean,
        "ripple": ripple.mean / height.mean,
        "ripple_spread": (ripple.high - ripple.low) / height.mean,
        "explained": window_stats(at, explained, windows).mean,
        "answered": window_stats(r_peaks, answered, windows).mean,
        "answered_on_time": np.fmin(window_stats(r_peaks, on_time, windows).mean, 1),
        "false_beats": (false.mean * false.beats).round(1),
        "height_ratio": height.high / height.low,
        "interval_ratio": interval_s.high / interval_s.low,
    }


def _arrival_s(ppg: Samples, pulses: Pulses, complexes: Complexes, windows: int) -> Samples:
    """Measure each window's pulse arrival time, to the foot (intersecting-tangent method)."""
    caused = (pulses.cause >= 0) & pulses.sure
    rises, r_peaks = pulses.rises[caused], complexes.r_peaks[pulses.cause[caused]]
    foot = rises - (ppg[rises] - ppg[pulses.troughs[caused]]) / pulses.slope[caused]
    return window_stats(rises, ((foot - r_peaks) / FS_HZ).astype(np.float32), windows).mean


def _pressure_measures(
    abp: Samples, pulses: Pulses, diastoles: Indices, levels: Levels
) -> Measures:
    windows, peaks, troughs = len(levels.low), pulses.peaks, pulses.troughs
    peak, trough = (window_stats(at, abp[at], windows) for at in (peaks, troughs))
    sbp, lowest, mean = peak.mean.round(2), trough.mean.round(2), levels.mean.round(2)
    dbp = window_stats(diastoles, abp[diastoles], windows).mean.round(2)
    ringing = shapes.ringing(abp, peaks, troughs)
    second_peaks = shapes.second_peaks(abp, peaks, troughs)
    return {
        "sbp": sbp,
        "dbp": dbp,
        "map": mean,
        "pp": (sbp - dbp).round(2),
        "abp_high": levels.high,
        "abp_low": levels.low,
        "abp_form": (mean - lowest) / (sbp - lowest),
        "dbp_jump": trough.jump,
        "sbp_dip": (peak.mean - peak.low) / (sbp - lowest),
        "abp_equal_tops": equal_tops(abp, levels.low, levels.high, peaks),
        "abp_ringing": np.fmax(window_stats(peaks, ringing, windows).mean, 0),
        "abp_second_peak": np.fmax(window_stats(peaks, second_peaks, windows).mean, 0),
    }


def _at_ceiling(abp: Samples, levels: Levels, ceiling: Samples | None) -> Samples:
    count = np.zeros(len(levels.high), np.float32)
    if ceiling is not None and (rows := levels.high >= ceiling).any():
        count[rows] = (abp.reshape(len(count), -1)[rows] >= ceiling[rows, None]).sum(axis=1)
    return count


def _allow_for_rhythm(measures: Measures, roles: Iterable[Role]) -> None:
    """Discount what the ECG's rhythm explains, so that the sick are not dropped as artefacts."""
    rr_s = np.fmax(60 / measures["hr_bpm"], 0)
    uneven = np.fmax(measures["uneven_share"], 0)
    for role in roles:
        measures[f"{role}_flat_s"] = np.fmax(
            measures[f"{role}_flat_s"] - (rr_s - 0.9).clip(0, 1), 0
        )
        measures[f"{role}_rise_s"] /= np.sqrt(rr_s)
        measures[f"{role}_likeness"] += 0.16 * uneven
        measures[f"{role}_swing"] /= 1 + 0.4 * uneven
    # A still ECG hides a beat only if it outlasts the time between two pulses.
    measures["ecg_flat_s"] = np.fmax(measures["ecg_flat_s"] - measures["ppg_pause_s"].clip(0, 2), 0)
    if "dbp_jump" in measures:
        measures["sbp_dip"] *= ~(measures["largest_change"] > _UNEVEN_CHANGE)
        measures["dbp_jump"] /= 1 + 3 * np.fmax(measures["largest_change"], 0).clip(0, 0.4)
    # Tall P and T waves and a wandering baseline are harmless where the pulse confirms every beat.
    confirmed = (measures["ppg_answered"] == 1) & (measures["ppg_explained"] == 1)
    for name in ("ecg_noise", "ecg_swing"):
        measures[name] /= np.where(confirmed, np.float32(1.7), np.float32(1))


def analyse(
    signals: Mapping[Role, Samples], recipe: Recipe = _NO_RECIPE, ceiling: Samples | None = None
) -> Analysis:
    """Measure signals at 125 Hz that are a whole number of windows long. ABP may be absent.

    `ceiling` is where the pressure's converter ends, in each window.
    """
    levels = {role: _levels(signal, role) for role, signal in signals.items()}
    windows, ppg, abp = len(levels["ecg"].low), signals["ppg"], signals.get("abp")
    complexes = find_complexes(signals["ecg"])
    usual_s = recipe.usual_pat_s or USUAL_PAT_S
    pulses: dict[Role, Pulses] = {"ppg": find_pulses(ppg, complexes.r_peaks, FOOT_REACH, usual_s)}
    if abp is not None:
        pulses["abp"] = find_pulses(abp, complexes.r_peaks, CYCLE_REACH)
    with np.errstate(all="ignore"):
        paced = complexes.ecg is not signals["ecg"]
        measures = _ecg_measures(
            complexes, _levels(complexes.ecg, "ecg") if paced else levels["ecg"]
        )
        for role, train in pulses.items():
            of_role = _pulse_measures(signals[role], train, levels[role], complexes)
            measures |= {f"{role}_{name}": values for name, values in of_role.items()}
        measures["pat_s"] = _arrival_s(ppg, pulses["ppg"], complexes, windows)
        measures["hr_difference_bpm"] = abs(
            measures["hr_bpm"].round() - measures["ppg_bpm"].round()
        )
        for role, level in levels.items():
            measures[f"{role}_missing"] = np.isnan(level.mean).astype(np.float32)
            measures[f"{role}_flat_s"] = level.flat_s
            measures[f"{role}_clipped_s"] = level.clipped_s
        measures |= context.identity_measures(signals, measures)
        if abp is not None:
            train = pulses["abp"]
            if recipe.dbp_at == "foot":
                feet = find_feet(abp, train.rises, train.troughs, train.slope)
                pulses["abp"] = replace(train, troughs=feet)
            measures |= _pressure_measures(abp, train, pulses["abp"].troughs, levels["abp"])
            measures["abp_at_ceiling"] = _at_ceiling(abp, levels["abp"], ceiling)
            measures |= context.copy_measures(signals, pulses, levels["ppg"], measures)
            measures |= context.passing_measures(measures)
        _allow_for_rhythm(measures, pulses)
    return Analysis(levels, complexes, pulses, measures)
