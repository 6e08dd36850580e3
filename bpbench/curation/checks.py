"""The checks that a recipe can switch on. A window is dropped for the first one that it fails."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import Mask, Samples
from bpbench.sources.recording import ROLES

Measures = dict[str, NDArray[Any]]
"""By name, one value for each window."""
Bounds = tuple[float | None, float | None]
"""Both ends are allowed. None leaves an end open."""

REASONS = {
    "kept": "passed every check",
    "no_signal": "a gap, or not all the signals were recorded",
    "outside_span": "outside the part of the record that the recipe uses",
    "missing": "a sample is marked invalid",
    "wrong_ecg": "the ECG is a pulse wave, not an ECG",
    "wrong_ppg": "the PPG is full of noise or hum, or is another signal",
    "inverted_ppg": "the PPG is upside down",
    "flush": "the pressure is far above any real systolic pressure",
    "zeroing": "the pressure is near zero",
    "flat_abp": "the pressure is flat, or has no pulse",
    "flat_ppg": "the PPG is flat",
    "flat_ecg": "the ECG is flat",
    "clipped_abp": "the pressure is clipped",
    "saturated_ppg": "the PPG is clipped",
    "saturated_ecg": "the ECG is clipped",
    "no_beats": "too few beats, or a long pause",
    "sbp_range": "systolic pressure is out of bounds",
    "dbp_range": "diastolic pressure is out of bounds",
    "pp_range": "pulse pressure is out of bounds",
    "not_arterial": "the pressure wave is not shaped like an arterial pulse",
    "damped_abp": "the pressure rises too slowly",
    "ringing_abp": "the pressure overshoots and rings",
    "balloon_pump": "each pulse has a second peak, as from a balloon pump",
    "abp_motion": "the pressure's pulses are disturbed",
    "ppg_motion": "the PPG's pulses are disturbed",
    "ecg_noise": "the ECG is disturbed",
    "unmatched_beats": "the signals do not show the same beats",
    "heart_rate": "the heart rate is out of bounds",
    "false_beats": "a T wave, a spike or a glitch was mistaken for a beat",
    "passing_artefact": "a cuff or a damped line shrinks the pulses for a while",
    "uneven_beats": "the beats differ in height or spacing",
    "repeat": "the same samples are in an earlier record",
    "over_cap": "its subject has more windows than the suite keeps",
    "no_reading": "the signal is usable, but no cuff reading is near in time",
    "abp_below_scale": "low pressures fall below what the file can store",
    "abp_above_scale": "high pressures rise above what the file can store",
}
"""A shard stores a reason as its position here, beside the list of names."""


@dataclass(frozen=True)
class Check:
    key: str
    """Its name in a recipe."""
    reason: str
    measures: tuple[str, ...]
    form: Literal["min", "max", "range"]
    needs: frozenset[str]
    """What it needs beside the signal that each measure is named after. `label` stands for an SBP
    and a DBP, whether they come from an arterial line or from a reading."""

    def applies(self, measure: str, available: Collection[str]) -> bool:
        own = {measure.partition("_")[0]} & set(ROLES)
        return (self.needs | own) <= set(available)


def _check(key: str, reason: str, *measures: str, needs: str = "") -> Check:
    (form, _, measure), needed = key.partition("_"), frozenset(needs.split())
    if form in ("min", "max"):
        return Check(key, reason, measures or (measure,), "min" if form == "min" else "max", needed)
    return Check(key, reason, measures or (key,), "range", needed)


CHECKS = (
    _check("max_missing", "abp_below_scale", "abp_below_scale"),
    _check("max_missing", "abp_above_scale", "abp_above_scale"),
    _check("max_missing", "missing", "ecg_missing", "ppg_missing", "abp_missing"),
    _check("max_abp_ppg_correlation", "wrong_ppg"),
    _check("max_abp_behind_ppg_s", "wrong_ppg", needs="ecg"),
    _check("max_ppg_sharpness", "wrong_ppg"),
    _check("min_ecg_sharpness", "wrong_ecg"),
    _check("min_ppg_uprightness", "inverted_ppg"),
    _check("max_abp", "flush", "abp_high"),
    _check("min_abp", "zeroing", "abp_low"),
    _check("max_abp_flat_s", "flat_abp"),
    _check("max_ppg_flat_s", "flat_ppg"),
    _check("max_ecg_flat_s", "flat_ecg"),
    _check("max_abp_clipped_s", "clipped_abp"),
    _check("max_abp_at_ceiling", "clipped_abp"),
    _check("max_abp_equal_tops", "clipped_abp"),
    _check("max_ppg_clipped_s", "saturated_ppg"),
    _check("max_ecg_clipped_s", "saturated_ecg"),
    _check("min_beats", "no_beats", "ecg_beats", "ppg_beats", "abp_beats"),
    _check("max_pause_s", "no_beats", "ecg_pause_s", "ppg_pause_s", "abp_pause_s"),
    _check("sbp", "sbp_range", needs="label"),
    _check("dbp", "dbp_range", needs="label"),
    _check("pp", "pp_range", needs="label"),
    _check("max_abp_ringing", "ringing_abp"),
    _check("max_abp_second_peak", "balloon_pump"),
    _check("abp_form", "not_arterial"),
    _check("max_abp_rise_s", "damped_abp"),
    _check("min_abp_likeness", "abp_motion"),
    _check("max_abp_swing", "abp_motion"),
    _check("max_abp_ripple", "abp_motion"),
    _check("max_abp_ripple_spread", "abp_motion"),
    _check("max_dbp_jump", "abp_motion", needs="abp"),
    _check("min_ppg_likeness", "ppg_motion"),
    _check("max_ppg_swing", "ppg_motion"),
    _check("max_ppg_ripple", "ppg_motion"),
    _check("max_ecg_noise", "ecg_noise"),
    _check("max_ecg_swing", "ecg_noise"),
    # With no ECG, the pressure's pulses are matched to the PPG's.
    _check("min_explained", "unmatched_beats", "ppg_explained", needs="ecg"),
    _check("min_explained", "unmatched_beats", "abp_explained"),
    _check("min_answered", "unmatched_beats", "ppg_answered", needs="ecg"),
    _check("min_answered", "unmatched_beats", "abp_answered"),
    _check("min_answered_on_time", "unmatched_beats", "ppg_answered_on_time", needs="ecg"),
    _check("min_answered_on_time", "unmatched_beats", "abp_answered_on_time"),
    _check("max_hr_difference_bpm", "unmatched_beats", needs="ecg"),
    _check("hr_bpm", "heart_rate"),
    _check("max_false_beats", "false_beats", "ppg_false_beats", needs="ecg"),
    _check("max_abp_regrowth", "passing_artefact"),
    _check("max_abp_damping", "passing_artefact"),
    _check("max_sbp_dip", "passing_artefact", needs="abp"),
    _check("max_height_ratio", "uneven_beats", "ecg_height_ratio", "ppg_height_ratio"),
    _check("max_interval_ratio", "uneven_beats", "ecg_interval_ratio", "ppg_interval_ratio"),
)

ALWAYS: dict[str, Bounds] = {
    "max_missing": (None, 0),
    "min_beats": (2, None),
    "sbp": (None, None),
    "dbp": (None, None),
}
"""Without these a window has no label, so no recipe can turn them off."""
FIXED = ("max_missing", "min_beats")
"""Those of them that are no keys of a recipe, since their limits cannot be changed either."""


@dataclass(frozen=True)
class Test:
    """One measure against one check's bounds."""

    check: Check
    measure: str
    bounds: Bounds


