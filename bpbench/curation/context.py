"""Measures of what a window cannot show alone: a misnamed channel, or a passing artefact."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bpbench.arrays import FS_HZ, WINDOW_SAMPLES, Indices, Mask, Samples
from bpbench.curation.checks import Measures
from bpbench.signals import neighbours, shapes
from bpbench.signals.levels import Levels
from bpbench.signals.neighbours import running_median
from bpbench.signals.pulses import Pulses, find_pulses
from bpbench.signals.qrs import Complexes, find_complexes
from bpbench.signals.quality import pulse_likeness
from bpbench.sources.recording import Role

Beats = tuple[Complexes | None, Indices, dict[Role, Pulses]]
"""The QRS complexes, the beats with which pulses are paired, and those pulses."""


class Layout:
    """How the signals of `analyse` are laid out: here, as one stretch.

    `predict` lays many stretches end to end, with missing windows between them. A step for which
    such a gap is not the same as the signal's end must go through one of these methods.
    """

    find_complexes, find_pulses = staticmethod(find_complexes), staticmethod(find_pulses)

    def beats(
        self, find: Callable[[Mapping[Role, Samples]], Beats], signals: Mapping[Role, Samples]
    ) -> Beats:
        return find(signals)

    def by_beats(self, step: Callable[..., Any], beats: Indices, *values: Samples) -> Any:
        """Run a step from values for each beat to a value for each beat."""
        return step(beats, *values)

    def by_windows(self, step: Callable[..., Samples], *values: Any) -> Samples:
        """Run a step from values for each window, or for each sample, to the like."""
        return step(*values)

    def at_beats(
        self, step: Callable[..., Samples], signal: Samples, *positions: Indices
    ) -> Samples:
        """Run a step from a signal and positions in it to a value for each position."""
        return step(signal, *positions)

    def likeness(self, signal: Samples, rises: Indices, detrend: bool) -> Samples:
        return pulse_likeness(signal, rises, len(signal) // WINDOW_SAMPLES, detrend)


def identity_measures(signals: Mapping[Role, Samples], measures: Measures) -> Measures:
    """Measure whether each channel is what its name says, ignoring noise and flat lines."""
    ppg_sharpness, uprightness = shapes.outline(signals["ppg"])
    pulsing = (measures["ppg_likeness"] > 0.8) & (measures["ppg_beats"] >= 2)

    def usual(values: Samples, informative: Mask, default: float) -> Samples:
        uninformative = ~informative & ~np.isnan(values)
        return running_median(np.where(uninformative, np.float32(default), values), default)

    identity = {
        "ppg_sharpness": usual(ppg_sharpness, pulsing, 0.0),
        "ppg_uprightness": usual(uprightness, pulsing, 0.0),
    }
    if "ecg" in signals:
        beating = measures["ecg_beats"] >= 2
        identity["ecg_sharpness"] = usual(shapes.outline(signals["ecg"])[0], beating, 1.0)
    return identity


def copy_measures(
    signals: Mapping[Role, Samples],
    pulses: Mapping[Role, Pulses],
    ppg: Levels,
    measures: Measures,
    layout: Layout,
) -> Measures:
    """Whether the pressure was put where the PPG belongs."""
    lags = pulses["ppg"].delays - pulses["abp"].delays
    like_pressure = (ppg.low > 20) & (ppg.low < 130) & (ppg.high > ppg.low + 15) & (ppg.high < 270)
    quicker = measures["ppg_rise_s"] < measures["abp_rise_s"]
    lead_s = np.where(like_pressure & quicker, -lags / FS_HZ, 0).astype(np.float32)
    copy = shapes.best_correlation(signals["ppg"], signals["abp"], lags)
    behind_s = layout.by_windows(lambda values: running_median(values, 0.0), lead_s)
    return {"abp_ppg_correlation": copy, "abp_behind_ppg_s": behind_s}


def passing_measures(measures: Measures, answered: Samples, layout: Layout) -> Measures:
    """Whether something shrinks the pressure's pulses for a while, though the heart beats on.

    `answered` is the share of beats with a pulse. A window needs all of them to serve as a model.
    """
    pp, dbp, bpm = measures["pp"], measures["dbp"], measures["hr_bpm"]
    lost = (measures["abp_pause_s"] > 2.5) | (measures["abp_flat_s"] > 1.5) | ~(pp > 10)
    lost[2:] |= pp[2:] < 0.45 * pp[:-2]
    pause_s = measures.get("ecg_pause_s", measures["ppg_pause_s"])
    beating = (pause_s < 2) & (bpm < 150) & (measures["abp_missing"] == 0)
    pulsing = (measures["abp_likeness"] > 0.9) & ~lost
    sound = pulsing & (measures["abp_swing"] < 1.5) & (answered == 1)
    return {
        "abp_regrowth": layout.by_windows(
            neighbours.regrowth,
            np.where(pulsing, measures["sbp"], np.float32(np.nan)),
            lost & beating,
        ),
        "abp_damping": layout.by_windows(
            neighbours.damping, pp, dbp, measures["abp_rise_s"], bpm, sound
        ),
    }
