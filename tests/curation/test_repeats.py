import numpy as np
import pytest

from bpbench.curation import repeats
from bpbench.curation.repeats import shared_samples
from bpbench.signals.resample import resample
from tests.support.curating import curate_signals, kept_indices, simulated


def part(signals, start_s, stop_s):
    return {role: x[round(start_s * 125) : round(stop_s * 125)] for role, x in signals.items()}


def test_a_copy_with_other_gains_is_kept_once_and_joins_the_subject(tmp_path):
    original = simulated(1, 3)
    copy = original | {"ecg": -0.4 * original["ecg"] + 1, "ppg": 2.5 * original["ppg"] - 1}
    dataset = curate_signals(tmp_path, {"a": original, "m": simulated(2, 3), "z": copy})
    assert [record.subject for record in dataset.records] == ["a", "m", "a"]
    assert len(kept_indices(dataset, 0)) > 33 and kept_indices(dataset, 2) == []
    assert dataset.records[2].dropped["repeat"] > 33


@pytest.mark.parametrize("offset_s", [120, 121.736])
def test_only_the_shared_part_of_a_record_is_dropped(tmp_path, offset_s):
    whole = simulated(3, 6)
    dataset = curate_signals(tmp_path, {"a": part(whole, 0, 180), "b": part(whole, offset_s, 360)})
    assert dataset.overlaps == [{"record_a": "b", "record_b": "a", "start_of_a_in_b_s": offset_s}]
    assert dataset.records[1].repeats == [[0, 12]]
    assert kept_indices(dataset, 1)[0] == 12


def test_a_copy_in_eight_bits_and_half_a_sample_late_is_found(tmp_path):
    original = simulated(4, 5)
    late = {role: resample(x, 500.5, 1, len(x) - 600) for role, x in original.items()}
    coarse = {role: np.round(x * 200 / np.ptp(x)) * np.ptp(x) / 200 for role, x in late.items()}
    dataset = curate_signals(tmp_path, {"a": original, "b": coarse})
    assert dataset.subjects == ("a",) and kept_indices(dataset, 1) == []


def test_many_copies_leave_one_however_the_keys_are_parted(tmp_path, monkeypatch):
    monkeypatch.setattr(repeats, "_KEYS_AT_ONCE", 50)
    dataset = curate_signals(tmp_path, dict.fromkeys("abcdefg", simulated(5)))
    assert {record.subject for record in dataset.records} == {"a"}
    assert dataset.windows_kept == len(dataset.windows()) == len(kept_indices(dataset, 0))


def test_copies_stretched_in_time_are_no_repeats(tmp_path):
    original = simulated(1, 3)
    records = {
        f"r{number}": {role: resample(x, 0, step, 20_000) for role, x in original.items()}
        for number, step in enumerate([1, 1.0005, 1.002, 1.01, 0.95])
    }
    assert curate_signals(tmp_path, records).overlaps == []


def test_equal_steady_rhythms_with_their_own_noise_are_no_repeats(tmp_path):
    rng = np.random.default_rng(0)
    cycle = part(simulated(1), 10, 10.8)

    def steady():
        tiled = {role: np.tile(x, 400) for role, x in cycle.items()}
        return {r: x + 0.003 * np.ptp(x) * rng.standard_normal(len(x)) for r, x in tiled.items()}

    records = {f"r{number}": steady() for number in range(12)}
    assert curate_signals(tmp_path, records, recipe="jeong2021").overlaps == []


def test_samples_shared_between_two_datasets_are_named(tmp_path):
    a = curate_signals(tmp_path / "a", {"one": simulated(1), "two": simulated(2)})
    b = curate_signals(tmp_path / "b", {"x": simulated(3), "y": part(simulated(2), 20, 120)})
    c = curate_signals(tmp_path / "c", {"x": simulated(3), "y": simulated(3)})
    assert shared_samples(a, b) == [("two", "y")]
    assert shared_samples(a, c) == []
