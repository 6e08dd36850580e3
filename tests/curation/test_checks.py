"""Faults put into clean signals, simulated and real, and the faults that real records came with."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import butter, sosfilt, sosfiltfilt

from bpbench.curation.blocks import signal_at
from bpbench.sources.opening import open_record, record_at
from bpbench.sources.recording import ROLES, ReadOptions
from bpbench.sources.simulator import simulate_person
from bpbench.storage.dataset_shards import open_dataset_shard
from tests.support.curating import (
    curate_folder,
    curate_signals,
    kept_indices,
    reasons_of,
    simulated,
)
from tests.support.reference import plainly_clean_labels

SPOILT = slice(8 * 625, 12 * 625)


def _band_noise(x, low_hz, high_hz, size):
    white = np.random.default_rng(0).standard_normal(len(x))
    noise = sosfiltfilt(butter(2, [low_hz, high_hz], "band", fs=125, output="sos"), white)
    return x + size * np.ptp(x) * noise / noise.std()


def _damped(x):
    return x.mean() + sosfilt(butter(2, 1.5, fs=125, output="sos"), x - x.mean())


def _within_each_window(x, values):
    rows = x.reshape(-1, 625).copy()
    rows[:, 200 : 200 + len(values)] = values
    return rows.ravel()


FAULTS = {
    "flush": ("abp", lambda x: _within_each_window(x, np.full(60, 300))),
    "low flush": ("abp", lambda x: _within_each_window(x, np.full(100, 200))),
    "zeroing": ("abp", lambda x: _within_each_window(x, np.zeros(100))),
    "clamped": ("abp", lambda x: x.mean() + np.linspace(0, 8, len(x)) + 0.02 * (x - x.mean())),
    "briefly clamped": ("abp", lambda x: _within_each_window(x, np.full(220, x.mean()))),
    "damped": ("abp", _damped),
    "clipped top": ("abp", lambda x: np.minimum(x, np.percentile(x, 78))),
    "clipped floor": ("abp", lambda x: np.maximum(x, np.percentile(x, 35))),
    "pulmonary": ("abp", lambda x: 12 + 25 * (x - x.min()) / np.ptp(x)),
    "ventricular": ("abp", lambda x: 5 + 120 * ((x - x.min()) / np.ptp(x)) ** 2),
    "pressure motion": ("abp", lambda x: _band_noise(x, 0.5, 4, 0.3)),
    "whip": ("abp", lambda x: _band_noise(x, 8, 20, 0.15)),
    "flat PPG": ("ppg", lambda x: np.full_like(x, x.mean())),
    "saturated PPG": ("ppg", lambda x: np.minimum(x, np.percentile(x, 70))),
    "PPG motion": ("ppg", lambda x: _band_noise(x, 0.3, 4, 0.6)),
    "PPG is noise": ("ppg", lambda x: _band_noise(x, 0.5, 40, 5)),
    "flat ECG": ("ecg", lambda x: _within_each_window(x, np.zeros(250))),
    "ECG noise": ("ecg", lambda x: _band_noise(x, 1, 40, 0.5)),
}


def _read(path, windows):
    pieces = list(open_record(record_at(path), ReadOptions()).pieces())
    return {role: signal_at(pieces, role, 0, windows * 625) for role in ROLES}


@pytest.fixture(params=["simulated 1", "simulated 2", "bidmc04", "bidmc07", "bidmc22"])
def clean(request):
    if request.param.startswith("simulated"):
        return simulated(int(request.param[-1]))
    return _read(request.getfixturevalue("real_data") / "bidmc" / request.param, 24)


@pytest.mark.parametrize("fault", FAULTS)
def test_nothing_is_kept_from_a_fault_and_its_surroundings_stay(clean, fault):
    before = reasons_of(clean) == "kept"
    role, spoil = FAULTS[fault]
    clean[role][SPOILT] = spoil(clean[role][SPOILT])
    after = reasons_of(clean) == "kept"
    assert before[8:12].any() and not after[8:12].any()
    assert (after[:7] >= before[:7]).all() and (after[13:] >= before[13:]).all()


def test_another_persons_ecg_is_not_kept():
    mixed = [simulated(1) | {"ecg": simulated(other)["ecg"]} for other in range(2, 9)]
    assert np.mean([reasons_of(signals) == "kept" for signals in mixed]) < 0.1


@pytest.mark.parametrize("number", range(1, 15))
def test_clean_people_are_kept_with_their_true_pressures(tmp_path, number):
    person = simulate_person(number, 2, faults=False)
    windows = curate_signals(tmp_path, {"r": simulated(number)}).windows()
    assert len(windows) >= 22
    assert (np.median(windows.irregularity) > 0.1) == person.irregular
    truth = person.sbp.mean(), person.dbp.mean(), person.abp.mean()
    np.testing.assert_allclose(windows.labels.mean(axis=0), truth, atol=1.5)


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("start_s", [300.0, 301.3, 303.0, 304.1])
def test_two_invalid_seconds_cost_only_the_windows_that_touch_them(tmp_path, role, start_s):
    whole, holed = simulated(2, 10), simulated(2, 10)
    start = round(start_s * 125)
    holed[role][start : start + 250] = np.nan
    before = curate_signals(tmp_path / "whole", {"r": whole})
    after = curate_signals(tmp_path / "holed", {"r": holed})
    touched = {start // 625, (start + 249) // 625}
    assert set(kept_indices(before)) - set(kept_indices(after)) == touched
    assert after.records[0].dropped["missing"] == len(touched)
    same = np.isin(before.windows().key, after.windows().key)
    np.testing.assert_allclose(after.windows().labels, before.windows().labels[same], atol=1)


@pytest.fixture(scope="module")
def challenge(real_data, tmp_path_factory):
    folder = real_data / "challenge-2015" / "training"
    return curate_folder(folder, tmp_path_factory.mktemp("challenge"), db="challenge2015")


def test_known_faults_are_dropped_and_an_irregular_rhythm_stays(challenge):
    names = [record.record.removeprefix("training/") for record in challenge.records]
    for name in ("a123l", "a273l", "v361l", "v182s", "b340s", "f130s", "v169l", "v483l"):
        assert not {19, 20, 21} & set(kept_indices(challenge, names.index(name))), name
    irregular = kept_indices(challenge, names.index("t251l"))
    assert 20 in irregular and len(irregular) > 33


def test_steady_and_irregular_records_agree_on_the_monitors_delay(challenge):
    pat_s = np.array([record.pat_s for record in challenge.records if record.pat_s])
    assert len(pat_s) > 80 and np.mean(abs(pat_s - 1.1) < 0.2) > 0.9


def test_known_overlaps_are_found_at_their_offsets(challenge, real_data):
    found = {(o["record_a"], o["record_b"], o["start_of_a_in_b_s"]) for o in challenge.overlaps}
    subject = {record.record: record.subject for record in challenge.records}
    for line in (real_data / "challenge-2015-overlaps.csv").read_text().split()[1:]:
        *pair, offset_s = line.split(",")
        a, b = (f"training/{name}" for name in pair)
        assert {(a, b, float(offset_s)), (b, a, -float(offset_s))} & found
        assert subject[a] == subject[b]


@pytest.mark.slow
def test_plainly_clean_windows_are_kept_with_scipys_labels(challenge):
    kept, close = [], []
    for number in range(len(challenge.shards)):
        rows, windows = replace(challenge.shard(number), left_out=[]).kept()
        labels = dict(zip(rows.tolist(), windows.labels, strict=True))
        with open_dataset_shard(challenge.shard_path(number)) as shard:
            for row, signals in enumerate(shard.signals(0, len(shard.file["signals"]))):
                if reference := plainly_clean_labels(*signals):
                    kept.append(row in labels)
                    close += [np.abs(labels[row] - reference).max() <= 2] if row in labels else []
    assert len(kept) > 500 and np.mean(kept) >= 0.9 and np.mean(close) >= 0.97


@pytest.mark.parametrize("value", [np.inf, -np.inf, 1e30])
@pytest.mark.parametrize("role", ROLES)
def test_an_impossible_value_is_a_missing_one(role, value):
    signals = simulated(1)
    signals[role][5000] = value
    assert reasons_of(signals)[7:10].tolist() == ["kept", "missing", "kept"]
