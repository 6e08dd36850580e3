import csv
import io
import subprocess

import numpy as np
import pytest

from bpbench.storage.datasets import open_dataset
from bpbench.storage.workspace import Workspace
from tests.support.cli import bpbench, bpbench_json, command
from tests.support.tables import cohort, write_table_dataset


def table(*flags, workspace):
    return list(csv.DictReader(io.StringIO(bpbench("export", *flags, workspace=workspace).stdout)))


def test_windows_have_the_documented_columns_and_the_splits_parts(tmp_path):
    dataset = write_table_dataset(tmp_path, cohort(), drop=0.2)
    rows = table("--what", "windows", workspace=tmp_path)
    assert ",".join(rows[0]) == "window_id,subject,record,start_s,sbp,dbp,map,hr"
    assert [np.float32(row["sbp"]) for row in rows] == dataset.windows().labels[:, 0].tolist()
    assert all(row["window_id"] == f"{row['record']}@{row['start_s']}" for row in rows)
    flags = ["--protocol", "subject", "--folds", 3]
    sides = bpbench_json("split", *flags, workspace=tmp_path)["folds"][2]["subjects"]
    found = {
        (row["part"], row["subject"]) for row in table(*flags, "--fold", 2, workspace=tmp_path)
    }
    assert found == {(part, subject) for part in sides for subject in sides[part]}


def test_formulas_stay_text_and_their_ids_come_back_through_score(tmp_path):
    names = ["=1+1", "+a", "-b", "@c@5", "'=d", 'e,"f"', " g", "ü;"]
    write_table_dataset(tmp_path, {name: (name, 30) for name in names})
    bpbench("evaluate", "--model", "pat", "--folds", 4, workspace=tmp_path)
    rows = table("--what", "predictions", "--model", "pat", workspace=tmp_path)
    assert ",".join(rows[0]) == "window_id,subject,sbp,dbp,map,sbp_pred,dbp_pred,map_pred"
    assert not any(row[key][0] in "=+-@" for row in rows for key in ("window_id", "subject"))
    file = tmp_path / "predictions.csv"
    bpbench(
        "export", "--what", "predictions", "--model", "pat", "--output", file, workspace=tmp_path
    )
    copy = bpbench_json("score", file, "--name", "copy", "--folds", 4, workspace=tmp_path)
    (pat,) = (
        row for row in bpbench_json("leaderboard", workspace=tmp_path) if row["model"] == "pat"
    )
    assert (copy["windows"], copy["coverage"]) == (240, 1)
    assert [copy[t]["mae"] for t in ("sbp", "map")] == [pat[t]["mae"] for t in ("sbp", "map")]


def test_segments_come_without_their_test_labels_unless_asked(work, tmp_path):
    flags = ["export", "--what", "segments", "--protocol", "calibrated", "--output"]
    summary = bpbench_json(*flags, tmp_path / "blind.npz", workspace=work)
    bpbench(*flags, tmp_path / "all.npz", "--test-labels", workspace=work)
    blind, whole = (dict(np.load(tmp_path / name)) for name in ("blind.npz", "all.npz"))
    kept = open_dataset(Workspace(work)).windows_kept
    assert blind["x"].shape == (summary["rows"], 625, 2) == (kept, 625, 2)
    assert set(blind["part"]) == {"train", "validation", "calibration", "test"}
    assert np.isfinite(whole["y"]).all()
    whole["y"][whole["part"] == "test"] = np.nan
    np.testing.assert_equal(blind, whole)


@pytest.mark.slow
def test_csv_and_a_piped_npz_hold_the_same_segments(work):
    flags = ["--what", "segments", "--model", "kamanditya2024"]
    rows = table(*flags, workspace=work)
    piped = subprocess.check_output(command("export", *flags, "--format", "npz", workspace=work))
    arrays = np.load(io.BytesIO(piped))
    assert [row["window_id"] for row in rows] == arrays["window_id"].tolist()
    assert [row["sbp"] == "" for row in rows] == (arrays["part"] == "test").tolist()
    ppg = [[float(row[f"ppg_{at}"]) for at in range(200)] for row in rows]
    np.testing.assert_allclose(ppg, arrays["x"][:, :, 1], atol=1e-6)


def test_json_without_a_file_is_the_list_of_rows(tmp_path):
    write_table_dataset(tmp_path, cohort(2, 3))
    rows = bpbench_json("export", workspace=tmp_path)
    assert [{key: str(value) for key, value in row.items()} for row in rows] == table(
        workspace=tmp_path
    )


def test_predictions_come_from_the_default_split_unless_flags_name_another(tmp_path):
    write_table_dataset(tmp_path, cohort())
    windows = {
        protocol: bpbench_json(
            "evaluate", "--model", "pat", "--protocol", protocol, workspace=tmp_path
        )[0]["windows"]
        for protocol in ("subject", "temporal")
    }
    flags = ["--what", "predictions", "--model", "mean"]
    assert len(table(*flags, workspace=tmp_path)) == windows["subject"] == 80
    assert (
        len(table(*flags, "--protocol", "temporal", workspace=tmp_path))
        == windows["temporal"]
        == 50
    )
    done = bpbench("export", *flags, "--seed", 4, workspace=tmp_path, exit_code=2)
    assert "--protocol temporal --seed 0" in done.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--what", "predictions"], "Name the model with --model"),
        (["--what", "predictions", "--model", "pat"], "no complete run"),
        (["--what", "segments", "--model", "mean"], "takes no segments"),
        (["--model", "pat"], "no meaning with --what windows"),
        (["--folds", 2, "--fold", 2], "no fold 2"),
    ],
)
def test_a_refused_export_leaves_an_existing_file_alone(tmp_path, flags, message):
    write_table_dataset(tmp_path, cohort())
    file = tmp_path / "kept.csv"
    file.write_text("kept")
    done = bpbench("export", *flags, "--output", file, workspace=tmp_path, exit_code=2)
    assert message in done.stderr
    assert file.read_text() == "kept"


@pytest.mark.slow
def test_a_model_trained_on_the_segments_csv_joins_the_board(work):
    rows = table("--what", "segments", workspace=work)
    waves = [name for name in rows[0] if name.startswith(("ecg_", "ppg_"))]
    x = np.array([[1, *(row[name] for name in waves)] for row in rows], float)
    train, test = ([i for i, row in enumerate(rows) if row["part"] == p] for p in ("train", "test"))
    y = np.array([[rows[i]["sbp"], rows[i]["dbp"]] for i in train], float)
    ridge = 100 * np.diag([0] + [1] * len(waves))
    predicted = x @ np.linalg.solve(x[train].T @ x[train] + ridge, x[train].T @ y)
    lines = [f"{rows[i]['window_id']},{predicted[i, 0]},{predicted[i, 1]}" for i in test[1:]]
    text = "\n".join(["window_id,sbp_pred,dbp_pred", *lines])
    row = bpbench_json("score", "-", "--name", "ridge", input=text, workspace=work)
    assert (row["windows"], row["coverage"]) == (len(test), pytest.approx(1 - 1 / len(test)))
