import csv
import subprocess
import sys

import numpy as np
import pytest

import bpbench
from tests.support import cli
from tests.support.mirrors import flip_byte


def test_importing_the_package_loads_no_library():
    script = "import sys, bpbench; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"


def test_the_public_names_are_these_and_all_exist():
    names = ["Arrays", "BpbenchError", "Dataset", "Split", "TrainedModel", "__version__"]
    names += ["curate", "load_model", "open_dataset", "run", "score"]
    assert bpbench.__all__ == names
    assert all(hasattr(bpbench, name) for name in names)


def test_a_splits_arrays_are_those_that_export_writes(work, tmp_path):
    flags = ["--what", "segments", "--protocol", "temporal", "--output", tmp_path / "all.npz"]
    cli.bpbench("export", *flags, workspace=work)
    exported = np.load(tmp_path / "all.npz")
    split = bpbench.open_dataset(workspace=work).split("temporal")
    for part in ("train", "validation", "test"):
        for name, values in vars(split.arrays(part)).items():
            np.testing.assert_array_equal(values, exported[name][exported["part"] == part])
    assert np.isnan(split.arrays("test").y).all()


def test_own_predictions_join_the_board_beside_the_baselines(work, monkeypatch):
    monkeypatch.setenv("BPBENCH_WORKSPACE", str(work))
    split = bpbench.open_dataset().split(seed=2)
    test = split.arrays("test", test_labels=True)
    row = split.score(test.window_id, test.y + 3, name="mine")
    # A segment's label and its window's can round a tie to different hundredths.
    assert (row["sbp"]["md"], row["coverage"]) == (pytest.approx(3, abs=1e-3), 1)
    board = cli.bpbench_json("leaderboard", workspace=work)
    assert {each["model"] for each in board} == {"mine", "mean", "heart-rate", "pat"}
    assert {each["split"] for each in board} == {split.fingerprint}
    assert board[0]["sbp"]["skill"] == row["sbp"]["skill"] > 0


def test_plain_arrays_are_scored_without_a_workspace():
    row = bpbench.score([[120, 80], [140, 90]], [[122, 80], [136, 91]], ["a", "b"])
    assert (row["sbp"]["mae"], row["sbp"]["md"], row["dbp"]["mae"]) == (3, -1, 0.5)


@pytest.mark.parametrize(("row", "warning"), [([0.1, -0.2], "in mmHg"), ([70, 120], "swapped")])
def test_predictions_that_are_no_pressures_get_a_warning(work, row, warning):
    split = bpbench.open_dataset(workspace=work).split()
    ids = split.arrays("test").window_id
    with pytest.warns(UserWarning, match=warning):
        split.score(ids, [row] * len(ids), name="mine")
    with pytest.warns(UserWarning, match=warning):
        bpbench.score([[120, 80]], [row], ["a"])


def test_a_map_that_one_side_lacks_is_derived_on_both():
    assert bpbench.score([[120, 60, 85]], [[120, 60]], ["a"])["map"]["mae"] == 0
    assert bpbench.score([[120, 60, 85]], [[120, 60, 83]], ["a"])["map"]["mae"] == 2


def test_the_calibration_that_other_tools_get_holds_the_cuffs_error(work):
    dataset = bpbench.open_dataset(workspace=work)
    true, read = (dataset.split("calibrated", cuff_error=sd).arrays("calibration") for sd in (0, 9))
    flags = ["--protocol", "calibrated", "--cuff-error", 9]
    rows = cli.bpbench_json("export", *flags, workspace=work)
    exported = [row["sbp"] for row in rows if row["part"] == "calibration"]
    assert exported == pytest.approx(read.y[:, 0], abs=0.02)
    assert len(np.unique((read.y - true.y)[:, 0].round())) == len(set(true.subject)) == 2
    rows = cli.bpbench_json("export", *flags, "--recalibrate-min", 2, workspace=work)
    assert {row["calibration"] for row in rows if row["part"] == "test"} == {0, 1, 2, 3}


def test_refused_input_raises_the_public_error(work):
    split = bpbench.open_dataset(workspace=work).split()
    twice = [split.arrays("test").window_id[0]] * 2
    for message, call in {
        "Did you mean 'train'": lambda: split.arrays("training"),
        "no fold 1": lambda: split.arrays("train", fold=1),
        "has no segment": lambda: split.arrays("calibration"),
        "unknown in dataset .*; and some are repeated": lambda: split.score(
            ["nobody@0", *twice], [[120, 80]] * 3, name="mine"
        ),
        "no dataset named": lambda: bpbench.open_dataset("other", workspace=work),
    }.items():
        with pytest.raises(bpbench.BpbenchError, match=message):
            call()


