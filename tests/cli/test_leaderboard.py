import json

import pytest

from bpbench.splitting.protocols import SplitSettings
from tests.support.cli import bpbench, bpbench_json
from tests.support.runs import store_runs
from tests.support.tables import cohort, write_table_dataset


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    root = tmp_path_factory.mktemp("leaderboard")
    dataset = write_table_dataset(root, cohort(20, 20))
    for settings in (SplitSettings(), SplitSettings("random", seed=1)):
        store_runs(dataset, "mean", None, settings)
        store_runs(dataset, "net", 2, settings)
    store_runs(dataset, "big", 1, budget="paper")
    return root


def shown(workspace, *flags):
    rows = bpbench_json("leaderboard", *flags, workspace=workspace)
    return " ".join(f"{row['model']}/{row['protocol']}" for row in rows)


def test_a_row_has_every_promised_field(workspace):
    row = bpbench_json("leaderboard", workspace=workspace)[1]
    assert set(row) >= {"model", "protocol", "split", "subjects", "windows", "coverage"}
    assert (row["parameters"], row["train_s"], row["sbp"]["r"]) == (None, None, None)
    names = "mae mae_ci md sd rmse r r2 mape cp5 cp10 cp15 label_sd skill bhs ieee aami"
    assert all(set(row[target]) >= set(names.split()) for target in ("sbp", "dbp", "map"))


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--seed 1 --dataset tables", "net/random mean/random"),
        ("--protocol subject --budget quick", "net/subject mean/subject"),
        ("--budget paper", "big/subject mean/subject"),
        ("--model big", "big/subject mean/subject"),
    ],
)
def test_flags_narrow_the_boards(workspace, flags, expected):
    assert shown(workspace, *flags.split()) == expected


def test_columns_are_chosen_by_name(workspace):
    flags = ("leaderboard", "--budget", "paper", "--format", "md", "--columns")
    text = bpbench(*flags, "position, SBP_error,dbp_skill", workspace=workspace).stdout
    assert "| # | Model | SBP ME ± SD | DBP skill |" in text and "BHS" not in text
    refused = bpbench(*flags, "sbp,bsh", workspace=workspace, exit_code=2)
    assert "Did you mean 'bhs'" in refused.stderr
    bpbench("leaderboard", "--format", "csv", "--columns", "sbp", workspace=workspace, exit_code=2)


def test_evaluate_warns_of_a_small_test_before_training_and_ranks_the_whole_board(tmp_path):
    dataset = write_table_dataset(tmp_path, cohort(20, 20))
    done = bpbench("evaluate", "--model", "mean", "--dry-run", workspace=tmp_path)
    assert (
        "cannot rank: it has 4 test subjects, and needs 10. To test every subject, use --folds."
        in done.stderr
    )
    store_runs(dataset, "outside", 0, SplitSettings(folds=2), kind="external", budget=None)
    done = bpbench("evaluate", "--model", "mean", "--folds", 2, "--json", workspace=tmp_path)
    rows = json.loads(done.stdout)
    assert "cannot rank" not in done.stderr
    assert [(row["position"], row["rank"] > 1) for row in rows] == [(2, True), (3, True), (4, True)]


def test_a_split_file_chooses_its_board(workspace, tmp_path):
    path = tmp_path / "split.json"
    bpbench("split", "--protocol", "random", "--seed", 1, "--output", path, workspace=workspace)
    assert shown(workspace, "--split", path) == "net/random mean/random"


def test_the_extension_chooses_the_format_and_json_stays_alone(workspace, tmp_path):
    rows = bpbench_json("leaderboard", "--output", tmp_path / "b.tex", workspace=workspace)
    assert r"\begin{tabularx}" in (tmp_path / "b.tex").read_text()
    bpbench("leaderboard", "--output", tmp_path / "b.json", workspace=workspace)
    assert json.loads((tmp_path / "b.json").read_text()) == rows


def test_groups_reach_the_table(workspace, tmp_path):
    path = tmp_path / "groups.csv"
    path.write_text("subject,AF\n" + "".join(f"s{i:02},{i % 2}\n" for i in range(20)))
    assert "MAE by af" in bpbench("leaderboard", "--groups", path, workspace=workspace).stdout


@pytest.mark.parametrize(
    ("flags", "exit_code", "words"),
    [
        ("--format htlm", 2, "Did you mean 'html'"),
        ("--protocol subjects", 2, "Did you mean 'subject'"),
        ("--model nett", 2, "Did you mean 'net'"),
        ("--dataset table", 2, "Did you mean 'tables'"),
        ("--format csv --json", 2, "standard output"),
        ("--protocol temporal", 1, "no run matches"),
    ],
)
def test_wrong_flags_are_explained(workspace, flags, exit_code, words):
    done = bpbench("leaderboard", *flags.split(), workspace=workspace, exit_code=exit_code)
    assert (words in done.stderr, done.stdout) == (True, "")


def test_an_empty_workspace_says_what_to_run(tmp_path):
    assert "bpbench evaluate" in bpbench("leaderboard", workspace=tmp_path, exit_code=1).stderr
