"""Everything that a recipe can judge, measured for each 5 s window of a stretch of signal."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from bpbench.arrays import FS_HZ, USUAL_PAT_S, WINDOW_S, WINDOW_SAMPLES, Indices, Samples
from bpbench.curation import context
from bpbench.curation.checks import Measures
from bpbench.curation.context import Beats, Layout
from bpbench.curation.recipe import Recipe
from bpbench.signals import quality, shapes
from bpbench.signals.fir import smoothed
from bpbench.signals.levels import Levels, equal_tops, out_of_range, window_levels
from bpbench.signals.pulses import (
    CYCLE_REACH,
    FOOT_REACH,
    Pulses,
    WeakWaves,
    find_feet,
)
from bpbench.signals.qrs import Complexes
from bpbench.signals.quality import window_stats
from bpbench.sources.recording import Role

# A clamped line still creeps, and an ECG is still for most of every beat.
_STILLNESS = {"ecg": 0.01, "ppg": 0.015, "abp": 0.025}
_UNEVEN_CHANGE = 0.1
# Detrending also hides some motion, so the unlikeness that remains counts for more. With these
# weights, about as much modelled motion passes as under version 2 (benchmarks/ward_faults.py).
_DETRENDED_WEIGHT = {"ppg": 1.7, "abp": 1.3}
_LEAST_PULSE_MMHG = 5
_HALF_COMPLEX = 16
_PPG_LAG = round(0.8 * FS_HZ)
"""With no ECG, a beat is placed this long before its PPG pulse, and so before its pressure's.

It is placed earlier still if the monitor delays the PPG by more, as `usual_pat_s` tells.
"""
_HISS_SAMPLES = 1.3
_LARGEST = 1e12
_NO_RECIPE = Recipe("", {})
_ONE_STRETCH = Layout()


@dataclass(frozen=True)
class Analysis:
    levels: dict[Role, Levels]
    complexes: Complexes | None
    pulses: dict[Role, Pulses]
    measures: Measures
    """Named as in `checks.CHECKS`. NaN means that there were too few beats to tell."""

    @property
    def beats(self) -> dict[str, Indices]:
        """Return the positions of the beats, named as a shard stores them."""
        none, abp = np.empty(0, np.int64), self.pulses.get("abp")
        return {
            "r_peaks": self.complexes.r_peaks if self.complexes else none,
            "ppg_peaks": self.pulses["ppg"].peaks,
            "abp_peaks": abp.peaks if abp else none,
            "abp_troughs": abp.troughs if abp else none,
        }


def _levels(signal: Samples, role: Role, has_diastole: bool = False) -> Levels:
    """Marks as missing, in place, what is too large to be a measurement or to be squared."""
    with np.errstate(all="ignore"):
        levels = window_levels(signal, _STILLNESS[role], has_diastole)
    if (levels.high > _LARGEST).any() or (levels.low < -_LARGEST).any():
        signal[np.abs(signal) > _LARGEST] = np.nan
        return window_levels(signal, _STILLNESS[role], has_diastole)
    return levels


def _rhythm_measures(beats: Indices, windows: int) -> Measures:
    changes = quality.interval_changes(beats)
    change = window_stats(beats, changes, windows)
    uneven = (changes > _UNEVEN_CHANGE).astype(np.float32)
    return {
        "hr_bpm": 60 / window_stats(beats, quality.intervals_s(beats), windows).mean,
        "irregularity": change.mean,
        "largest_change": change.high,
        "uneven_share": window_stats(beats, uneven, windows).mean,
    }


def _ecg_measures(complexes: Complexes, levels: Levels, layout: Layout) -> Measures:
    windows, at = len(levels.low), complexes.r_peaks
    rr_s = window_stats(at, quality.intervals_s(at), windows)
    height = window_stats(at, complexes.height, windows)
    noise = window_stats(
        at, layout.at_beats(quality.noise_before, complexes.energy, at), windows
    ).high
    return {
        "ecg_beats": height.beats,
        "ecg_pause_s": quality.longest_pause_s(at, windows),
        "ecg_noise": np.fmax(noise, 0) / window_stats(at, complexes.strength, windows).mean,
        "ecg_swing": (levels.high - levels.low) / height.mean,
        "ecg_height_ratio": height.high / height.low,
        "ecg_interval_ratio": rr_s.high / rr_s.low,
    }


def _pulse_measures(
    signal: Samples, smooth: Samples, pulses: Pulses, levels: Levels, layout: Layout
) -> Measures:
    windows, at = len(levels.low), pulses.rises
    heights = signal[pulses.peaks] - signal[pulses.troughs]
    height = window_stats(at, heights, windows)
    interval_s = window_stats(at, quality.intervals_s(at), windows)
    ripple = window_stats(
        pulses.peaks, quality.ripple(smooth, pulses.troughs, pulses.peaks), windows
    )
    return {
        "beats": height.beats,
        "bpm": 60 / interval_s.mean,
        "pause_s": quality.longest_pause_s(at, windows),
        "rise_s": height.mean / window_stats(at, pulses.slope, windows).mean / FS_HZ,
        "likeness": layout.likeness(signal, at, False),
        "swing": (levels.high - levels.low) / height.mean,
        "ripple": ripple.mean / height.mean,
        "ripple_spread": (ripple.high - ripple.low) / height.mean,
        "height_ratio": height.high / height.low,
        "interval_ratio": interval_s.high / interval_s.low,
    }


def _pairing_measures(
    pulses: Pulses, beats: Indices, complexes: Complexes | None, windows: int, layout: Layout
) -> Measures:
    """Measure how well the pulses follow the `beats` that they were paired with."""
    at, caused = pulses.rises, pulses.cause >= 0
    answered = np.zeros(len(beats), np.float32)
    answered[pulses.cause[caused]] = 1
    measures = {}
    if complexes:
        marks = layout.by_beats(
            quality.false_beats, beats, answered, complexes.strength, complexes.height
        )
        false = window_stats(beats, marks, windows)
        measures["false_beats"] = (false.mean * false.beats).round(1)
    beat_due = at - pulses.delays[at // WINDOW_SAMPLES]
    pulse_due = beats + pulses.delays[beats // WINDOW_SAMPLES]
    explained = quality.ignore_edge_beats(caused.astype(np.float32), at, beat_due, _HALF_COMPLEX)
    # An early beat's pulse may be too weak to reach the finger.
    explained[pulses.early & ~caused] = np.nan
    answered = quality.ignore_edge_beats(answered, beats, pulse_due, FOOT_REACH)
    on_time = np.where(layout.by_beats(quality.premature, beats), np.float32(np.nan), answered)
    return measures | {
        "explained": window_stats(at, explained, windows).mean,
        "answered": window_stats(beats, answered, windows).mean,
        "answered_on_time": np.fmin(window_stats(beats, on_time, windows).mean, 1),
    }


def _arrival_s(ppg: Samples, pulses: Pulses, complexes: Complexes, windows: int) -> Samples:
    """Measure each window's pulse arrival time, to the foot (intersecting-tangent method)."""
    caused = (pulses.cause >= 0) & pulses.sure
    rises, r_peaks = pulses.rises[caused], complexes.r_peaks[pulses.cause[caused]]
    foot = rises - (ppg[rises] - ppg[pulses.troughs[caused]]) / pulses.slope[caused]
    return window_stats(rises, ((foot - r_peaks) / FS_HZ).astype(np.float32), windows).mean


