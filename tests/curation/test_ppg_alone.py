import numpy as np
import pytest

from bpbench.curation.checks import CHECKS, make_check_set
from bpbench.curation.measures import analyse
from tests.support.cli import bpbench, bpbench_json
from tests.support.curating import curate_signals, kept_indices, simulated, write_signals
from tests.support.mimic import pack_mimic3, simulated_recordings
from tests.support.server import serve


def without_ecg(number, minutes=2):
    return {role: x for role, x in simulated(number, minutes).items() if role != "ecg"}


@pytest.mark.parametrize("roles", ["ppg", "ppg abp", "ecg ppg", "ecg ppg abp"])
def test_each_check_is_made_exactly_where_its_signals_are(roles):
    signals = {role: x for role, x in simulated().items() if role in roles.split()}
    tests = make_check_set({check.key: (None, None) for check in CHECKS}, signals).tests
    made, measured = {test.measure for test in tests}, analyse(signals).measures.keys()
    every = {measure for check in CHECKS for measure in check.measures}
    # With no ECG, the lag of the pressure is known only up to whole beats.
    assert made == (every & measured) - ({"abp_behind_ppg_s"} if "ecg" not in roles else set())


def test_labels_and_heart_rate_are_as_with_an_ecg_and_faults_are_dropped(tmp_path):
    full = curate_signals(tmp_path / "full", {"a": simulated()}).windows()
    signals = without_ecg(1)
    signals["ppg"][2500:3125], signals["abp"][7500:7800] = 0.5, 290
    dataset = curate_signals(tmp_path / "alone", {"a": signals})
    kept = kept_indices(dataset)
    assert dataset.signals == ("ppg", "abp") and len(kept) >= 19 and not {4, 12} & set(kept)
    windows, same = dataset.windows(), full.take(np.searchsorted(full.key, kept))
    # The flush hides the last pulse of the window before it.
    apart = np.not_equal(kept, 11)
    np.testing.assert_allclose(windows.labels[apart], same.labels[apart], atol=0.01)
    np.testing.assert_allclose(windows.hr_bpm, same.hr_bpm, atol=2)
    assert np.isnan(windows.pat_s).all()


def test_a_pressure_from_another_heart_is_dropped(tmp_path):
    stranger = without_ecg(1) | {"abp": simulated(3)["abp"]}
    dataset = curate_signals(tmp_path, {"a": stranger, "b": without_ecg(2)})
    assert (
        dataset.records[0].dropped["unmatched_beats"] >= 20 and len(kept_indices(dataset, 1)) > 20
    )


def test_a_folder_with_no_ecg_goes_on_with_warnings_and_its_repeats_are_found(tmp_path):
    first = without_ecg(1, 3)
    records = {"a": first, "b": without_ecg(2), "c": {r: x[5000:] for r, x in first.items()}}
    for name, signals in records.items():
        write_signals(tmp_path / "source" / name, signals)
    done = bpbench("curate", "--from", tmp_path / "source", workspace=tmp_path / "w")
    assert "No record has an ECG" in done.stderr and "a separate subject" in done.stdout
    assert "3 records, 2 subjects" in done.stdout and "\nrepeat " in done.stdout
    flags = ("--from", tmp_path / "source", "--inputs", "PPG,ECG")
    assert "--inputs ppg" in bpbench("curate", *flags, workspace=tmp_path / "w", exit_code=1).stderr


def test_one_record_with_an_ecg_keeps_the_default_inputs(tmp_path):
    dataset = curate_signals(tmp_path, {"a": without_ecg(1), "b": simulated(2)})
    assert dataset.signals == ("ecg", "ppg", "abp") and dataset.skipped[0]["record"] == "a"


def test_fetch_also_takes_the_patients_who_have_no_ecg(tmp_path):
    people = [(n, e if n == 1 else None, p, a) for n, e, p, a in simulated_recordings(2, 1)]
    pack_mimic3(tmp_path / "mirror", people)
    with serve(tmp_path / "mirror") as server:
        flags = ("--db", "mimic3", "--all", "--mirror", server.url)
        assert bpbench_json("fetch", *flags, workspace=tmp_path)["subjects"] == 1
        assert bpbench_json("fetch", *flags, "--inputs", "ppg", workspace=tmp_path)["subjects"] == 2
        streamed = ("--fetch", "--discard-raw", "--inputs", "ppg", *flags)
        as_it_came = bpbench_json("curate", *streamed, workspace=tmp_path / "other")
    alone = bpbench_json("curate", "--inputs", "ppg", workspace=tmp_path)
    assert (alone["subjects"], alone["inputs"]) == (2, ["ppg"])
    assert as_it_came["fingerprint"] == alone["fingerprint"]
