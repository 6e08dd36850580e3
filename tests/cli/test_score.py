import csv
import io

import pytest
from pytest import approx

from tests.support.cli import bpbench, bpbench_json
from tests.support.tables import cohort, write_table_dataset

ALONE = "subject,sbp,dbp,sbp_pred,dbp_pred\na,120,80,123,79\nb,130,70,125,73\n"


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    root = tmp_path_factory.mktemp("score")
    # Ids that begin with a minus are escaped on export, and must come back.
    write_table_dataset(root, {f"-{name}": rest for name, rest in cohort(10, 20).items()})
    return root


@pytest.fixture(scope="module")
def lines(workspace):
    """A header, and a prediction 2 mmHg high for each test window."""
    text = bpbench("export", "--protocol", "subject", workspace=workspace).stdout
    rows = [row for row in csv.DictReader(io.StringIO(text)) if row["part"] == "test"]
    answers = [f"{r['window_id']},{float(r['sbp']) + 2},{float(r['dbp']) + 2}\n" for r in rows]
    return ["window_id,sbp_pred,dbp_pred\n", *answers]


def test_a_file_is_graded_alone_and_stores_nothing(tmp_path):
    row = bpbench_json("score", "-", input=ALONE, workspace=tmp_path / "none")
    assert (row["subjects"], row["protocol"], row["split"]) == (2, None, None)
    assert (row["sbp"]["mae"], row["sbp"]["md"], row["sbp"]["aami"]) == (4, -1, "insufficient")
    assert not (tmp_path / "none").exists()


def test_the_report_fits_80_columns_and_names_each_standard():
    text = bpbench("score", "-", "--name", "[red]x", input=ALONE).stdout
    assert text.startswith("[red]x: 2 rows of 2 subjects")
    assert max(map(len, text.splitlines())) <= 80
    assert text.count(": does not qualify") == 7


def test_predictions_join_a_board_beside_its_baselines(workspace, lines):
    row = bpbench_json("score", "-", "--name", "=1+1", input="".join(lines), workspace=workspace)
    assert (row["model"], row["coverage"], row["windows"]) == ("=1+1", 1, 40)
    assert row["sbp"]["mae"] == approx(2, abs=1e-4)
    board = {each["model"]: each for each in bpbench_json("leaderboard", workspace=workspace)}
    assert row["sbp"]["skill"] == approx(1 - 2 / board["mean"]["sbp"]["mae"], abs=1e-4)
    assert board["=1+1"]["sbp"]["mae_ci"] == row["sbp"]["mae_ci"]


def test_missing_windows_count_against_coverage(workspace, lines):
    text = "".join(lines[:31])
    row = bpbench_json("score", "-", "--name", "part", input=text, workspace=workspace)
    assert (row["coverage"], row["windows"], row["sbp"]["mae"] > 2.1) == (0.75, 40, True)


def test_unknown_and_repeated_ids_are_named(workspace, lines):
    text = "".join([*lines, lines[1], "nowhere@5,120,80\n"])
    done = bpbench("score", "-", "--name", "x", input=text, workspace=workspace, exit_code=2)
    assert "nowhere@5" in done.stderr
    assert lines[1].split(",")[0].lstrip("'") in done.stderr


def test_joining_needs_a_name_and_window_ids(workspace, lines):
    options = {"workspace": workspace, "exit_code": 2}
    assert "--name" in bpbench("score", "-", input="".join(lines), **options).stderr
    assert "window_id" in bpbench("score", "-", "--seed", 1, input=ALONE, **options).stderr


def test_one_of_several_models_joins_a_board_as_advised(workspace, lines):
    rows = [f"{model},{line}" for model in ("a", "b") for line in lines[1:]]
    options = {"input": "".join([f"model,{lines[0]}", *rows]), "workspace": workspace}
    flags = ("score", "-", "--name", "first")
    assert "--model a" in bpbench(*flags, exit_code=2, **options).stderr
    row = bpbench_json(*flags, "--model", "a", **options)
    assert (row["model"], row["windows"], row["kind"]) == ("first", 40, "external")