def _pressure_measures(
    abp: Samples, pulses: Pulses, diastoles: Indices, levels: Levels, layout: Layout
) -> Measures:
    windows, peaks, troughs = len(levels.low), pulses.peaks, pulses.troughs
    peak, trough = (window_stats(at, abp[at], windows) for at in (peaks, troughs))
    sbp, lowest, mean = peak.mean.round(2), trough.mean.round(2), levels.mean.round(2)
    dbp = window_stats(diastoles, abp[diastoles], windows).mean.round(2)
    ringing = layout.at_beats(shapes.ringing, abp, peaks, troughs)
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


def _lost_pressure_measures(abp: Samples, levels: Levels, measures: Measures) -> Measures:
    """Measure whether the line has no pulse, and whether it left its converter's range."""
    # Stillness is judged against a window's range, which on a dead line is only that of its noise.
    pulse = np.fmin(measures["pp"], levels.high - levels.low)
    is_noise = (pulse < 2 * _LEAST_PULSE_MMHG) & (measures["abp_likeness"] < 0.8)
    dead_s = ((pulse < _LEAST_PULSE_MMHG) | is_noise) * np.float32(WINDOW_S)
    side = out_of_range(abp, levels.low, levels.high, levels.mean)
    return {
        "abp_flat_s": np.fmax(measures["abp_flat_s"], dead_s),
        "abp_below_scale": (side < 0).astype(np.float32),
        "abp_above_scale": (side > 0).astype(np.float32),
    }


def _allow_for_diastoles(
    measures: Measures, role: Role, levels: Levels, longest_s: Samples
) -> None:
    """Discount what a long cycle explains: a still diastole, and a low mean pressure."""
    rr_s = np.fmax(60 / measures["hr_bpm"], 0)
    usual_s = np.fmax(rr_s - 0.9, 0).clip(0, 1)
    # With the standard limit, the longest cycle may rest at the floor for all but 0.4 s of systole.
    at_floor_s = np.fmax(usual_s, longest_s - 1.1)
    unexplained_s = np.fmax(levels.flat_s - at_floor_s, levels.raised_flat_s - usual_s)
    measures[f"{role}_flat_s"] = np.fmax(unexplained_s, 0)
    if role == "abp":
        # One pulse's area is spread over the whole cycle. The usual form is about a third.
        form = measures["abp_form"]
        measures["abp_form"] = np.maximum(form, np.minimum(form * rr_s, 1 / 3))


