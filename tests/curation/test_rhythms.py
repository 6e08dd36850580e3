"""Slow and irregular rhythms stay in, and the faults that resemble them stay out."""

import numpy as np
import pytest

from bpbench.curation.measures import analyse
from bpbench.sources.simulator import ecg_mv
from tests.support import faults
from tests.support.curating import curate_folder, reasons_of, simulated
from tests.support.rhythms import RHYTHMS, in_rhythm

WITH_ECG, NO_ECG = ("ecg", "ppg", "abp"), ("ppg", "abp")
TIME_S = np.arange(7500) / 125


def only(signals, roles):
    return {role: signals[role].astype(np.float32) for role in roles}


@pytest.mark.parametrize("roles", [WITH_ECG, NO_ECG, ("ppg",)], ids="+".join)
@pytest.mark.parametrize("rhythm", RHYTHMS)
def test_clean_windows_are_kept_in_any_rhythm(rhythm, roles):
    reasons = np.array([reasons_of(only(in_rhythm(rhythm, n), roles))[1:-1] for n in range(1, 13)])
    assert (reasons == "kept").mean() > (0.8 if rhythm == "bigeminy" else 0.9)


@pytest.mark.parametrize("rhythm", ["fibrillation", "fast fibrillation", "ectopic beats"])
def test_weak_pulses_count_in_the_label_with_or_without_an_ecg(rhythm):
    people = [in_rhythm(rhythm, number) for number in range(1, 7)]
    with_ecg, without = (
        np.array([analyse(only(signals, roles)).measures["sbp"][1:-1] for signals in people])
        for roles in (WITH_ECG, NO_ECG)
    )
    assert (abs(with_ecg - without) < 3).mean() > 0.95


@pytest.mark.parametrize("roles", [WITH_ECG, NO_ECG], ids="+".join)
@pytest.mark.parametrize("fault", [faults.abp_motion, faults.ppg_motion])
@pytest.mark.parametrize("rhythm", ["fibrillation", "bigeminy", "sinus at 33"])
def test_motion_is_dropped_in_any_rhythm(rhythm, fault, roles):
    kept = []
    for number in range(1, 7):
        fault(signals := in_rhythm(rhythm, number))
        kept += list(reasons_of(only(signals, roles))[8:16] == "kept")
    assert np.mean(kept) < 0.1


def slow_pulse(decay_s):
    """A pulse of 33 a minute, stored in steps of 0.8 mmHg and then resampled."""
    since_s = (TIME_S - 0.2) % 1.8
    pulse = np.sin(np.pi / 2 * np.minimum(since_s / 0.12, 1)) ** 2
    pulse *= np.exp(-((np.sqrt(np.maximum(since_s - 0.12, 0) ** 2 + 0.01) - 0.1) / decay_s))
    abp = np.interp(TIME_S * 0.9996, TIME_S, np.round((60 + 60 * pulse) / 0.8) * 0.8)
    ecg = ecg_mv(np.random.default_rng(0), TIME_S, 1.8 * np.arange(-1, 36), True)
    ppg = np.convolve(pulse, np.hanning(31))[: len(pulse)]
    return {"ecg": ecg, "ppg": ppg, "abp": abp}


@pytest.mark.parametrize("roles", [WITH_ECG, NO_ECG], ids="+".join)
@pytest.mark.parametrize("decay_s", [0.2, 0.3, 0.45])
def test_a_long_flat_diastole_is_neither_clipped_nor_still(decay_s, roles):
    assert set(reasons_of(only(slow_pulse(decay_s), roles))[1:-1]) == {"kept"}


def test_a_long_diastole_that_is_cut_off_is_clipped():
    signals = slow_pulse(0.3)
    signals["abp"] = np.maximum(signals["abp"], 78)
    assert set(reasons_of(signals)[1:-1]) == {"clipped_abp"}


def test_a_splice_is_not_taken_for_an_early_beat():
    signals = simulated(1)
    step = analyse(only(signals, WITH_ECG)).pulses["abp"].peaks[20]
    signals["abp"] = np.delete(signals["abp"], np.s_[step - 25 : step + 8])[: 20 * 625]
    pulses = analyse(only({**signals, "ppg": signals["ppg"][: 20 * 625]}, NO_ECG)).pulses["abp"]
    assert (abs(pulses.rises - (step - 25)) < 5).any() and not pulses.early.any()


def test_a_real_irregular_record_loses_fewer_windows_as_motion(real_data, tmp_path):
    source = real_data / "with-abp" / "mimic4"
    then, now = (curate_folder(source, tmp_path, db="mimic4", version=v) for v in (2, 3))
    assert now.windows_kept > 1.5 * then.windows_kept
    assert now.records[0].dropped["ppg_motion"] < 0.6 * then.records[0].dropped["ppg_motion"]


@pytest.mark.parametrize("noise_mmhg", [0, 0.3, 1.2])
@pytest.mark.parametrize("level_mmhg", [27, 90])
def test_a_line_with_no_pulse_is_flat_whatever_its_level(level_mmhg, noise_mmhg):
    noise = noise_mmhg * np.random.default_rng(0).standard_normal(len(TIME_S))
    signals = simulated(1, 1) | {"abp": level_mmhg + noise + 0.02 * TIME_S}
    assert set(reasons_of(signals)) == {"flat_abp"}


def test_a_low_pressure_with_a_pulse_is_out_of_bounds():
    signals = simulated(1, 1)
    signals["abp"] = 25 + 9 * (signals["abp"] - signals["abp"].min()) / np.ptp(signals["abp"][:625])
    assert set(reasons_of(signals)) == {"sbp_range"}


@pytest.mark.parametrize(("sign", "reason"), [(-1, "abp_below_scale"), (1, "abp_above_scale")])
def test_a_pressure_that_leaves_the_converters_range_is_named(sign, reason):
    signals = simulated(1, 1)
    signals["abp"][sign * signals["abp"] > np.percentile(sign * signals["abp"], 85)] = np.nan
    assert set(reasons_of(signals)[1:-1]) == {reason}


def test_dropouts_anywhere_in_the_pulse_are_missing_samples():
    signals = simulated(1, 1)
    signals["abp"][np.arange(7500) % 173 < 12] = np.nan
    assert (reasons_of(signals) == "missing").mean() > 0.8


def test_a_real_diastole_below_the_8_bit_range_is_named(real_data, tmp_path):
    dropped = curate_folder(real_data / "with-abp" / "mimic3-segment", tmp_path).records[0].dropped
    assert dropped["abp_below_scale"] > 110 and dropped["missing"] < 15