def test_paired_arrays_are_what_export_writes(work):
    dataset = bpbench.open_dataset(workspace=work)
    found = dataset.split("calibrated").arrays("test", paired=True)
    flags = ("export", "--what", "segments", "--paired")
    text = cli.bpbench(*flags, "--protocol", "calibrated", workspace=work).stdout
    rows = [row for row in csv.DictReader(text.splitlines()) if row["part"] == "test"]
    for name, values in (
        ("calibration_sbp", found.calibration_y[:, 0]),
        ("calibration_ppg_7", found.calibration_x[:, 7, 1]),
        ("since_calibration_s", found.since_calibration_s),
    ):
        np.testing.assert_allclose([float(row[name]) for row in rows], values, atol=1e-4)
    assert "no calibration" in cli.bpbench(*flags, workspace=work, exit_code=2).stderr


@pytest.mark.slow
def test_a_notebook_can_curate_evaluate_and_read_a_board(curated, tmp_path):
    dataset = bpbench.curate(curated.parent / "records", workspace=tmp_path, jobs=1)
    assert dataset.fingerprint == bpbench.open_dataset(workspace=curated).fingerprint
    split = dataset.split("temporal")
    assert split.board() == []
    rows = split.evaluate("pat", jobs=1)
    shown = cli.bpbench_json("leaderboard", workspace=tmp_path)
    for own in (rows, split.board()):
        assert [(r["model"], r["sbp"]["mae"]) for r in own] == [
            (r["model"], r["sbp"]["mae"]) for r in shown
        ]


def test_an_error_names_the_argument_and_not_a_flag(work, tmp_path):
    dataset, folder = bpbench.open_dataset(workspace=work), tmp_path / "ward--db --fs 1"
    folder.mkdir()
    for words, call in {
        "Give calibration_s= above 0": lambda: dataset.split("calibrated", calibration_s=0),
        "Add protocol='calibrated', or leave out cuff_error=.": lambda: dataset.split(
            "temporal", cuff_error=5
        ),
        "seed= cannot be used with suite=": lambda: bpbench.run(folder, suite="uci", seed=1),
        f"{folder} is empty.\nGive source= a": lambda: bpbench.curate(folder, workspace=work),
    }.items():
        with pytest.raises(bpbench.BpbenchError) as raised:
            call()
        assert words in str(raised.value)
    assert "Give --from a" in cli.bpbench("curate", "--from", folder, exit_code=2).stderr


def test_a_skipped_records_reason_names_the_argument_but_is_stored_with_its_flag(tmp_path):
    file = tmp_path / "bed--fs.csv"
    np.savetxt(file, np.random.default_rng(0).random((900, 3)), header="ecg ppg abp", comments="")
    with pytest.raises(bpbench.BpbenchError, match=r"bed--fs: .* with fs= HZ"):
        bpbench.curate(file, workspace=tmp_path / "work", jobs=1)
    done = cli.bpbench("curate", "--from", file, workspace=tmp_path / "work", exit_code=1)
    assert "with --fs HZ" in done.stderr


def test_python_repairs_what_verify_found_damaged(curated, work):
    shard = min(work.glob("datasets/shards/*.h5"))
    bpbench.open_dataset(workspace=work).split().evaluate("mean", jobs=1)
    flip_byte(shard)
    flip_byte(min(work.glob("runs/*/predictions.h5")))
    cli.bpbench("verify", workspace=work, exit_code=1)
    dataset = bpbench.curate(curated.parent / "records", workspace=work, jobs=1)
    dataset.split().evaluate("mean", jobs=1)
    assert cli.bpbench_json("verify", workspace=work)["ok"] and shard.exists()


def test_an_unanswered_window_gets_the_reading_under_calibration(work):
    split = bpbench.open_dataset(workspace=work).split("calibrated")
    split.evaluate("hold", jobs=1)
    flags = ("--what", "predictions", "--model", "hold")
    first = cli.bpbench_json("export", *flags, workspace=work)[0]
    row = split.score([first["window_id"]], [[first["sbp_pred"], first["dbp_pred"]]], name="one")
    hold = next(each for each in split.board() if each["model"] == "hold")
    assert row["coverage"] < 0.1
    assert row["sbp"]["mae"] == pytest.approx(hold["sbp"]["mae"], abs=1e-3)