def _allow_for_filling(
    measures: Measures, role: Role, signal: Samples, pulses: Pulses, change: Samples, layout: Layout
) -> None:
    """Discount what uneven filling explains, in the windows whose beats are uneven.

    An early beat's pulse is small, and rides on the fall of the one before it. The pulse after a
    longer interval is tall, so it sets the scale for the window's range.
    """
    uneven, windows = change > _UNEVEN_CHANGE, len(change)
    inside = uneven[pulses.rises // WINDOW_SAMPLES]
    at, is_filled = pulses.rises[inside], quality.well_filled(pulses.rises)[inside]
    heights = signal[pulses.peaks[inside]] - signal[pulses.troughs[inside]]
    tallest = window_stats(at[is_filled], heights[is_filled], windows).high
    scale = np.fmax(tallest / window_stats(at, heights, windows).mean, 1)
    measures[f"{role}_swing"] /= scale
    measures[f"{role}_ripple_spread"] /= scale
    if role == "abp":
        # A poorly filled heart also ejects for a shorter time, which narrows the pressure's pulse.
        measures["abp_likeness"] += 0.12 * np.fmax(measures["uneven_share"], 0)
        measures["sbp_dip"] *= change < 2 * _UNEVEN_CHANGE
        measures["dbp_jump"] /= 1 + 3 * change.clip(0, 0.4)
    detrended = 1 - _DETRENDED_WEIGHT[role] * (1 - layout.likeness(signal, at, True))
    measures[f"{role}_likeness"] = np.fmax(measures[f"{role}_likeness"], detrended)


def _allow_for_rhythm(
    measures: Measures,
    signals: Mapping[Role, Samples],
    levels: Mapping[Role, Levels],
    beats: Indices,
    pulses: Mapping[Role, Pulses],
    layout: Layout,
) -> None:
    """Discount what the rhythm explains, so that the sick are not dropped as artefacts."""
    for role, train in pulses.items():
        longest_s, change = quality.rhythm_at_pulses(beats, train.delays)
        if role == "ppg" and "ecg" not in signals:
            longest_s[:] = 0  # A PPG that stands still makes its own long interval.
        _allow_for_diastoles(measures, role, levels[role], longest_s)
        _allow_for_filling(measures, role, signals[role], train, change, layout)


def _finish_as_version_2(
    measures: Measures, smooth: Mapping[Role, Samples], roles: Iterable[Role], layout: Layout
) -> None:
    """Add the context, and then discount by the mean interval and the share of uneven beats."""
    measures |= context.identity_measures(smooth, measures)
    if "abp" in smooth:
        measures |= context.passing_measures(measures, measures["abp_answered"], layout)
        measures["abp_below_scale"] = measures["abp_above_scale"] = 0 * measures["abp_missing"]
    uneven = np.fmax(measures["uneven_share"], 0)
    still_s = (np.fmax(60 / measures["hr_bpm"], 0) - 0.9).clip(0, 1)
    for role in roles:
        measures[f"{role}_flat_s"] = np.fmax(measures[f"{role}_flat_s"] - still_s, 0)
        measures[f"{role}_likeness"] += 0.16 * uneven
        measures[f"{role}_swing"] /= 1 + 0.4 * uneven
    if "dbp_jump" in measures:
        measures["sbp_dip"] *= ~(measures["largest_change"] > _UNEVEN_CHANGE)
        measures["dbp_jump"] /= 1 + 3 * np.fmax(measures["largest_change"], 0).clip(0, 0.4)


def _allow_for_pulses(measures: Measures) -> None:
    """Discount what the PPG shows to be harmless in the ECG."""
    # A still ECG hides a beat only if it outlasts the time between two pulses.
    measures["ecg_flat_s"] = np.fmax(measures["ecg_flat_s"] - measures["ppg_pause_s"].clip(0, 2), 0)
    # Tall P and T waves and a wandering baseline are harmless where the pulse confirms every beat.
    confirmed = (measures["ppg_answered"] == 1) & (measures["ppg_explained"] == 1)
    for name in ("ecg_noise", "ecg_swing"):
        measures[name] /= np.where(confirmed, np.float32(1.7), np.float32(1))


def _find_beats(signals: Mapping[Role, Samples], recipe: Recipe, layout: Layout) -> Beats:
    """Return the QRS complexes, the beats with which pulses are paired, and those pulses.

    With no ECG, the PPG's own pulses are the beats. The pressure never helps to find them.
    """
    complexes = layout.find_complexes(signals["ecg"]) if "ecg" in signals else None
    beats = complexes.r_peaks if complexes else np.empty(0, np.int64)
    usual_s = recipe.usual_pat_s or USUAL_PAT_S
    weak_waves: WeakWaves = "by_ecg" if complexes else "by_shape"
    lag = max(_PPG_LAG, round(usual_s[1] * FS_HZ))
    if recipe.curation_version == 2:
        weak_waves, lag = "as_found", _PPG_LAG
    ppg = layout.find_pulses(signals["ppg"], beats, FOOT_REACH, usual_s, weak_waves)
    if not complexes:
        beats = ppg.rises[ppg.rises >= lag] - lag
        ppg = ppg._replace(delays=np.full_like(ppg.delays, lag))
    pulses: dict[Role, Pulses] = {"ppg": ppg}
    if "abp" in signals:
        pulses["abp"] = layout.find_pulses(
            signals["abp"], beats, CYCLE_REACH, USUAL_PAT_S, weak_waves
        )
    return complexes, beats, pulses


def analyse(
    signals: Mapping[Role, Samples],
    recipe: Recipe = _NO_RECIPE,
    ceiling: Samples | None = None,
    layout: Layout = _ONE_STRETCH,
) -> Analysis:
    """Measure signals at 125 Hz that are a whole number of windows long. Only the PPG is needed.

    `ceiling` is where the pressure's converter ends, in each window.
    """
    is_version_2 = recipe.curation_version == 2
    levels = {
        role: _levels(signal, role, role != "ecg" and not is_version_2)
        for role, signal in signals.items()
    }
    windows, ppg, abp = len(levels["ppg"].low), signals["ppg"], signals.get("abp")
    complexes, beats, pulses = layout.beats(lambda each: _find_beats(each, recipe, layout), signals)
    # With no arterial line, the PPG may be a bare sensor's, whose hiss no monitor has filtered.
    smooth = {**signals}
    if abp is None:
        smooth["ppg"] = layout.by_windows(lambda each: smoothed(each, _HISS_SAMPLES), ppg)
    with np.errstate(all="ignore"):
        measures = _rhythm_measures(beats if complexes else pulses["ppg"].rises, windows)
        for role, train in pulses.items():
            of_role = _pulse_measures(signals[role], smooth[role], train, levels[role], layout)
            if complexes or role != "ppg":
                of_role |= _pairing_measures(train, beats, complexes, windows, layout)
            measures |= {f"{role}_{name}": values for name, values in of_role.items()}
        for role, level in levels.items():
            measures[f"{role}_missing"] = np.isnan(level.mean).astype(np.float32)
            measures[f"{role}_flat_s"] = level.flat_s
            measures[f"{role}_clipped_s"] = level.clipped_s
        if complexes:
            paced = complexes.ecg is not signals["ecg"]
            ecg_levels = _levels(complexes.ecg, "ecg") if paced else levels["ecg"]
            measures |= _ecg_measures(complexes, ecg_levels, layout)
            measures["pat_s"] = _arrival_s(ppg, pulses["ppg"], complexes, windows)
            rates = measures["hr_bpm"].round(), measures["ppg_bpm"].round()
            measures["hr_difference_bpm"] = abs(rates[0] - rates[1])
            _allow_for_pulses(measures)
        else:
            measures["pat_s"] = np.full(windows, np.nan, np.float32)
        if abp is not None:
            train = pulses["abp"]
            if recipe.dbp_at == "foot":
                feet = find_feet(abp, train.rises, train.troughs, train.slope)
                pulses["abp"] = train._replace(troughs=feet)
            measures |= _pressure_measures(abp, train, pulses["abp"].troughs, levels["abp"], layout)
            measures["abp_at_ceiling"] = _at_ceiling(abp, levels["abp"], ceiling)
            measures |= context.copy_measures(signals, pulses, levels["ppg"], measures, layout)
        if is_version_2:
            _finish_as_version_2(measures, smooth, pulses, layout)
        else:
            # This comes first, so that a clean irregular window can vouch for its neighbours.
            _allow_for_rhythm(measures, signals, levels, beats, pulses, layout)
            measures |= context.identity_measures(smooth, measures)
            if abp is not None:
                measures |= context.passing_measures(
                    measures, measures["abp_answered_on_time"], layout
                )
                measures |= _lost_pressure_measures(abp, levels["abp"], measures)
        for role in pulses:
            # A slower heart has a slower upstroke.
            measures[f"{role}_rise_s"] /= np.sqrt(np.fmax(60 / measures["hr_bpm"], 0))
    return Analysis(levels, complexes, pulses, measures)