@dataclass(frozen=True)
class CheckSet:
    """A recipe's tests in order, as columns, so that all are made in one step."""

    tests: tuple[Test, ...]
    low: Samples
    high: Samples
    codes: NDArray[np.uint8]

    def passed(self, measures: Mapping[str, Samples]) -> Mask:
        """(tests, windows). A value of NaN fails."""
        values = np.array([measures[test.measure] for test in self.tests], np.float32)
        return (values >= self.low) & (values <= self.high)

    def reasons(self, measures: Mapping[str, Samples]) -> NDArray[np.uint8]:
        """The reason code of each window; 0 if it is kept."""
        passed = self.passed(measures)
        return self.codes[passed.argmin(axis=0)] * ~passed.all(axis=0)


@cache
def reason_code(reason: str) -> int:
    return list(REASONS).index(reason)


def make_check_set(
    limits: Mapping[str, Bounds], roles: Collection[str] = ROLES, has_readings: bool = False
) -> CheckSet:
    """Return those of a recipe's tests that can be made on these signals."""
    label = ["label"] if has_readings or "abp" in roles else []
    return _cached_check_set(tuple(limits.items()), frozenset([*roles, *label]))


@cache
def _cached_check_set(given: tuple[tuple[str, Bounds], ...], available: frozenset[str]) -> CheckSet:
    limits = dict(given)
    tests = tuple(
        Test(check, measure, bounds)
        for check in CHECKS
        if (bounds := limits.get(check.key, ALWAYS.get(check.key)))
        for measure in check.measures
        if check.applies(measure, available)
    )
    ends = np.array([test.bounds for test in tests], np.float32)
    low, high = np.where(np.isnan(ends), np.array([-np.inf, np.inf], np.float32), ends).T[
        :, :, None
    ]
    codes = np.array([reason_code(test.check.reason) for test in tests], np.uint8)
    return CheckSet(tests, low, high, codes)
