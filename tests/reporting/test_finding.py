import re
from dataclasses import replace

import pytest

from bpbench.leaderboard.board import build_boards
from bpbench.reporting.columns import board_table
from bpbench.reporting.finding import finding
from bpbench.reporting.formats import render
from bpbench.reporting.methods import methods_paragraph
from bpbench.splitting.protocols import SplitSettings
from bpbench.storage.runs import read_predictions, write_run
from tests.support.runs import store_runs
from tests.support.tables import cohort, write_table_dataset

ALL_TESTED = SplitSettings(folds=2)


@pytest.fixture
def dataset(tmp_path):
    return write_table_dataset(tmp_path, cohort(12, 4), per_shard=12, simulated=False)


def board_of(dataset, errors, settings=ALL_TESTED):
    """Each model errs by exactly its number of mmHg, beside a baseline that errs by 10."""
    runs = store_runs(dataset, "line", 0, settings, bias=10, kind="baseline", budget=None)
    for name, error in errors.items():
        runs += store_runs(dataset, name, 0, settings, bias=error)
    return build_boards(dataset.workspace, runs, brief=True)[0]


@pytest.mark.parametrize(
    ("errors", "outcome"),
    [
        (
            {"a": 7, "b": 12},
            "a beats the best baseline, line, by 3.0 mmHg (95% CI 3.0 to 3.0). Its mean absolute "
            "SBP error is 7.0 mmHg, and it is the only one of the 2 models to do so.",
        ),
        (
            dict(zip("abcdef", (4, 5, 6, 7, 9.96, 11), strict=True)),
            "5 of the 6 models beat the best baseline, line: a by 6.0 mmHg, b by 5.0 mmHg, c by "
            "4.0 mmHg and 2 more by 0.04 to 3.0 mmHg. The baseline's mean absolute SBP error is "
            "10.0 mmHg.",
        ),
        (
            {"a": 10, "b": 12},
            "neither of the 2 models is significantly better than the best baseline, line, whose "
            "mean absolute SBP error is 10.0 mmHg. The best of them, a, has an error of 10.0 mmHg.",
        ),
        (
            {"a": 11},
            "a is significantly worse than the best baseline, line, whose mean absolute SBP error "
            "is 10.0 mmHg. The model has an error of 11.0 mmHg.",
        ),
        (
            {},
            "line has the lowest mean absolute SBP error, 10.0 mmHg. Only baselines are compared "
            "here.",
        ),
    ],
)
def test_the_finding_says_who_wins_by_how_much_on_how_many(dataset, errors, outcome):
    board = board_of(dataset, errors)
    assert finding(board) == f"On 12 unseen subjects, {outcome}"
    assert " ".join(render("table", None, [board], (), ()).split()).startswith(finding(board))


def test_the_finding_of_a_leaking_split_says_so(dataset):
    board = board_of(dataset, {"a": 1}, SplitSettings("random", folds=2))
    assert "of 12 subjects seen in training (a split that leaks)" in finding(board)


def test_the_first_column_counts_up_and_ties_share_their_count_of_better_rows(dataset):
    table = board_table(board_of(dataset, {"a": 5, "b": -5, "c": 12}), ["position", "beaten_by"])
    assert table.rows == [["1", "0"], ["2", "0"], ["3", "2"], ["4", "3"]]


def test_a_results_file_is_named_only_beside_rows_from_elsewhere(dataset):
    local, theirs = store_runs(dataset, "net", 1), []
    for run in local + store_runs(dataset, "mean", None):
        theirs.append(replace(run, origin="lab"))
        write_run(dataset.workspace, theirs[-1], read_predictions(dataset.workspace, run.stored_as))
    alone, mixed = (build_boards(dataset.workspace, runs) for runs in (theirs, local + theirs))
    assert [row.label for row in alone[0].rows] == ["net", "mean"]
    assert [row.label for row in mixed[0].rows] == ["net", "net [lab]", "mean [lab]"]
    assert "from the results file lab." in render("md", None, alone, (), ())


def test_the_methods_name_no_record_and_no_command(dataset):
    sides = {"train": ["s00/r0", "s01/r0"], "validation": ["s02/r0"], "test": ["s03/r0"]}
    text = methods_paragraph([board_of(dataset, {"a": 1}, SplitSettings(sides=sides))])
    assert "by fixed lists" in text and not re.search(r"s0\d|--|`", text)
