import numpy as np
import pytest
import wfdb
from scipy.signal import find_peaks

from bpbench.curation.beats import find_beats
from bpbench.curation.measures import analyse
from bpbench.signals.pulses import CYCLE_REACH, find_pulses
from bpbench.signals.qrs import find_complexes
from bpbench.sources.opening import open_signal, record_at
from bpbench.sources.recording import ReadOptions
from bpbench.sources.simulator import simulate_person
from tests.support.cli import bpbench, bpbench_json
from tests.support.curating import write_signals
from tests.support.reference import BEAT_SYMBOLS, f1, match_count


def train(beats, waves, length):
    """Gaussian waves, each a (delay, width, height) in samples, after every beat."""
    time = np.arange(length)
    lag = time[:, None] - beats
    return sum(h * np.exp(-0.5 * ((lag - d) / w) ** 2).sum(axis=1) for d, w, h in waves).astype(
        "f4"
    )


def beat_times(bpm, length=7500, jitter=0.02):
    intervals = 7500 / bpm * (1 + jitter * np.random.default_rng(0).standard_normal(300))
    beats = 60 + np.cumsum(intervals).astype(int)
    return beats[beats < length - 90]


SHAPES = {
    "normal": [(-20, 3, 0.15), (0, 1.3, 1), (32, 6, 0.3)],
    "inverted": [(-20, 3, 0.15), (0, 1.3, -1), (32, 6, -0.3)],
    "wide": [(0, 5, 1), (34, 8, -0.5)],
    "tall T": [(0, 1.3, 1), (32, 5, 1.1)],
    "paced": [(-8, 0.4, 1.5), (0, 4, -1), (32, 7, 0.5)],
    "paced twice": [(-28, 0.4, 0.8), (-8, 0.4, 0.8), (0, 3, -1), (32, 7, 0.5)],
}


@pytest.mark.parametrize("bpm", [32, 75, 110])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_complex_is_found_once(shape, bpm):
    beats = beat_times(bpm)
    assert f1(find_complexes(train(beats, SHAPES[shape], 7500)).r_peaks, beats, 10) == 1


def test_a_complex_as_narrow_as_a_spike_keeps_its_place():
    beats = beat_times(75)
    ecg = train(beats, [(-2, 0.6, -0.4), (0, 0.6, 1), (2, 0.6, -0.5), (28, 8, 0.4)], 7500)
    assert f1(find_complexes(ecg).r_peaks, beats, 1) == 1


def test_a_fast_rhythm_is_not_halved():
    beats = beat_times(195)
    assert (
        f1(find_complexes(train(beats, [(0, 1.3, 1), (18, 4, 0.3)], 7500)).r_peaks, beats, 2) == 1
    )


def test_small_beats_between_large_ectopic_ones_are_found():
    beats = beat_times(80)
    ecg = train(beats[::2], SHAPES["normal"], 7500) + 3.5 * train(beats[1::2], SHAPES["wide"], 7500)
    assert f1(find_complexes(ecg).r_peaks, beats, 3) == 1


@pytest.mark.parametrize("fault", ["flat", "noise", "missing"])
def test_detection_is_right_again_as_soon_as_a_bad_start_ends(fault):
    beats = beat_times(75)
    ecg = train(beats, SHAPES["normal"], 7500)
    bad = {
        "flat": 0,
        "noise": 20 * np.random.default_rng(0).standard_normal(3750),
        "missing": np.nan,
    }
    ecg[:3750] = bad[fault]
    found = find_complexes(ecg).r_peaks
    assert f1(found[found > 4050], beats[beats > 4050], 1) == 1
    assert fault == "noise" or found.min() > 3700


def test_a_long_pause_holds_no_beat():
    beats = np.delete(beat_times(60), [10, 11, 12, 13, 20, 21, 22])
    ecg = train(beats, SHAPES["normal"], 7500)
    ecg += 0.02 * np.random.default_rng(0).standard_normal(7500).astype("f4")
    assert f1(find_complexes(ecg).r_peaks, beats, 2) == 1


@pytest.mark.parametrize("with_ecg", [True, False])
@pytest.mark.parametrize("dicrotic", [0.2, 0.45, 0.65])
def test_a_dicrotic_wave_is_no_pulse(dicrotic, with_ecg):
    beats = beat_times(65)
    pulse = train(beats, [(35, 8, 1), (72, 9, dicrotic)], 7500)
    found = find_pulses(pulse, beats if with_ecg else beats[:0], CYCLE_REACH)
    assert f1(found.peaks, find_peaks(pulse, height=0.9)[0], 0) == 1
    lowest = [pulse[a:b].min() for a, b in zip(found.peaks, found.peaks[1:], strict=False)]
    np.testing.assert_array_equal(pulse[found.troughs[1:]], lowest)


@pytest.mark.parametrize("late_s", [0, 0.5, 1.0])
@pytest.mark.parametrize("number", [1, 2, 7])
def test_arrival_time_is_right_when_the_pulse_lags_by_more_than_a_beat(number, late_s):
    person = simulate_person(number, 2, faults=False)
    ppg = np.roll(person.ppg, round(late_s * 125))
    pat_s = analyse({"ecg": person.ecg, "ppg": ppg}).measures["pat_s"][1:-1]
    np.testing.assert_allclose(pat_s, np.mean(person.ppg_foot_s - person.r_s) + late_s, atol=0.06)


@pytest.mark.parametrize("fs_hz", [125, 250, 360, 500])
def test_beats_are_given_at_the_records_own_rate(tmp_path, fs_hz):
    person = simulate_person(3, 1, faults=False, fs_hz=fs_hz)
    write_signals(tmp_path / "r", {"ecg": person.ecg, "abp": person.abp}, fs_hz)
    found = bpbench_json("beats", tmp_path / "r")
    assert found["fs_hz"] == fs_hz
    assert f1(found["samples"], person.r_s * fs_hz, 0.012 * fs_hz) > 0.99
    peaks = find_beats(open_signal(record_at(tmp_path / "r"), "ABP", ReadOptions())).samples
    assert person.abp[peaks].mean() == pytest.approx(person.sbp.mean(), abs=1)


def test_an_unknown_signal_is_refused_with_the_known_ones(tmp_path):
    write_signals(tmp_path / "r", {"ecg": np.zeros(500)})
    assert "II" in bpbench("beats", tmp_path / "r", "--signal", "V9", exit_code=2).stderr


def test_r_peaks_on_mit_bih_are_at_least_as_good_as_sleepecgs(real_data):
    sleepecg = pytest.importorskip("sleepecg")
    totals = np.zeros((2, 2))
    for header in sorted((real_data / "mitdb").glob("*.hea")):
        name = str(header.with_suffix(""))
        record, notes = wfdb.rdrecord(name, channels=[0]), wfdb.rdann(name, "atr")
        truth = notes.sample[[symbol in BEAT_SYMBOLS for symbol in notes.symbol]]
        ours = find_beats(open_signal(record_at(header), record.sig_name[0], ReadOptions())).samples
        theirs = sleepecg.detect_heartbeats(record.p_signal[:, 0], record.fs)
        for total, found in zip(totals, (ours, theirs), strict=True):
            total += 2 * match_count(found, truth, 0.15 * record.fs), len(found) + len(truth)
    ours, theirs = totals[:, 0] / totals[:, 1]
    assert ours >= theirs > 0.97
